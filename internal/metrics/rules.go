package metrics

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"
)

// RuleDenial names a line of an app's rules, and whether its expression failed or refused a write.
type RuleDenial struct {
	App, Rule string
	Line      int
	Failed    bool
}

type denialSeries struct {
	count        prometheus.Counter
	list, report *rate.Sometimes
}

func newDenials(add promauto.Factory) *seriesSet[RuleDenial, denialSeries] {
	counts := add.NewCounterVec(prometheus.CounterOpts{
		Name: "couchgate_rule_denials_total", Help: "Writes that rules refused, and expressions that failed."}, []string{"app", "rule", "line", "failed"})
	return newSeriesSet(1000, RuleDenial{App: other}, func(d RuleDenial) denialSeries {
		count := counts.WithLabelValues(d.App, d.Rule, strconv.Itoa(d.Line), strconv.FormatBool(d.Failed))
		return denialSeries{count, &rate.Sometimes{First: 100, Interval: time.Second}, &rate.Sometimes{Interval: time.Hour}}
	})
}

// CountDenial counts one. A rule can fail on a million documents at once, so list and report are called only now and then.
func (m *Metrics) CountDenial(d RuleDenial, list, report func()) {
	series := m.denials.get(d)
	series.count.Inc()
	series.list.Do(list)
	series.report.Do(report)
}
