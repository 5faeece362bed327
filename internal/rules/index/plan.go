package index

import (
	"cmp"
	"maps"
	"slices"

	eval "couchgate/acl/rules"
	"couchgate/internal/store/leaves"
)

// maxUnwritten bounds the refused creations that the index closes on devices. Past it, the older half is forgotten.
const maxUnwritten = 20_000

// Change is what has happened since the index was last changed.
type Change struct {
	// App is the rules from now on, or nil. If it names other fields, Documents has every live document.
	App *eval.App
	// Readers holds those who are new, are gone, or have other rights.
	Readers []*Reader
	// Documents holds leaves as the source has them now, with no Seq and no exceptions, each id once.
	Documents []*Document
	OnDevice  []OnDevice
	// Deletions repeats those of OnDevice that are known to be deletions which their reader was shown. They need no closing.
	Deletions []OnDevice
	// Lost has the ids of which the source has lost revisions. Those stay on devices, which may have the only copy.
	Lost map[string]bool
}

// OnDevice is a revision that a device of a reader holds.
type OnDevice struct {
	Reader  Key
	ID      string
	History leaves.History
}

// Plan returns the entries for a change, and leaves the index as it was. Their sequences follow seq, and go up to last.
func (x *Index) Plan(change Change, seq int64) (entries []Entry, last int64) {
	p := &plan{Index: x, Change: change, seq: seq, old: map[string]*Document{}, before: map[*class][]verdict{}, rejudged: map[*reader]bool{}}
	p.noteVerdicts()
	undo := p.tryOut()
	p.findFlips()
	for _, id := range p.candidates() {
		if doc := p.replan(id); doc != nil {
			entries = append(entries, Entry{Document: doc})
		}
	}
	entries = append(entries, p.forgetUnwritten()...)
	undo()
	if change.App != nil {
		source := change.App.Source()
		entries = append(entries, Entry{Rules: &source})
	}
	for _, r := range change.Readers {
		entries = append(entries, Entry{Reader: r})
	}
	return entries, p.seq
}

// plan judges what a change may affect, tries the change out, and judges the same again.
type plan struct {
	*Index
	Change
	seq int64
	// old holds the documents that the change replaces. One that is new has no leaves.
	old map[string]*Document
	// known holds the readers from before the change, by slot. Anyone else has nothing to lose.
	known []*Reader
	// before holds the earlier verdicts on the classes in which a reader may gain or lose something.
	before map[*class][]verdict
	// affected lists the classes that are judged again for all readers, and rejudged the readers for whom all are.
	affected []*class
	rejudged map[*reader]bool
	// flipped lists, for a class, the readers whose verdict on it has changed.
	flipped   map[*class][]*reader
	onDevice  map[string]map[*reader][]leaves.History
	deletions map[string][]OnDevice
	// numbers has those of the readers after the change, once it is needed.
	numbers map[int32]bool
}

func (p *plan) noteVerdicts() {
	p.known = make([]*Reader, len(p.slots))
	for _, r := range p.readers {
		p.known[r.slot] = r.Reader
	}
	var moved []string
	for _, doc := range p.Documents {
		p.old[doc.ID] = cmp.Or(p.Document(doc.ID), &Document{ID: doc.ID})
		if was, is := p.old[doc.ID].Winner(), doc.Winner(); was.Deleted != is.Deleted || was.Values != is.Values {
			moved = append(moved, doc.ID)
		}
	}
	if p.Change.App != nil {
		p.affected = slices.Collect(maps.Values(p.classes))
	} else if len(moved) > 0 {
		p.judgeAll()
		p.affected = p.affectedBy(moved...)
	}
	for _, c := range p.affected {
		p.noteClass(c, p.slots)
	}
	for _, to := range p.Change.Readers {
		if r := p.readers[to.Key]; r != nil && r.Number == to.Number && !to.Gone && r.differsFrom(to) {
			p.rejudged[r] = true
		}
	}
	if changed := slices.Collect(maps.Keys(p.rejudged)); len(changed) > 0 {
		for _, c := range p.classes {
			p.noteClass(c, changed)
		}
	}
}

// noteClass keeps some readers' verdicts on a class as they are before the change.
func (p *plan) noteClass(c *class, readers []*reader) {
	if c == nil {
		return
	}
	if p.before[c] == nil {
		p.before[c] = make([]verdict, len(p.slots))
	}
	noted := p.before[c]
	for _, r := range readers {
		if r != nil && noted[r.slot] == 0 {
			noted[r.slot] = r.summary(c)
		}
	}
}

// summary is a verdict without what does not decide whether a leaf is visible.
func (r *reader) summary(c *class) verdict {
	if r.shows(c) {
		return judged | readable | selected
	} else if may, _ := r.mayRead(c); may {
		return judged | readable
	}
	return judged
}

// isPlainEdit reports whether a new version of a document is shown to just those who were shown the old one, if its class is.
func isPlainEdit(old, doc *Document) bool {
	return len(old.Exceptions) == 0 &&
		(len(old.Leaves) == 0 || len(old.Leaves) == 1 && len(doc.Leaves) == 1 && old.Leaves[0].Values == doc.Leaves[0].Values)
}

// tryOut makes the change, without exceptions or sequences, and returns how to take it back.
func (p *plan) tryOut() (undo func()) {
	for _, doc := range p.Documents {
		if old := p.old[doc.ID]; !isPlainEdit(old, doc) {
			for _, leaf := range old.Leaves {
				p.noteClass(leaf.class, p.slots)
			}
		}
	}
	// A class without members would end, and the verdicts that were noted for it would not be found again.
	pinned := &node{Document: new(Document)}
	for c := range p.before {
		c.members[pinned]++
	}
	app, replaced := p.app, []*Reader(nil)
	p.setApp(cmp.Or(p.Change.App, app))
	for _, to := range p.Change.Readers {
		was := &Reader{Key: to.Key, Number: to.Number, Gone: true}
		if r := p.readers[to.Key]; r != nil {
			was = r.Reader
		}
		replaced = append(replaced, was)
		p.setReader(to)
	}
	for _, doc := range p.Documents {
		p.setDocument(doc)
	}
	return func() {
		for _, doc := range p.Documents {
			p.setDocument(p.old[doc.ID])
		}
		for c := range p.before {
			p.leaveClasses(pinned, &Document{Leaves: []Leaf{{class: c}}})
		}
		for _, was := range slices.Backward(replaced) {
			p.setReader(was)
		}
		p.setApp(app)
	}
}

func (p *plan) isKnown(r *reader) bool {
	return r != nil && r.slot < len(p.known) && p.known[r.slot] != nil && p.known[r.slot].Number == r.Number
}

func (p *plan) findFlips() {
	p.flipped = map[*class][]*reader{}
	for c, noted := range p.before {
		if len(c.members) == 1 {
			continue // Only the pin is left.
		}
		for slot, was := range noted {
			if r := p.slots[slot]; was != 0 && p.isKnown(r) && was != r.summary(c) {
				p.flipped[c] = append(p.flipped[c], r)
			}
		}
	}
}

// candidates lists the documents that may need a new entry: the changed ones in their order, and then the rest by id.
func (p *plan) candidates() (ids []string) {
	others := map[string]bool{}
	p.onDevice, p.deletions = map[string]map[*reader][]leaves.History{}, map[string][]OnDevice{}
	for _, held := range p.Deletions {
		p.deletions[held.ID] = append(p.deletions[held.ID], held)
	}
	for _, held := range p.OnDevice {
		if r := p.readers[held.Reader]; r != nil {
			if p.onDevice[held.ID] == nil {
				p.onDevice[held.ID] = map[*reader][]leaves.History{}
			}
			others[held.ID], p.onDevice[held.ID][r] = true, append(p.onDevice[held.ID][r], held.History)
		}
	}
	for c := range p.flipped {
		for n := range c.members {
			if n.ID != "" {
				others[n.ID] = true
			}
		}
	}
	for _, doc := range p.Documents {
		ids = append(ids, doc.ID)
		delete(others, doc.ID)
	}
	return append(ids, slices.Sorted(maps.Keys(others))...)
}

// readersOf lists those for whom a document may have to be shown in another way.
func (p *plan) readersOf(old, doc *Document) []*reader {
	if old != doc && !isPlainEdit(old, doc) {
		return p.slots
	}
	readers := slices.Collect(maps.Keys(p.onDevice[doc.ID]))
	if len(readers) == 0 && len(old.Leaves) == 1 {
		return p.flipped[old.Leaves[0].class]
	}
	for _, leaf := range old.Leaves {
		readers = append(readers, p.flipped[leaf.class]...)
	}
	slices.SortFunc(readers, func(a, b *reader) int { return a.slot - b.slot })
	return slices.Compact(readers)
}

// sawBefore returns the leaves of a document that a reader could have before the change.
func (p *plan) sawBefore(r *reader, old *Document) []Leaf {
	if !p.isKnown(r) {
		return nil
	}
	had := func(bit verdict) func(*class) bool {
		return func(c *class) bool {
			if noted := p.before[c]; noted != nil && noted[r.slot] != 0 {
				return noted[r.slot]&bit != 0
			}
			return r.summary(c)&bit != 0 // None was noted, so the change cannot have affected it.
		}
	}
	return visibleLeaves(old, had(selected), had(readable))
}

// outcome is shared by the readers who had the same of a document, and are to have the same.
type outcome struct {
	Exception
	// same says that their exception, if any, stays as it is.
	same bool
}

// replan returns a document's new entry, or nil if the old one stays.
func (p *plan) replan(id string) *Document {
	doc := cmp.Or(p.Document(id), &Document{ID: id})
	old := cmp.Or(p.old[id], doc)
	next := *doc
	next.Leaves, next.Exceptions = slices.Clone(doc.Leaves), old.Exceptions
	seq, written := p.seq+1, !old.HasRevs(doc.Leaves)
	if next.Seq = old.Seq; written {
		next.Seq = seq
	} else {
		next.Author = old.Author
	}

	type situation struct {
		exception     *Exception
		before, after int
		known         bool
	}
	shared := map[situation]*outcome{}
	var outcomes []*outcome
	moved := map[int32]bool{}
	for _, r := range p.readersOf(old, doc) {
		if r == nil {
			continue
		}
		s := sight{id: id, before: p.sawBefore(r, old), after: r.visibleLeaves(doc), source: doc.Leaves, onDevice: p.onDevice[id][r]}
		for _, held := range p.deletions[id] {
			if held.Reader == r.Key {
				s.before = append(slices.Clip(s.before), Leaf{Rev: held.History.Rev(), Deleted: true})
			}
		}
		key := situation{old.exceptionOf(r.Number), len(s.before), len(s.after), p.isKnown(r)}
		o := shared[key]
		if sharable := s.onDevice == nil && max(len(old.Leaves), len(doc.Leaves)) <= 2; o == nil || !sharable {
			o = p.outcomeOf(s, key.exception, key.known, written)
			if outcomes = append(outcomes, o); sharable {
				shared[key] = o
			}
		}
		if !o.same {
			o.Readers, moved[r.Number] = append(o.Readers, r.Number), true
		}
	}
	if old == doc && len(moved) == 0 {
		return nil
	}
	if p.numbers == nil && len(next.Exceptions) > 0 {
		p.numbers = p.readerNumbers()
	}
	next.Exceptions = next.withReaders(func(number int32) bool { return p.numbers[number] && !moved[number] }).Exceptions
	for _, o := range outcomes {
		if len(o.Readers) > 0 && (len(o.Branches) > 0 || !written) {
			slices.Sort(o.Readers)
			o.Seq = seq
			next.Exceptions = append(next.Exceptions, o.Exception)
		}
	}
	if written || len(moved) > 0 {
		p.seq = seq
	}
	return &next
}

func (p *plan) outcomeOf(s sight, was *Exception, known, written bool) *outcome {
	if was != nil {
		s.branches = was.Branches
	}
	had := revsOf(s.before)
	given := known && !written && slices.ContainsFunc(s.after, func(leaf Leaf) bool { return !had[leaf.Rev] })
	if p.Lost[s.id] {
		current := revsOf(s.source)
		s.before = slices.DeleteFunc(slices.Clone(s.before), func(leaf Leaf) bool { return !current[leaf.Rev] })
		s.branches = slices.DeleteFunc(slices.Clone(s.branches), func(b Branch) bool { return !b.Deleted && !current[b.Shows] })
	}
	o := &outcome{Exception: Exception{Branches: newBranches(p.signer, s)}}
	if was == nil {
		o.same = len(o.Branches) == 0 && !given
	} else {
		// One that only listed the document again is needless once that is written anew.
		o.same = sameBranches(o.Branches, was.Branches) && !given && (len(o.Branches) > 0 || !written)
	}
	return o
}

func (p *plan) forgetUnwritten() (entries []Entry) {
	for i := 0; p.unwritten > maxUnwritten && len(entries) < maxUnwritten/2 && i < len(p.order); i++ {
		if at := p.order[i]; isUnwritten(at.Document) == 1 && p.old[at.ID] == nil && p.onDevice[at.ID] == nil {
			entries = append(entries, Entry{Document: &Document{ID: at.ID}})
		}
	}
	return entries
}
