package rules

import (
	"iter"
	"strconv"
	"strings"
	"time"

	"cel.dev/cel-go/common/ast"
	"github.com/tidwall/gjson"
)

// probeNumber is what next gives while a stamp is searched for the place of its number. No stored number counts that is higher.
const probeNumber = 7_310_582_946_113

func isCallOfNext(e ast.NavigableExpr) bool { return isCallOf(e, "@next") }

// NumbersIn yields the keys and the numbers that a stored document's stamps would have taken from next.
// That keeps next from repeating a number that came with an import, or from before the stamp. doc is as Project gives it.
func (a *App) NumbersIn(doc string, docs Documents) iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		for _, stamps := range a.stamps {
			for field, x := range stamps {
				if !x.callsNext {
					continue
				}
				var keys []string
				e := &evaluation{judge: a.For(Subject{}), uses: x.uses, doc: doc, old: doc, now: time.Now(), docs: docs, next: func(key string) int64 {
					keys = append(keys, key)
					return probeNumber
				}}
				probed, err := e.value(x)
				if err != nil || len(keys) != 1 {
					continue
				}
				encoded, _ := encode(probed) // It is empty after a failure.
				stored := fieldsOf(doc, func(name string) bool { return name == field })[field]
				if n := numberIn(stored, gjson.Parse(encoded)); 0 < n && n < probeNumber && !yield(keys[0], n) {
					return
				}
			}
		}
	}
}

// numberIn finds what stands in stored where probed has the probeNumber, as in 1000 + next(key) or 'JOB-' + string(next(key)).
func numberIn(stored, probed gjson.Result) int64 {
	if stored.Type == gjson.Number && probed.Type == gjson.Number {
		return stored.Int() - (probed.Int() - probeNumber)
	}
	before, after, found := strings.Cut(probed.Str, strconv.Itoa(probeNumber))
	digits, begins := strings.CutPrefix(stored.Str, before)
	digits, ends := strings.CutSuffix(digits, after)
	if n, err := strconv.ParseInt(digits, 10, 64); found && begins && ends && err == nil {
		return n
	}
	return 0
}
