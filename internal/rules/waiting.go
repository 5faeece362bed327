package rules

import (
	"context"
	"errors"
	"slices"
	"time"

	"couchgate/internal/limit"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/index"
	refusedlog "couchgate/internal/rules/refused"
)

// PouchDB can push a comment before its issue. So a push that is refused while a rule names a document that has never existed waits.
// It is acknowledged and kept among its user's refused edits, and the index notes what it waits for.

const (
	maxWaitingTime = 24 * time.Hour
	// releasedAtOnce bounds the waiting pushes that are in memory.
	releasedAtOnce = 200
)

// mayWait needs the state's lock. Only one push of a document waits for each user.
func (w *Writer) mayWait(p *proposal) bool {
	other := w.index.WaitingPush(w.key, p.ID)
	switch {
	case !p.Replicated || p.Sent == "" || len(p.ID) > maxUndoneID || slices.ContainsFunc(p.waitsFor, func(id string) bool { return len(id) > maxUndoneID }):
		return false
	case other == nil:
		return true
	}
	return slices.Contains(p.History, other.Rev) && (other.Rev != p.Rev() || !hasExpired(other))
}

func hasExpired(waiting *index.Waiting) bool {
	return time.Since(time.UnixMilli(waiting.Since)) > maxWaitingTime
}

// waitingEntries notes the pushes that now wait, and those that have ended their wait or been replaced. It needs the state's lock.
func (w *Writer) waitingEntries() (entries []index.Entry) {
	for _, p := range w.settled {
		other := w.index.WaitingPush(w.key, p.ID)
		entry := &index.Waiting{Key: w.key, ID: p.ID}
		if p.outcome == waits {
			if entry.Rev, entry.For, entry.Since = p.Rev(), p.waitsFor, w.now.UnixMilli(); other != nil && other.Rev == p.Rev() {
				entry.Since = other.Since
			}
		} else if other == nil || !p.Replicated || !slices.Contains(p.History, other.Rev) {
			continue
		}
		entries = append(entries, index.Entry{Waiting: entry})
	}
	return entries
}

// dueWaiting lists the pushes that are to be judged again. It needs the state's lock.
func (g *Gate) dueWaiting() []*index.Waiting {
	return slices.DeleteFunc(g.index.Waiting(), func(waiting *index.Waiting) bool {
		return !hasExpired(waiting) && !slices.ContainsFunc(waiting.For, func(id string) bool { return g.index.Document(id).Winner().Rev != "" })
	})
}

// releaseFor judges again what has been waiting for documents that were just written, so that all of a push is there once it is answered.
func (w *Writer) releaseFor(ctx context.Context, written []*edits.Edit) {
	w.state.Lock()
	var waiting []*index.Waiting
	if w.index != nil {
		waiting = w.index.Waiting()
	}
	w.state.Unlock()
	if len(waiting) == 0 {
		return
	}
	stored := map[string]bool{}
	for _, e := range written {
		stored[e.ID] = stored[e.ID] || e.StoredRev != ""
	}
	if slices.ContainsFunc(waiting, func(push *index.Waiting) bool {
		return slices.ContainsFunc(push.For, func(id string) bool { return stored[id] })
	}) {
		w.Gate.releasing.Lock()
		defer w.Gate.releasing.Unlock()
		w.release(context.WithoutCancel(ctx))
	}
}

func (g *Gate) releaseInBackground() {
	if !g.releasing.TryLock() {
		return
	}
	g.working.Go(func() {
		defer g.releasing.Unlock()
		if !g.release(g.lifetime) {
			_ = limit.SleepContext(g.lifetime, time.Second) // Or each request would try again.
		}
	})
}

// release judges the pushes that are due, and then those that have been waiting for these. What fails is tried again after a later round.
func (g *Gate) release(ctx context.Context) (succeeded bool) {
	for {
		err := g.CatchUp(ctx)
		g.state.Lock()
		due := g.dueWaiting()
		g.state.Unlock()
		if err == nil && len(due) == 0 {
			return true
		} else if err == nil {
			key := due[0].Key
			due = slices.DeleteFunc(due, func(waiting *index.Waiting) bool { return waiting.Key != key })
			err = g.releaseOf(ctx, key, due[:min(len(due), releasedAtOnce)])
		}
		if err != nil {
			if ctx.Err() == nil {
				g.opts.Logger.WarnContext(ctx, "waiting pushes could not be judged again", "tenant", g.Tenant, "database", g.App, "error", err)
			}
			return false
		}
	}
}

func (g *Gate) releaseOf(ctx context.Context, key index.Key, due []*index.Waiting) error {
	names := make([]refusedlog.Name, len(due))
	for i, waiting := range due {
		names[i] = refusedlog.Name{ID: waiting.ID, Rev: waiting.Rev}
	}
	kept, err := g.Refused(key.User).Find(ctx, names, time.Now())
	if err != nil {
		return err
	}
	var pushes []*edits.Edit
	for _, edit := range kept {
		if e, err := PushOf(edit); err == nil && edit.Waiting {
			pushes = append(pushes, e)
		}
	}
	w := g.Writer(key, nil)
	w.again, w.releasing = true, true
	if err = w.Write(ctx, pushes); errors.Is(err, errNoSubset) {
		w.key.Subset = ""
		err = w.Write(ctx, pushes)
	}
	if err != nil && !errors.Is(err, errNotAMember) {
		return err
	}
	// What is still there is no longer kept, or its user has left.
	return g.store(ctx, func(d *draft) error {
		for _, waiting := range due {
			if now := d.index.WaitingPush(key, waiting.ID); now != nil && now.Rev == waiting.Rev && slices.Equal(now.For, waiting.For) {
				d.entries = append(d.entries, index.Entry{Waiting: &index.Waiting{Key: key, ID: waiting.ID}})
			}
		}
		return nil
	})
}
