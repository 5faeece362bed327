// Package metrics counts what the server does, for Prometheus and for the console.
package metrics

import (
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// buckets run from a cached answer to a long-poll that waits its full time.
var buckets = []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 30, 120}

// Metrics is one server's measurements. Its methods are safe for concurrent use.
type Metrics struct {
	// Errors is filled only where there is a console to show it.
	Errors RecentErrors

	registry *prometheus.Registry
	requests *seriesSet[requestLabels, requestSeries]
	store    *seriesSet[string, prometheus.Observer]
	refusals *seriesSet[string, prometheus.Counter]
	denials  *seriesSet[RuleDenial, denialSeries]

	openFeeds atomic.Pointer[func() int]
	started   time.Time

	total, clientErrors, serverErrors atomic.Uint64
}

type requestLabels struct {
	method, template string
	status           int
}

type requestSeries struct {
	count    prometheus.Counter
	duration prometheus.Observer
}

// New returns metrics that start from zero.
func New() *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry(), started: time.Now()}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	add := promauto.With(m.registry)

	labels := []string{"method", "path_template", "status"}
	count := add.NewCounterVec(prometheus.CounterOpts{
		Name: "http_requests_total", Help: "Requests answered."}, labels)
	duration := add.NewHistogramVec(prometheus.HistogramOpts{
		Name: "http_request_duration_seconds", Help: "Time from a request's headers to the end of its reply.", Buckets: buckets}, labels)
	m.requests = newSeriesSet(2000, requestLabels{other, other, 0}, func(l requestLabels) requestSeries {
		values := []string{l.method, l.template, strconv.Itoa(l.status)}
		return requestSeries{count.WithLabelValues(values...), duration.WithLabelValues(values...)}
	})

	store := add.NewHistogramVec(prometheus.HistogramOpts{
		Name: "db_operation_duration_seconds", Help: "Time that the store took to answer.", Buckets: buckets}, []string{"operation"})
	m.store = newSeriesSet(200, other, func(operation string) prometheus.Observer { return store.WithLabelValues(operation) })

	refusals := add.NewCounterVec(prometheus.CounterOpts{
		Name: "couchgate_token_failures_total", Help: "Tokens refused."}, []string{"reason"})
	m.refusals = newSeriesSet(50, other, func(reason string) prometheus.Counter { return refusals.WithLabelValues(reason) })

	m.denials = newDenials(add)
	add.NewGaugeFunc(prometheus.GaugeOpts{Name: "couchgate_open_feeds", Help: "Change feeds that clients hold open."},
		func() float64 { return float64(m.feeds()) })
	return m
}

// Handler serves the metrics in Prometheus's format.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// ObserveRequest records a finished request. The server passes the Echo
// context's Path as the template, so a handler overrides it with
// c.SetPath("/:db/_changes"). A template never holds text from the request.
func (m *Metrics) ObserveRequest(method, template string, status int, took time.Duration) {
	series := m.requests.get(requestLabels{knownMethod(method), template, status})
	series.count.Inc()
	series.duration.Observe(took.Seconds())
	m.total.Add(1)
	switch {
	case status >= http.StatusInternalServerError:
		m.serverErrors.Add(1)
	case status >= http.StatusBadRequest && status != StatusClientGone:
		m.clientErrors.Add(1)
	}
}

// StatusClientGone is recorded, as in nginx, for a client that hung up before its answer. It is not an error.
const StatusClientGone = 499

func knownMethod(method string) string {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch,
		http.MethodDelete, http.MethodOptions, "COPY":
		return method
	}
	return other
}

// ObserveStore records one call to the store.
func (m *Metrics) ObserveStore(operation string, took time.Duration) {
	m.store.get(operation).Observe(took.Seconds())
}

// TokenRefused counts a refused token under a short, fixed reason such as "expired".
func (m *Metrics) TokenRefused(reason string) { m.refusals.get(reason).Inc() }

// CountFeedsWith sets the function that tells how many feeds are open.
func (m *Metrics) CountFeedsWith(open func() int) { m.openFeeds.Store(&open) }

func (m *Metrics) feeds() int {
	if open := m.openFeeds.Load(); open != nil {
		return (*open)()
	}
	return 0
}

// Snapshot is this instance's totals since it started.
type Snapshot struct {
	StartedAt    time.Time
	Requests     uint64
	ClientErrors uint64 // 4xx
	ServerErrors uint64 // 5xx
	OpenFeeds    int
}

// Snapshot returns the totals as they are now.
func (m *Metrics) Snapshot() Snapshot {
	return Snapshot{
		StartedAt:    m.started,
		ClientErrors: m.clientErrors.Load(),
		ServerErrors: m.serverErrors.Load(),
		Requests:     m.total.Load(), // Read last, so that it is never below the errors.
		OpenFeeds:    m.feeds(),
	}
}
