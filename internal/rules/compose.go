package rules

import (
	"cmp"
	"slices"

	"github.com/tidwall/gjson"

	eval "couchgate/acl/rules"
	"couchgate/acl/rules/merge"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/history"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
)

const (
	// maxValues bounds the fields of one document that rules name, since the index holds them in memory.
	maxValues = 256 << 10
	// sentAncestors is how many of a new revision's ancestors the store is told. One would do, but for a replica that lags.
	sentAncestors = 20
)

// compose makes the revision to store, and judges it. base is empty unless the edit has to be merged and its base was found.
func (w *Writer) compose(p *proposal, base history.Version) {
	p.deleted, p.author = p.Deleted, index.Author{By: w.key.User, At: w.now.UnixMilli(), Created: len(p.leaves) == 0}
	own, refusal := w.ownContent(p)
	if p.content = own; refusal != nil {
		p.refuse(refusal)
		return
	}
	if p.baseRev != "" {
		if w.merge(p, base); p.outcome != undecided {
			return
		}
	}
	isMerged := p.baseRev != "" && !p.deleted && len(w.app.Changed(own, p.content)) > 0
	if isMerged {
		p.pushed = own
	}
	unstamped := p.content
	if w.withLookups(p, func(docs eval.Documents) { w.stampAndJudge(p, docs) }); p.outcome != undecided {
		return
	}
	w.name(p, isMerged, p.baseRev == "" && (p.content == unstamped || len(eval.Changed(unstamped, p.content)) == 0))
	p.hint = hint{rev: p.history.Rev(), projection: w.app.Projection(), values: w.app.Project(p.content), deleted: p.deleted}
	switch isBranch := p.parent != nil && p.leaf(p.parent.history.Rev()) == nil; {
	case w.ruled && len(p.hint.values) > maxValues:
		p.refuse(apierr.Forbidden("the fields that the app's rules name may have %d bytes together", maxValues))
	case w.ruled && isBranch && len(p.leaves) >= maxLeaves:
		p.refuse(errManyLeaves)
	default:
		p.outcome = toStore
	}
}

// ownContent is the document as its author wrote it. A stub stands for the parent's file, and says that its author has not changed it.
func (w *Writer) ownContent(p *proposal) (string, *apierr.Error) {
	fields, had := p.Fields, []edits.File(nil)
	if p.parent != nil && !p.parent.deleted {
		if had = edits.Described(p.parent.content); p.OfOneFile {
			fields = edits.Content(leaves.FieldsOf(p.parent.content))
		}
	}
	var files []edits.File
	if p.OfOneFile {
		files = slices.DeleteFunc(slices.Clone(had), func(f edits.File) bool { return f.Name == p.Files[0].Name })
	}
	for _, f := range p.Files {
		switch i := slices.IndexFunc(had, func(other edits.File) bool { return other.Name == f.Name }); {
		case f.Removed && i < 0:
			return "", apierr.NotFound("Document is missing attachment")
		case f.Removed || p.Deleted:
		case f.Open != nil:
			files = append(files, f)
		case i >= 0:
			files = append(files, had[i])
		case p.baseRev == "" && (w.ruled || !p.Replicated):
			return "", errMissingStub(p.ID, f.Name)
		}
	}
	return edits.Document(p.ID, fields, files), nil
}

// merge applies what the edit has changed of its base to the current document.
func (w *Writer) merge(p *proposal, base history.Version) {
	// Merging against a version that the user may not read would tell them whether they had guessed it.
	usable := base.Doc != nil && (p.basePushed || w.reader.MayRead(string(base.Doc)))
	from := merge.Base{Doc: w.app.WithoutStamps(string(base.Doc))}
	if base.Digests != "" {
		from = merge.Base{Digests: base.Digests, Key: w.digestKey(p.ID)}
		usable = p.basePushed || base.ValuesDigest == w.valuesDigest(w.app, p.winner().content) ||
			base.ValuesDigest == w.valuesDigest(w.app, p.content) && w.reader.MayRead(p.content)
	}
	switch {
	case base.Deleted && p.Deleted:
		p.outcome = closes
	case base.Deleted && p.isLive():
		p.refuse(errTaken)
	case base.Deleted:
		p.baseRev = ""
	case !p.isLive():
		p.refuse(errDeleted)
	case p.Deleted:
		if base.Doc == nil || !usable || len(w.app.Changed(string(base.Doc), p.winner().content)) > 0 {
			p.refuse(errChanged)
		}
	case !usable:
		w.branchOff(p)
	default:
		result, err := merge.Merge(from, w.app.WithoutStamps(p.content), p.winner().content, w.app.Strategies())
		if p.content, p.author.Overwrote = result.Doc, result.Overwrote; err != nil {
			p.refuse(apierr.Forbidden("%s", err))
		} else {
			w.noteChangedBack(p)
		}
	}
}

// noteChangedBack also counts as overwritten a field that others have changed and changed back, which the merge cannot see.
// That is only for plain values: an object, or a field with a strategy, may well keep both sides' work.
func (w *Writer) noteChangedBack(p *proposal) {
	if len(p.missed) == 0 {
		return
	}
	current, strategies := p.winner().content, w.app.Strategies()
	plain := slices.DeleteFunc(w.app.Changed(current, p.content), func(field string) bool {
		return cmp.Or(strategies[field], strategies["*"]) != "" || gjson.Get(current, gjson.Escape(field)).IsObject()
	})
	for _, missed := range p.missed {
		for _, field := range w.app.Changed(missed, current) {
			if slices.Contains(plain, field) && !slices.Contains(p.author.Overwrote, field) && w.reader.MayRead(missed) {
				p.author.Overwrote = append(p.author.Overwrote, field)
			}
		}
	}
	slices.Sort(p.author.Overwrote)
}

// branchOff has an edit stored beside the current document, as a conflict, since nothing tells what it changed.
func (w *Writer) branchOff(p *proposal) {
	if i := slices.IndexFunc(p.Files, func(f edits.File) bool { return f.Open == nil }); i >= 0 {
		p.refuse(errMissingStub(p.ID, p.Files[i].Name))
		return
	}
	inSource := w.findBase(p)
	if p.parent, p.baseRev = p.leaf(inSource), ""; p.parent != nil {
		// Storing it under the leaf would take back whatever was merged into that.
		inSource = p.parent.history[min(1, len(p.parent.history)-1)]
	}
	p.parent = &version{history: p.ancestryOf(inSource), deleted: true}
}

// lookups answers a write rule's questions, and notes them.
type lookups struct {
	eval.Documents
	asked *[]string
}

func (l lookups) Get(id string) (string, bool) {
	*l.asked = append(*l.asked, id)
	return l.Documents.Get(id)
}

func (l lookups) Readable(id string) (bool, int) {
	*l.asked = append(*l.asked, id)
	return l.Documents.Readable(id)
}

// withLookups runs judge while the index cannot change.
func (w *Writer) withLookups(p *proposal, judge func(eval.Documents)) {
	w.state.Lock()
	defer w.state.Unlock()
	if !w.ruled {
		judge(w.index.Unruled())
	} else if view, found := w.index.View(w.key); found && w.index.App().Projection() == w.app.Projection() {
		judge(lookups{view, &p.lookedUp})
	} else {
		p.outcome = deferred
	}
}

// stampAndJudge holds the result against the winner, whichever its parent. Otherwise a branch with a high generation could replace any document.
func (w *Writer) stampAndJudge(p *proposal, docs eval.Documents) {
	var old string
	if p.isLive() {
		old = p.winner().content
	}
	next := func(key string) int64 {
		p.numbers = append(p.numbers, index.Counter{Key: key, Value: w.numbers.take(w.index, key)})
		return p.numbers[len(p.numbers)-1].Value
	}
	switch {
	case p.RestoresOver != "":
		// The version keeps its own creation stamps.
		if p.content, p.denial = w.judge.Stamp(p.content, p.content, w.now, docs, next); p.denial == nil && w.ruled {
			p.denial = w.judge.Write(p.RestoresOver, p.content, w.now, docs)
		}
	case !w.ruled:
		if !p.Replicated && !p.deleted {
			w.stampWhereMissing(p, old, docs, next)
		}
		return
	case p.deleted:
		p.denial = w.judgeDeletion(p, old, docs)
	case old == "" && p.Replicated && w.head.RecoveringUntil > w.now.UnixMilli() && w.app.CarriesStamps(p.content):
		p.refuse(errStampedAgain)
		return
	default:
		if p.content, p.denial = w.judge.Stamp(old, p.content, w.now, docs, next); p.denial == nil {
			p.denial = w.judge.Write(old, p.content, w.now, docs)
		}
	}
	if p.denial == nil {
		return
	}
	p.refuse(apierr.Forbidden("%s", p.denial.Message))
	w.numbers.giveBack(w.index, p.numbers)
	p.numbers = nil
	p.waitsFor = slices.DeleteFunc(slices.Clone(p.denial.Missing), func(id string) bool { return w.index.Document(id).Winner().Rev != "" })
	if len(p.waitsFor) > 0 && w.mayWait(p) {
		p.outcome = waits
	}
}

// stampWhereMissing stamps the write of a caller whose own values are kept.
func (w *Writer) stampWhereMissing(p *proposal, old string, docs eval.Documents, next func(string) int64) {
	stamped, denial := w.judge.Stamp(old, p.content, w.now, docs, next)
	if denial != nil || stamped == p.content {
		return
	}
	fields := leaves.FieldsOf(stamped)
	for _, own := range leaves.FieldsOf(p.content) {
		fields = fields.With(own.Name, own.Value)
	}
	p.content = fields.JSON()
}

// judgeDeletion also cuts the deletion's content down to what it may carry.
func (w *Writer) judgeDeletion(p *proposal, old string, docs eval.Documents) *eval.Denial {
	fields := p.Fields
	p.content = edits.Document(p.ID, nil, nil)
	if old == "" {
		return nil // It deletes nothing, so no rule applies.
	}
	if p.parent != p.winner() {
		return w.judge.Write(old, old, w.now, docs)
	}
	if p.liveLeaves() > 1 {
		// Closing the winner makes another leaf the document, and so is an update to that one.
		if len(p.current) < 2 || p.current[1].history.Rev() != p.leaves[1].Rev {
			return w.judge.Write(old, "", w.now, docs)
		}
		return w.judge.Write(old, p.current[1].content, w.now, docs)
	}
	// Filters need the fields of a deletion. Readers get those, so they must be unchanged, or an update that the rules allow.
	own := edits.Document(p.ID, fields, nil)
	if w.app.CarriesStamps(own) || w.judge.Write(old, own, w.now, docs) != nil {
		changed := eval.Changed(old, own)
		fields = fields.Without(changed...)
	}
	p.content = edits.Document(p.ID, fields, nil)
	return w.judge.Write(old, "", w.now, docs)
}

// name gives the revision its history. unchanged says that its content is as it was pushed.
func (w *Writer) name(p *proposal, isMerged, unchanged bool) {
	var ancestors leaves.History
	if p.parent != nil {
		ancestors = p.parent.history[:min(len(p.parent.history), sentAncestors)]
	}
	// own is the revisions that the source lacks. One of them could name a leaf that the user may not read, and so replace it.
	own := p.History
	if p.baseAt > 0 {
		own = own[:p.baseAt]
	}
	follows := p.baseAt > 0 && p.History[p.baseAt] == ancestors.Rev() || p.baseAt == 0 && len(ancestors) == 0 && countOf(p.Rev()) <= maxGeneration
	keepsName := unchanged || p.deleted && p.baseRev == ""
	switch hash := w.appliedHash(p.ID, p.Rev(), isMerged); {
	case !p.Replicated:
		p.history = ancestors.Child(leaves.Join(countOf(ancestors.Rev())+1, edits.RandomHash()))
	case !w.ruled:
		p.history, p.asPushed = p.History, true
	case follows && keepsName && len(p.current) == len(p.leaves) && !slices.ContainsFunc(own, func(rev string) bool { return w.signer.IsMadeUp(p.ID, rev) }):
		p.history, p.asPushed = slices.Concat(own, ancestors), true
	default:
		p.history = ancestors.Child(leaves.Join(countOf(ancestors.Rev())+1, hash))
	}
}

// revision is what the store gets. A file that the parent has already is not sent again.
func (p *proposal) revision() *edits.Edit {
	e := &edits.Edit{ID: p.ID, Replicated: true, History: p.history, Deleted: p.deleted, Fields: edits.Content(leaves.FieldsOf(p.content))}
	var had []edits.File
	if p.parent != nil && !p.parent.deleted && slices.Contains(p.history, p.parent.history.Rev()) {
		had = edits.Described(p.parent.content)
	}
	for _, f := range edits.Described(p.content) {
		if i := slices.IndexFunc(p.Files, f.Equal); i >= 0 && !slices.ContainsFunc(had, f.Equal) {
			if f = p.Files[i]; !p.asPushed {
				f.RevPos = 0
			}
		}
		e.Files = append(e.Files, f)
	}
	if p.asPushed && !p.deleted {
		// The stubs that are left over are of an API key's push, and the store resolves them.
		for _, f := range p.Files {
			if !slices.ContainsFunc(e.Files, func(other edits.File) bool { return other.Name == f.Name }) {
				e.Files = append(e.Files, f)
			}
		}
	}
	return e
}
