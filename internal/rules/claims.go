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
	stands := w.ahead == nil || d.App == nil && *w.ahead == w.footing(d.next)
	for _, p := range proposals {
		waiting := d.index.WaitingPush(w.key, p.ID)
		// Two who store the very same revision do no harm.
		rev, isHeld := held[p.ID]
		p.claimed = stands && (!isHeld || p.asPushed && rev == p.history.Rev()) && d.document(p.ID).HasRevs(p.leaves) && d.numbers.areFree(p.numbers) &&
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
			d.raiseCounter(n.Key, n.Value)
		}
		if waiting != nil && !w.releasing && slices.Contains(p.History, waiting.Rev) {
			d.entries = append(d.entries, index.Entry{Waiting: &index.Waiting{Key: waiting.Key, ID: p.ID}})
		}
	}
}
