package index

import (
	"maps"
	"slices"

	eval "couchgate/acl/rules"
)

// class is the leaves that agree on every field that rules name, and so get the same verdicts.
type class struct {
	values   string
	compiled *eval.Class
	// members counts each document's leaves in the class.
	members map[*node]int
	// verdicts has a place for each reader, or is shorter if the rest are not judged.
	verdicts []verdict
	lookedUp []string
	// live and deleted count the documents whose winner is in the class.
	live, deleted int
}

// verdict is what is known of a class for one reader. Its upper half is how many documents the read rule looked up.
type verdict uint8

const (
	judged verdict = 1 << iota
	readable
	// selectionJudged and selected are about the reader's subset.
	selectionJudged
	selected
	lookupsShift = iota
	// beingJudged is found again only in a circle of lookups. It counts as too many, so all that reach the circle fail.
	beingJudged = judged | (eval.MaxLookups+1)<<lookupsShift
)

// reader is a Reader with what it takes to judge for them.
type reader struct {
	*Reader
	index *Index
	slot  int
	judge *eval.Judge
	// selection is nil unless the reader is a subset.
	selection  *eval.Selection
	everything bool
	// judging is the class that a lookup is made for, or nil.
	judging *class
	// depth counts the judgements under way. tooDeep says that one was not begun, so that only the outermost is right.
	depth   int
	tooDeep bool

	counted counted
	pending pendingCount
}

func (x *Index) setApp(app *eval.App) {
	if app == x.app {
		return
	}
	x.app = app
	clear(x.dependents)
	clear(x.unjudged)
	for _, c := range x.classes {
		c.compiled, c.lookedUp = nil, nil
	}
	x.forgetVerdicts(slices.Collect(maps.Values(x.classes)))
	for _, r := range x.readers {
		r.prepare()
	}
}

func (r *reader) prepare() {
	r.judge, r.selection = r.index.app.For(r.Subject), nil
	if r.everything = r.judge.ReadsEverything(); r.Subset != "" {
		r.selection = r.index.app.SelectStored(r.Choice)
	}
	r.counted, r.pending = counted{}, pendingCount{}
}

func (x *Index) setReader(to *Reader) {
	r := x.readers[to.Key]
	switch {
	case r != nil && r.Number == to.Number && !to.Gone && !r.differsFrom(to):
		r.Reader = to
		return
	case to.Gone && r != nil && r.Number == to.Number:
		delete(x.readers, to.Key)
		x.slots[r.slot] = nil
		return
	case to.Gone:
		return
	case r == nil:
		r = &reader{index: x, slot: slices.Index(x.slots, nil)}
		if r.slot < 0 {
			r.slot, x.slots = len(x.slots), append(x.slots, nil)
		}
		x.readers[to.Key], x.slots[r.slot] = r, r
	}
	r.Reader = to
	r.prepare()
	looksUp := x.app.ReadLooksUp()
	for _, c := range x.classes {
		if r.slot < len(c.verdicts) {
			c.verdicts[r.slot] = 0
		}
		if looksUp {
			x.unjudged[c] = struct{}{}
		}
	}
}

// differsFrom reports whether a reader may be shown something else with the other's rights.
func (r *reader) differsFrom(other *Reader) bool {
	return r.Choice != other.Choice || r.judge.ReadFingerprint() != r.index.app.For(other.Subject).ReadFingerprint()
}

// Readers lists all of them.
func (x *Index) Readers() []*Reader {
	all := make([]*Reader, 0, len(x.readers))
	for _, r := range x.readers {
		all = append(all, r.Reader)
	}
	return all
}

func (x *Index) readerNumbers() map[int32]bool {
	numbers := make(map[int32]bool, len(x.readers))
	for _, r := range x.readers {
		numbers[r.Number] = true
	}
	return numbers
}

func (x *Index) enterClasses(n *node, doc *Document) {
	for i := range doc.Leaves {
		leaf := &doc.Leaves[i]
		if leaf.Values == "" {
			continue
		}
		c := x.classes[leaf.Values]
		if c == nil {
			c = &class{values: leaf.Values, members: map[*node]int{}}
			if x.classes[c.values] = c; x.app.ReadLooksUp() {
				x.unjudged[c] = struct{}{}
			}
		}
		// A document that a plan puts back has its classes already, and others may be reading it.
		if c.members[n]++; leaf.class != c {
			leaf.Values, leaf.class = c.values, c
		}
	}
}

func (x *Index) leaveClasses(n *node, doc *Document) {
	for _, leaf := range doc.Leaves {
		c := leaf.class
		if c == nil {
			continue
		}
		if c.members[n]--; c.members[n] == 0 {
			delete(c.members, n)
		}
		if len(c.members) > 0 {
			continue
		}
		delete(x.classes, c.values)
		delete(x.unjudged, c)
		for _, id := range c.lookedUp {
			if delete(x.dependents[id], c); len(x.dependents[id]) == 0 {
				delete(x.dependents, id)
			}
		}
	}
}

// affectedBy lists the classes whose verdicts may follow from these documents, directly or not.
func (x *Index) affectedBy(ids ...string) (affected []*class) {
	if len(x.dependents) == 0 {
		return nil
	}
	seen := map[*class]bool{}
	add := func(id string) {
		for c := range x.dependents[id] {
			if !seen[c] {
				seen[c], affected = true, append(affected, c)
			}
		}
	}
	for _, id := range ids {
		add(id)
	}
	for i := 0; i < len(affected); i++ {
		for n := range affected[i].members {
			add(n.ID)
		}
	}
	return affected
}

func (x *Index) forgetVerdicts(classes []*class) {
	for _, c := range classes {
		if c.verdicts = nil; x.app.ReadLooksUp() {
			x.unjudged[c] = struct{}{}
		}
	}
	if len(classes) > 0 {
		x.tally.restart()
	}
}

// judgeAll gives every class a verdict for every reader. Only then is it known what depends on each document.
func (x *Index) judgeAll() {
	for c := range x.unjudged {
		for _, r := range x.slots {
			if r != nil {
				r.shows(c)
			}
		}
	}
	x.unjudged = map[*class]struct{}{}
}

func (c *class) verdictOf(r *reader) *verdict {
	if r.slot >= len(c.verdicts) {
		c.verdicts = append(c.verdicts, make([]verdict, len(r.index.slots)-len(c.verdicts))...)
	}
	return &c.verdicts[r.slot]
}

// mayRead is the read rule's verdict on a class. Nil is the class of what has no rules.
func (r *reader) mayRead(c *class) (may bool, lookups int) {
	if c == nil || r.everything {
		return true, 0
	}
	v := c.verdictOf(r)
	if *v&judged == 0 {
		// A chain of documents can be longer than the stack.
		if r.depth > eval.MaxLookups {
			r.tooDeep = true
			return false, eval.MaxLookups + 1
		}
		if c.compiled == nil {
			c.compiled = r.index.app.Class(c.values)
		}
		outer := r.judging
		*v, r.judging = beingJudged, c
		r.depth++
		may, lookups, failed := r.judge.ReadClass(c.compiled, r)
		r.depth--
		if *v, r.judging, r.tooDeep = 0, outer, r.tooDeep && r.depth > 0; r.tooDeep {
			return false, eval.MaxLookups + 1
		}
		if *v = judged | verdict(min(lookups, eval.MaxLookups+1))<<lookupsShift; may {
			*v |= readable
		}
		if failed != nil && r.index.Failed != nil {
			r.index.Failed(failed)
		}
	}
	return *v&readable != 0, int(*v >> lookupsShift)
}

// shows reports whether the reader is shown a document whose winner is in a class.
func (r *reader) shows(c *class) bool {
	if may, _ := r.mayRead(c); !may || c == nil || r.selection == nil {
		return may
	}
	v := c.verdictOf(r)
	if *v&selectionJudged == 0 {
		if r.judging = c; r.judge.Selects(r.selection, c.values, r) {
			*v |= selected
		}
		*v, r.judging = *v|selectionJudged, nil
	}
	return *v&selected != 0
}

// lookUp returns the winner of a document that a rule names, and notes what depends on it.
func (r *reader) lookUp(id string) Leaf {
	if x, c := r.index, r.judging; c != nil {
		if _, noted := x.dependents[id][c]; !noted {
			if x.dependents[id] == nil {
				x.dependents[id] = map[*class]struct{}{}
			}
			x.dependents[id][c], c.lookedUp = struct{}{}, append(c.lookedUp, id)
		}
	}
	return r.index.Document(id).Winner()
}

// Get is for rules. A design document does not exist for them.
func (r *reader) Get(id string) (projected string, exists bool) {
	winner := r.lookUp(id)
	return winner.Values, !winner.Deleted && winner.class != nil
}

// Readable is for rules.
func (r *reader) Readable(id string) (may bool, lookups int) {
	if winner := r.lookUp(id); !winner.Deleted && winner.class != nil {
		return r.mayRead(winner.class)
	}
	return false, 0
}

// Unruled answers the lookups of a caller who may read everything.
func (x *Index) Unruled() eval.Documents { return &reader{index: x, everything: true} }
