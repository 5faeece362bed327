package rules

import (
	"slices"
	"strings"
	"time"

	eval "couchgate/acl/rules"
	"couchgate/internal/rules/index"
)

// A long push repeats three steps, and each would wait for a round:
//
//	save the checkpoint ── ask which revisions are missing ── send them
//
// After a batch, the next three steps go ahead without one. At worst the device is asked for a revision that another instance
// has just stored, which does no harm. Its batch is judged on the index as it was, but is stored only if the
// round that takes its claims finds that nothing which decided it has changed. Any other outcome is judged again.

// batchSize is the number of documents from which a push is likely to go on.
const batchSize = 10

// PushStep is one of those three steps.
type PushStep int

// The steps of a push.
const (
	SavingCheckpoint PushStep = iota
	AskingWhatIsMissing
	sending
)

// lastBatch says whose batch was stored last and when, and which steps have followed it.
type lastBatch struct {
	by    index.Key
	at    time.Time
	taken [sending + 1]bool
}

func (w *Writer) expectNextBatch() {
	w.state.Lock()
	defer w.state.Unlock()
	w.lastBatch = lastBatch{by: index.Key{User: w.key.User, Subset: strings.Clone(w.key.Subset)}, at: time.Now()}
}

// FollowsBatch reports whether a step, which is about these documents, needs no more than a [Gate.RecentReader].
func (g *Gate) FollowsBatch(key index.Key, step PushStep, ids ...string) bool {
	slices.Sort(ids)
	isClaimed := func(c claim) bool { _, found := slices.BinarySearch(ids, c.ID); return found }
	g.state.Lock()
	defer g.state.Unlock()
	last := &g.lastBatch
	if last.by != key || last.taken[step] || time.Since(last.at) > moment {
		return false
	}
	last.taken[step] = true
	// What such a rule says of one document can change with a write to any other, or to the registry.
	return step == SavingCheckpoint || !g.index.App().ReadLooksUp() && !g.index.App().ReadUsesUserRecord() && !slices.ContainsFunc(g.head.Claims, isClaimed)
}

// mayGoAhead returns nil if a pass must wait for a round.
func (w *Writer) mayGoAhead(open []*proposal) *footing {
	ids := make([]string, len(open))
	for i, p := range open {
		ids[i] = p.ID
	}
	if !w.ruled || !open[0].Replicated || !w.FollowsBatch(w.key, sending, ids...) {
		return nil
	}
	w.state.Lock()
	defer w.state.Unlock()
	return new(w.footing(w.head))
}

// footing is what all verdicts of a pass stand on, beside each one's own document.
type footing struct {
	epoch  string
	app    *eval.App
	reader *index.Reader
}

// footing needs the state's lock.
func (w *Writer) footing(h head) footing {
	f := footing{epoch: h.Epoch, app: w.index.App()}
	if view, found := w.index.View(w.key); found {
		f.reader = view.Reader
	}
	return f
}

// standsAlone reports whether an edit is to be stored, whatever other documents hold.
func (p *proposal) standsAlone() bool { return p.outcome == toStore && len(p.lookedUp) == 0 }
