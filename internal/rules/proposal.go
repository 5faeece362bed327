package rules

import (
	"context"
	"net/http"
	"slices"

	eval "couchgate/acl/rules"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/index"
	refusedlog "couchgate/internal/rules/refused"
	"couchgate/internal/store/leaves"
)

// A pushed revision is a proposal. Its base is the newest of its ancestors that the server has applied. What differs
// between the two is applied to the current document, and the device's own branch is closed for its user:
//
//	server   1-a {title: A, status: open} ── 2-b {title: B} ── 3-m {title: B, status: done}
//	device   1-a ── 2-x {status: done} ── (closed)
//
// The hash of 3-m follows from 2-x, so the document's own ancestry tells which pushes have been applied.

const (
	// maxGeneration keeps a creation from taking a document so near the highest generation that nobody can edit it.
	maxGeneration = 1_000_000
	// maxLeaves bounds the branches that users can give one document.
	maxLeaves = 100
	// nearestAncestors is how far back a history is followed where that costs a read or memory.
	nearestAncestors = 20
)

var (
	errConflict     = apierr.Conflict("Document update conflict.")
	errReadOnly     = apierr.Forbidden("you may read this database, but not write to it")
	errHidden       = apierr.Forbidden("you may not read this document, and so may not change it")
	errTaken        = apierr.Forbidden("a document with this id exists already")
	errDeleted      = apierr.Forbidden("this document has been deleted since you last had it")
	errChanged      = apierr.Forbidden("this document has changed since you last had it, so it was not deleted")
	errManyLeaves   = apierr.Forbidden("this document has too many conflicts to take another")
	errTooLarge     = apierr.Forbidden("document_too_large: the document is larger than the store allows")
	errStampedAgain = apierr.Forbidden("the server has had this document before, and has lost it")
)

type outcome int

const (
	undecided outcome = iota
	// deferred edits follow another of the same document in a later pass.
	deferred
	// An edit that needs no write is known to the source, or is only closed on its device.
	known
	closes
	toStore
	waits
	refused
)

// proposal is an edit on its way through one pass.
type proposal struct {
	*edits.Edit
	outcome

	// leaves is all that the document had when it was judged. current has the readable ones, the winner first.
	leaves  []index.Leaf
	current []version
	shown   index.Shown
	// hidden says that there is a document, or was one, that the writer may not read.
	hidden bool
	// lastLive is the content that a deleted document had, if that is still kept and the read rule needs it.
	lastLive string
	// waitingRev is the user's waiting push of the document, if any.
	waitingRev string

	// parent is the revision that the result is stored under, or nil. It is one of current, unless the result is a new conflict.
	parent *version
	// baseRev names the content that the edit was made from, if that is not its parent's, and baseAt is its place in History.
	baseRev    string
	baseAt     int
	basePushed bool
	// baseInSource is the source's revision at the base, and missed has versions between that and the winner.
	baseInSource string
	missed       []string

	// history, content and deleted are the revision to store. asPushed says that it is the device's own.
	history           leaves.History
	content           string
	deleted, asPushed bool
	// pushed is the edit's own content, if merging has made something else of it.
	pushed  string
	author  index.Author
	hint    hint
	numbers []index.Counter
	claimed bool

	denial *eval.Denial
	// lookedUp lists the documents that the rules asked for, and waitsFor those of them that have never existed.
	lookedUp, waitsFor []string
}

func (p *proposal) refuse(refusal *apierr.Error) { p.outcome, p.Refusal = refused, refusal }

// winner is nil if the source has no such document.
func (p *proposal) winner() *version {
	if len(p.current) == 0 {
		return nil
	}
	return &p.current[0]
}

func (p *proposal) isLive() bool { return len(p.current) > 0 && !p.current[0].deleted }

func (p *proposal) liveLeaves() (count int) {
	for _, leaf := range p.leaves {
		if !leaf.Deleted {
			count++
		}
	}
	return count
}

// onDevice is as much of the edit's history as closing its branch needs.
func (p *proposal) onDevice() leaves.History {
	if p.baseAt > 0 {
		return p.History[:p.baseAt+1]
	}
	return p.History[:min(len(p.History), nearestAncestors)]
}

// decide gives each proposal its outcome.
func (w *Writer) decide(ctx context.Context, some []*proposal) error {
	if err := w.readLastLive(ctx, some); err != nil {
		return err
	}
	if err := w.lookUp(some); err != nil {
		return err
	}
	if err := w.readCurrent(ctx, some); err != nil {
		return err
	}
	for _, p := range some {
		if err := w.place(ctx, p); err != nil {
			return err
		}
	}
	bases, err := w.readBases(ctx, some)
	if err != nil {
		return err
	}
	writing := map[string]bool{}
	for _, p := range some {
		if writing[p.ID] {
			p.outcome, p.Refusal = deferred, nil
		} else if p.outcome == undecided {
			w.compose(p, bases[p])
			writing[p.ID] = p.outcome == toStore
		}
	}
	return nil
}

// lookUp notes which leaves each document has, and which of them the writer may read.
func (w *Writer) lookUp(some []*proposal) error {
	note := func(mayRead func(index.Leaf) bool, mayReadVersion func(doc string) bool) {
		for _, p := range some {
			doc := w.index.Document(p.ID)
			if doc == nil || len(doc.Leaves) == 0 {
				continue
			}
			p.leaves, p.hidden = doc.Leaves, !mayRead(doc.Leaves[0]) && !doc.Leaves[0].Unseen
			// Of a deleted document, the index has only the fields that the rules named at the time.
			if doc.Leaves[0].Deleted && p.lastLive != "" {
				p.hidden = !mayReadVersion(p.lastLive)
			}
			for _, leaf := range doc.Leaves {
				if !p.hidden && (leaf.Deleted || mayRead(leaf)) && (len(p.current) < maxTracedLeaves || slices.Contains(p.History, leaf.Rev)) {
					p.current = append(p.current, version{history: leaves.History{leaf.Rev}, author: doc.Author})
				}
			}
		}
	}
	if !w.ruled {
		w.state.Lock()
		defer w.state.Unlock()
		note(func(index.Leaf) bool { return true }, nil)
		return nil
	}
	return w.reader.view(func(v index.View) {
		note(v.MayRead, func(doc string) bool { return v.Judge().Read(doc, v) == nil })
		for _, p := range some {
			p.shown = v.Show(p.ID)
			if waiting := w.index.WaitingPush(w.key, p.ID); waiting != nil {
				p.waitingRev = waiting.Rev
			}
		}
	})
}

// place finds where an edit belongs in its document's tree, or else gives it its outcome.
func (w *Writer) place(ctx context.Context, p *proposal) error {
	if w.releasing && p.waitingRev != p.Rev() {
		p.outcome = known // Another instance has judged it, or a child has replaced it.
		return nil
	}
	if p.Replicated {
		if err := w.recognise(ctx, p); err != nil || p.outcome != undecided {
			return err
		}
	}
	switch {
	case !w.role.AtLeast(ident.Member):
		p.denial = &eval.Denial{Message: errReadOnly.Reason}
		p.refuse(errReadOnly)
	case p.hidden:
		p.denial = &eval.Denial{Message: errHidden.Reason, Operation: eval.Read}
		p.refuse(errHidden)
	case !p.Replicated:
		w.placePlain(p)
	default:
		w.placePushed(p)
		return w.doubtDeletion(ctx, p)
	}
	return nil
}

// recognise gives a pushed revision that is no edit its outcome.
func (w *Writer) recognise(ctx context.Context, p *proposal) error {
	rev := p.Rev()
	switch {
	case w.signer.IsMadeUp(p.ID, rev) && !w.standsForLost(p), w.findApplied(p, rev) != "":
		p.outcome = closes
	case w.key.Subset != "" && len(p.shown.Visible) == 0 && p.ancestryOf(rev) != nil:
		p.outcome = closes // The device has it from a subset that has ended.
	case p.ancestryOf(rev) == nil && !w.again && p.wasClosed(rev):
		// Nothing more happens, but a refusal is told again.
		kept, err := w.Refused(w.key.User).Find(ctx, []refusedlog.Name{{ID: p.ID, Rev: rev}}, w.now)
		if p.outcome = known; len(kept) > 0 {
			p.Refusal = apierr.Forbidden("%s", kept[len(kept)-1].Reason)
		}
		return err
	case p.ancestryOf(rev) != nil, !w.again && p.shown.Has(rev):
		p.outcome = known
	case p.hidden && len(p.shown.Leaves) > 0 && !w.again:
		// PouchDB offers back what it once pulled. Of any other revision, the answer must not tell whether it is the stored one.
		histories, err := w.reader.histories(ctx, Revisions(p.shown))
		if inAny(histories, rev) {
			p.outcome = known
		}
		return err
	}
	return nil
}

// standsForLost reports whether a made-up revision may have the only copy of content that the source has lost.
func (w *Writer) standsForLost(p *proposal) bool {
	isOriginal := func(rev string) bool { return w.signer.StandsFor(p.ID, p.Rev(), rev) }
	return !p.Deleted && !p.shown.Has(p.Rev()) && !w.RecoveringUntil().IsZero() &&
		!slices.ContainsFunc(p.current, func(v version) bool { return slices.ContainsFunc(v.history, isOriginal) })
}

// wasClosed reports whether the user has pushed a revision before, and has had its branch closed.
func (p *proposal) wasClosed(rev string) bool {
	return slices.ContainsFunc(p.shown.Leaves, func(b index.Branch) bool { return b.Pushed && len(b.Revs) > 1 && b.Revs[1] == rev })
}

// ancestryOf returns the history of a revision of the source, as far as the writer may know it, or nil.
func (p *proposal) ancestryOf(rev string) leaves.History {
	generation := countOf(rev)
	for _, v := range p.current {
		if i := countOf(v.history.Rev()) - generation; 0 <= i && i < int64(len(v.history)) && v.history[i] == rev {
			return v.history[i:]
		}
	}
	return nil
}

// leaf returns the readable leaf with a revision, or nil.
func (p *proposal) leaf(rev string) *version {
	if i := slices.IndexFunc(p.current, func(v version) bool { return v.history.Rev() == rev }); i >= 0 {
		return &p.current[i]
	}
	return nil
}

// findApplied returns the revision that the server made of one that this user pushed, or "".
func (w *Writer) findApplied(p *proposal, pushed string) string {
	if len(p.current) == 0 {
		return ""
	}
	same, merged := w.appliedHash(p.ID, pushed, false), w.appliedHash(p.ID, pushed, true)
	for _, v := range p.current {
		for _, rev := range v.history {
			if len(rev) > len(same) && (rev[len(rev)-len(same):] == same || rev[len(rev)-len(same):] == merged) {
				return rev
			}
		}
	}
	return ""
}

// appliedHash is the hash of the revision that the server makes of a pushed one. merged says that its content differs, stamps aside.
func (w *Writer) appliedHash(id, pushed string, merged bool) string {
	kind := "applied"
	if merged {
		kind = "merged"
	}
	return w.signer.Digest(kind, string(w.key.User), id, pushed)
}

// placePlain finds the leaf that a plain write replaces. A client that names a made-up revision means the real one behind it.
func (w *Writer) placePlain(p *proposal) {
	rev := p.Rev()
	i := slices.IndexFunc(p.current, func(v version) bool {
		return v.history.Rev() == rev || w.signer.StandsFor(p.ID, rev, v.history.Rev())
	})
	switch {
	case p.NeedsDocument && !p.isLive():
		p.refuse(apierr.NotFound("missing"))
	case i >= 0 && !p.current[i].deleted:
		p.parent = &p.current[i]
	case !p.isLive() && (i >= 0 || rev == "" || w.signer.IsTombstone(p.ID, rev)):
		p.parent = p.winner()
	default:
		p.refuse(errConflict)
	}
}

// findBase walks a pushed revision's ancestors, and returns the source's revision at the newest that has been applied, or "".
func (w *Writer) findBase(p *proposal) (inSource string) {
	for i := 1; i < len(p.History) && len(p.current) > 0; i++ {
		rev := p.History[i]
		switch {
		case p.ancestryOf(rev) != nil:
			inSource, p.baseRev = rev, rev
		case w.signer.IsTombstone(p.ID, rev):
			return "" // On its device there was no document.
		case w.signer.IsMadeUp(p.ID, rev):
			for _, v := range p.current {
				if j := slices.IndexFunc(v.history, func(original string) bool { return w.signer.StandsFor(p.ID, rev, original) }); j >= 0 {
					inSource, p.baseRev = v.history[j], v.history[j]
				}
			}
		default:
			if inSource = w.findApplied(p, rev); inSource != "" {
				if _, hash := leaves.Split(inSource); hash == w.appliedHash(p.ID, rev, true) {
					p.baseRev = rev
				} else {
					p.baseRev = inSource
				}
				p.basePushed = true
			}
		}
		if inSource != "" {
			p.baseAt = i
			return inSource
		}
	}
	return ""
}

// placePushed decides whether a pushed revision creates its document, goes on from a leaf, or is merged into the winner.
func (w *Writer) placePushed(p *proposal) {
	inSource := w.findBase(p)
	base := p.leaf(inSource)
	if p.baseInSource = inSource; base != nil && p.baseRev == inSource {
		p.parent, p.baseRev = base, ""
	}
	switch onLiveLeaf := p.parent != nil && !p.parent.deleted; {
	case !w.ruled || !w.merges:
		// As in CouchDB, it becomes a conflict unless it goes on from a leaf.
		if p.baseRev = ""; p.parent == nil {
			p.parent = &version{history: p.ancestryOf(inSource), deleted: true}
		}
	case p.Deleted && onLiveLeaf && p.liveLeaves() > 1:
		// It resolves a conflict that the source has.
	case p.Deleted && len(p.leaves) == 0:
	case p.Deleted && p.HasLiveSibling && p.isLive() && p.basePushed && p.baseAt == 1 && p.baseRev != p.History[1]:
		// The live leaf is most likely the stamped form of what the user deleted, so no conflict was resolved, and they must be told.
		p.refuse(errChanged)
	case p.Deleted && (p.HasLiveSibling || !p.isLive() || inSource == "" || p.parent != nil && !onLiveLeaf):
		p.outcome = closes
	case onLiveLeaf:
	case inSource == "" || p.parent != nil:
		// It has no applied ancestor, or that is a deletion.
		if p.parent = p.winner(); p.isLive() {
			p.refuse(errTaken)
		}
	default:
		p.parent = p.winner()
	}
}

func errMissingStub(id, name string) *apierr.Error {
	return apierr.New(http.StatusPreconditionFailed, "missing_stub", "Invalid attachment stub in %s for %s", id, name)
}
