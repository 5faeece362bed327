package rules

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	eval "couchgate/acl/rules"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/transfer"
)

// A round reads the source's changes, then waits to hear of revocations, and only then reads the rights and the rules. It commits
// all three together. So a document that was written after someone lost their access never enters the index before that loss.

// maxAttempts bounds how often other instances may overtake one round.
const maxAttempts = 40

// draft is a commit in the making.
type draft struct {
	*Gate
	ctx  context.Context
	next head
	position
	index.Change
	inForce *InForce
	tenant  *registry.Tenant
	// updated has the Documents of the change by id.
	updated map[string]*index.Document
	// wanted lists the readers that the index must have. entries holds those that need no planning.
	wanted  []index.Key
	entries []index.Entry
	// counters has the Counters of entries by key.
	counters map[string]*index.Counter
	// changesHead says that next must be stored even without entries, and rewrite that no replaced entry may stay.
	changesHead, rewrite bool
	beginsRecovery       bool
	afterCommit          func() error
}

func (g *Gate) run(ctx context.Context, r *round) error {
	for attempt := 1; ; attempt++ {
		err := g.attempt(ctx, r, r.reads || attempt > 1 || g.index == nil)
		if !errors.Is(err, errOvertaken) || attempt == maxAttempts {
			return err
		}
		if err := limit.SleepContext(ctx, rand.N(time.Duration(attempt)*time.Millisecond)); err != nil {
			return err
		}
	}
}

func (g *Gate) newDraft(ctx context.Context) *draft {
	next := g.head
	next.Claims = slices.Clone(next.Claims)
	return &draft{Gate: g, ctx: ctx, next: next, position: g.position, updated: map[string]*index.Document{}, counters: map[string]*index.Counter{}}
}

func (g *Gate) attempt(ctx context.Context, r *round, reads bool) error {
	var first *sourcePage
	if reads {
		var err error
		if first, err = g.readBoth(ctx); err != nil {
			return err
		}
	}
	if g.head.Origin == "" {
		if err := g.begin(ctx); err != nil {
			return err
		}
		first = nil
	}
	d := g.newDraft(ctx)
	if err := d.gather(reads, first); err != nil {
		return err
	}
	for _, w := range r.wishes {
		if !isFull(w.err) {
			g.state.Lock()
			w.err = w.add(d)
			g.state.Unlock()
		}
	}
	if err := d.gatherReaders(); err != nil {
		return err
	}
	err := d.commit(!slices.ContainsFunc(r.wishes, func(w *wish) bool { return w.mustLast && w.err == nil }))
	if !isFull(err) {
		return err
	}
	// Reading goes on with a full disk, so only the wishes fail.
	for _, w := range r.wishes {
		if w.mustLast && w.err == nil {
			w.err = err
		}
	}
	return errOvertaken
}

func isFull(err error) bool {
	return transfer.Status(err) == http.StatusInsufficientStorage || apierr.HasStatus(err, http.StatusInsufficientStorage)
}

// readBoth follows the journal, and meanwhile reads the next page of the source's changes. That is nil if it is of no use any more.
func (g *Gate) readBoth(ctx context.Context) (first *sourcePage, err error) {
	var reading errgroup.Group
	since, loaded := g.readTo, g.index
	var app *eval.App
	if loaded != nil && since != "" {
		app = loaded.App()
		withBodies := g.wantsBodies(app)
		reading.Go(func() (err error) {
			first, err = g.readPage(ctx, since, app, withBodies)
			return err
		})
	}
	err = g.follow(ctx)
	// Reading the page again gives any other error.
	if errors.Is(reading.Wait(), errFrozenReplica) && g.readTo == since {
		g.readTo = ""
	}
	if err != nil || g.index != loaded || g.readTo != since || g.index.App() != app {
		return nil, err
	}
	return first, nil
}

// follow applies what other instances have committed.
func (g *Gate) follow(ctx context.Context) error {
	var known head
	if g.unsaved == nil {
		known = g.head // Otherwise it has more than the journal's head with its revision.
	}
	stored, err := g.journal.readHead(ctx, known)
	if err != nil || g.index != nil && stored.Rev == g.head.Rev && len(stored.Conflicts) == 0 {
		return err
	}
	// A segment that holds everything does not say what was removed. In another epoch, the commits that this instance has may be undone.
	continues := g.index != nil && g.unsaved == nil && stored.Epoch == g.head.Epoch && stored.Commit > g.head.Commit && len(stored.Conflicts) == 0 &&
		(len(stored.Segments) == 0 || stored.Segments[0].Last <= g.head.Commit)
	x, after := g.index, g.head.Commit
	if !continues {
		x, after = g.newIndex(), 0
	}
	// Readers see the index at one commit, so all entries are read before any is applied.
	var commits []func() error
	err = g.journal.replay(ctx, stored, after, func(commit int64, entries []index.Entry) error {
		commits = append(commits, func() error {
			g.numbers.noteOthers(entries)
			return x.Apply(commit, entries)
		})
		return nil
	})
	if errors.Is(err, errNoSegment) {
		if now, err := g.journal.readHead(ctx, stored); err != nil || now.Rev != stored.Rev {
			return errors.Join(err, errOvertaken)
		}
		g.opts.Logger.WarnContext(ctx, "the index of a database is damaged, and is made again", "tenant", g.Tenant, "database", g.App)
		x, stored, commits = g.newIndex(), head{Rev: stored.Rev}, nil
	} else if err != nil {
		return err
	}
	g.state.Lock()
	defer g.state.Unlock()
	if x != g.index {
		g.numbers.byOthers = nil // A restore takes the counters back.
	}
	for _, apply := range commits {
		if err := apply(); err != nil {
			return errNewerRules(g.App, err)
		}
	}
	if x != g.index {
		g.position = position{}
	}
	if x != g.index || stored.SourceSeq != g.head.SourceSeq {
		g.readTo = stored.SourceSeq
	}
	g.index, g.unsaved, g.rightsChecked = x, nil, ""
	g.setHead(stored, len(commits) > 0 || !continues)
	return nil
}

func (g *Gate) newIndex() *index.Index {
	x := index.New(g.signer)
	if g.opts.Denied != nil {
		x.Failed = func(denial *eval.Denial) { g.opts.Denied(g.Database, denial, false) }
	}
	return x
}

// setHead needs the state's lock.
func (g *Gate) setHead(h head, isNews bool) {
	if isNews || h.Epoch != g.head.Epoch {
		g.announce()
	}
	if len(h.Segments) > 0 && (len(g.head.Segments) == 0 || h.Segments[0].Last != g.head.Segments[0].Last) {
		g.index.ForgetRemovals(h.Segments[0].Last)
		maps.DeleteFunc(g.subsetUsed, func(key index.Key, _ int64) bool { return !g.hasReader(key) })
	}
	g.head = h
	g.size.Store(int64(g.index.Size()))
	g.dropHints()
}

// gather reads what has changed in the source, under the rules that are in force once that has been read.
func (d *draft) gather(reads bool, first *sourcePage) (err error) {
	reg := d.opts.Registry
	for confirmed := false; ; confirmed = true {
		if d.inForce, err = d.rulesInForce(d.ctx); err != nil {
			return err
		}
		if d.App = nil; !d.inForce.App.Source().Equal(d.index.App().Source()) {
			// The cache may be behind the instance that last committed.
			if !confirmed {
				if err := reg.CatchUp(d.ctx); err != nil {
					return err
				}
				continue
			}
			d.App = d.inForce.App
		}
		if reads || d.App != nil {
			if err := d.gatherDocuments(first); err != nil {
				return err
			}
		}
		if len(d.Documents) > 0 {
			if err := reg.WaitForRevocations(d.ctx); err != nil {
				return err
			}
		}
		now, err := d.rulesInForce(d.ctx)
		if err != nil {
			return err
		} else if now.App != d.inForce.App {
			return errOvertaken
		}
		d.noteStoredNumbers()
		return d.resolveClaims()
	}
}

// withoutRules is in force for a request that is under way when its app's default rules are switched off.
var withoutRules = func() *InForce {
	app, _ := eval.Compile(eval.Source{}) // There is nothing in it to be wrong.
	return &InForce{App: app}
}()

func (g *Gate) rulesInForce(ctx context.Context) (*InForce, error) {
	inForce, err := g.InForce(ctx, g.App)
	if inForce == nil {
		inForce = withoutRules
	}
	return inForce, err
}

// document is a document as it is once the draft is committed, exceptions aside. It needs the state's lock.
func (d *draft) document(id string) *index.Document {
	if doc := d.updated[id]; doc != nil {
		return doc
	}
	return d.index.Document(id)
}

// commit stores the draft, and then applies it. With evenUnsaved, a full disk does not keep it from being applied.
func (d *draft) commit(evenUnsaved bool) error {
	g := d.Gate
	entries := d.entries
	plan := func() error {
		g.state.Lock()
		defer g.state.Unlock()
		planned, last := g.index.Plan(d.Change, d.next.Seq)
		entries, d.next.Seq = append(entries, planned...), last
		return nil
	}
	switch {
	case d.App != nil || len(d.Documents) > pageRows:
		if err := g.heavily(d.ctx, plan); err != nil {
			return err
		}
	case len(d.Documents)+len(d.Readers)+len(d.OnDevice) > 0:
		_ = plan()
	}
	if len(entries)+len(g.unsaved) == 0 && !d.changesHead {
		g.position = d.position
		return nil
	}
	d.next.SourceSeq = d.readTo
	since := func(commit int64) []index.Entry {
		g.state.Lock()
		defer g.state.Unlock()
		return g.index.Since(commit)
	}
	all := append(slices.Clip(g.unsaved), entries...)
	stored, err := g.journal.commit(d.ctx, d.next, all, since, d.rewrite)
	if err != nil && (!evenUnsaved || !isFull(err)) {
		g.rightsChecked = ""
		return err
	}
	if err == nil && d.afterCommit != nil {
		_ = d.afterCommit() // The next round finds it undone.
	}

	g.state.Lock()
	defer g.state.Unlock()
	if err == nil {
		g.unsaved = nil
	} else {
		if g.unsaved == nil {
			g.savedSeq, g.unsavedID = g.head.Seq, randomID()
		}
		stored, g.unsaved = d.next, append([]index.Entry{}, all...)
	}
	if err := g.index.Apply(g.head.Commit+1, entries); err != nil {
		return err
	}
	g.numbers.noteOwn(entries)
	g.position = d.position
	g.setHead(stored, len(entries) > 0)
	return nil
}
