package rules

import (
	"slices"

	"couchgate/internal/rules/index"
)

// numbers gives out the numbers of next(key), which count only once they are committed with a claim. The state's lock guards it.
type numbers struct {
	// given is the highest that this instance has given out, where that is ahead of the index.
	given map[string]int64
	// byOthers is the highest that another instance has committed.
	byOthers map[string]int64
}

func (n *numbers) take(x *index.Index, key string) int64 {
	if n.given == nil {
		n.given = map[string]int64{}
	}
	n.given[key] = max(n.given[key], x.Counter(key)) + 1
	return n.given[key]
}

// giveBack keeps numbers that were not used from being skipped, unless later ones have been taken.
func (n *numbers) giveBack(x *index.Index, unused []index.Counter) {
	for _, c := range slices.Backward(unused) {
		if n.given[c.Key] == c.Value {
			n.given[c.Key]--
		}
		if n.given[c.Key] <= x.Counter(c.Key) {
			delete(n.given, c.Key)
		}
	}
}

func (n *numbers) areFree(taken []index.Counter) bool {
	return !slices.ContainsFunc(taken, func(c index.Counter) bool { return c.Value <= n.byOthers[c.Key] })
}

func (n *numbers) noteOthers(entries []index.Entry) {
	for _, e := range entries {
		if e.Counter != nil {
			if n.byOthers == nil {
				n.byOthers = map[string]int64{}
			}
			n.byOthers[e.Counter.Key] = e.Counter.Value
		}
	}
}

func (n *numbers) noteOwn(entries []index.Entry) {
	for _, e := range entries {
		if e.Counter != nil && n.given[e.Counter.Key] <= e.Counter.Value {
			delete(n.given, e.Counter.Key)
		}
	}
}

// raiseCounter makes next(key) go on after value. It needs the state's lock.
func (d *draft) raiseCounter(key string, value int64) {
	if raised := d.counters[key]; raised != nil {
		raised.Value = max(raised.Value, value)
	} else if value > d.index.Counter(key) {
		d.counters[key] = &index.Counter{Key: key, Value: value}
		d.entries = append(d.entries, index.Entry{Counter: d.counters[key]})
	}
}

// noteStoredNumbers raises the counters past the numbers of documents that are new to the index, or to the rules.
func (d *draft) noteStoredNumbers() {
	d.state.Lock()
	defer d.state.Unlock()
	for _, doc := range d.Documents {
		if values := doc.Winner().Values; values != "" && (d.App != nil || d.index.Document(doc.ID).Winner().Rev == "") {
			for key, value := range d.inForce.App.NumbersIn(values, draftDocuments{d}) {
				d.raiseCounter(key, value)
			}
		}
	}
}

// draftDocuments answers lookups with a draft's documents, for no reader.
type draftDocuments struct{ *draft }

func (d draftDocuments) Get(id string) (string, bool) {
	winner := d.document(id).Winner()
	return winner.Values, !winner.Deleted
}

func (draftDocuments) Readable(string) (bool, int) { return false, 0 }
