package rules

import (
	"maps"
	"slices"
	"time"

	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
)

// The write to the source cannot decide a race, because it stores both of two sibling revisions. So a writer first commits
// a claim on the document, which succeeds only while the document is as they judged it and nobody else has one.
// Whichever round then finds the claimed revision in the source notes its author, and closes the branch that the device pushed.
//
// A claim whose writer has died holds others up until it expires. That push was not acknowledged, so its device sends it again.

const (
	// claimTime is how long a claim keeps other writers out, beside a second for each claimBytesPerSecond that are written.
	claimTime           = 10 * time.Second
	claimBytesPerSecond = 4 << 20
	// claimKeptFor is how much longer a write that is late is still known for what it is.
	claimKeptFor = time.Minute
)

type claim struct {
	ID  string `json:"id"`
	Rev string `json:"rev"`
	index.Author
	Subset string `json:"subset,omitempty"`
	// OnDevice is the history of what the author's device holds, if that is not Rev.
	OnDevice leaves.History `json:"on_device,omitempty"`
	Until    int64          `json:"until"`
	// Token tells apart two claims of one revision.
	Token string `json:"token,omitempty"`
}

// hint is what a round would learn from the body of a claimed revision.
type hint struct {
	rev, projection, values string
	deleted                 bool
	// token is its claim's.
	token string
}

// dropHints forgets those whose claims have ended. It also forgets those of a revision that is claimed twice,
// because the two may differ in content, and the source keeps whichever comes first. It needs the state's lock.
func (g *Gate) dropHints() {
	if len(g.hints) == 0 {
		return
	}
	tokens := make(map[[2]string][]string, len(g.head.Claims))
	for _, c := range g.head.Claims {
		revision := [2]string{c.ID, c.Rev}
		tokens[revision] = append(tokens[revision], c.Token)
	}
	maps.DeleteFunc(g.hints, func(id string, h hint) bool { return !slices.Equal(tokens[[2]string{id, h.rev}], []string{h.token}) })
}

// resolveClaims ends the claims whose revisions have reached the source.
func (d *draft) resolveClaims() error {
	var overtaken []*index.Document
	isLeaf := func(c claim) bool {
		return slices.ContainsFunc(d.updated[c.ID].Leaves, func(leaf index.Leaf) bool { return leaf.Rev == c.Rev })
	}
	for _, c := range d.next.Claims {
		if d.updated[c.ID] != nil && !isLeaf(c) {
			overtaken = append(overtaken, &index.Document{ID: c.ID, Leaves: []index.Leaf{{Rev: c.Rev}}})
		}
	}
	unwritten, err := d.lacking(overtaken)
	forgotten := time.Now().Add(-claimKeptFor).UnixMilli()
	d.next.Claims = slices.DeleteFunc(d.next.Claims, func(c claim) bool {
		doc := d.updated[c.ID]
		if doc == nil || !isLeaf(c) && unwritten[c.ID] {
			return c.Until < forgotten
		}
		if isLeaf(c) {
			doc.Author = c.Author
		}
		if c.OnDevice == nil {
			c.OnDevice = leaves.History{c.Rev}
		}
		d.OnDevice = append(d.OnDevice, index.OnDevice{Reader: index.Key{User: c.By, Subset: c.Subset}, ID: c.ID, History: c.OnDevice})
		return true
	})
	return err
}

// claimAll adds the claims of the proposals that are still good, and marks those. It needs the state's lock.
func (d *draft) claimAll(w *Writer, proposals []*proposal, lasting time.Duration) {
	now := time.Now()
	held := map[string]string{}
	for _, c := range d.next.Claims {
		if c.Until > now.UnixMilli() {
			held[c.ID] = c.Rev
		}
	}
	highest := map[string]int64{}
	for _, p := range proposals {
		waiting := d.index.WaitingPush(w.key, p.ID)
		// Two who store the very same revision do no harm.
		rev, isHeld := held[p.ID]
		p.claimed = (!isHeld || p.asPushed && rev == p.history.Rev()) && d.document(p.ID).HasRevs(p.leaves) && d.numbers.areFree(p.numbers) &&
			(!w.releasing || waiting != nil && waiting.Rev == p.Rev())
		if !p.claimed {
			continue
		}
		c := claim{ID: p.ID, Rev: p.history.Rev(), Author: p.author, Subset: w.key.Subset, Until: now.Add(lasting).UnixMilli(), Token: randomID()}
		if p.Replicated && !p.asPushed {
			c.OnDevice = p.onDevice()
		}
		d.next.Claims, d.changesHead = append(d.next.Claims, c), true
		p.hint.token = c.Token
		d.hints[p.ID] = p.hint
		for _, n := range p.numbers {
			highest[n.Key] = max(highest[n.Key], n.Value)
		}
		if waiting != nil && !w.releasing && slices.Contains(p.History, waiting.Rev) {
			d.entries = append(d.entries, index.Entry{Waiting: &index.Waiting{Key: waiting.Key, ID: p.ID}})
		}
	}
	for key, value := range highest {
		for _, e := range d.entries {
			if e.Counter != nil && e.Counter.Key == key {
				value = max(value, e.Counter.Value)
			}
		}
		d.entries = append(d.entries, index.Entry{Counter: &index.Counter{Key: key, Value: max(value, d.index.Counter(key))}})
	}
}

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
