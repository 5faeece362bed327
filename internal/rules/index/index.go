// Package index knows, for one database with rules, which leaves each document has and which of them each reader is shown.
// It does no I/O, and is not safe for concurrent use.
//
// It holds no bodies, only the values of the fields that rules name. Documents that agree on those form a
// class, which is judged once for each reader. For a reader it holds only exceptions: the made-up revisions that
// take a document from their devices, give it back, or close a branch that they pushed.
//
// Documents, readers' rights and the rules all change in one order, by entries. [Index.Plan] works out the entries for a
// change, and whoever has stored them calls [Index.Apply]. So every instance that applies the same entries shows the same.
package index

import (
	"cmp"
	"maps"
	"slices"

	eval "couchgate/acl/rules"
	"couchgate/internal/store/leaves"
)

// Index is the state after some entries.
type Index struct {
	signer leaves.Signer
	app    *eval.App
	// Seq is the highest sequence of any document or exception.
	Seq int64

	docs map[string]*node
	// order lists every sequence that a document or one of its exceptions has, ascending, and some that none has any more.
	// Those are dropped when it has grown to pruneAt.
	order   []position
	pruneAt int
	// sorted lists the documents by id. Those from sortedUpTo on have been added since it was sorted.
	sorted     []*node
	sortedUpTo int
	// unwritten counts the documents that have exceptions and no leaves.
	unwritten int

	classes map[string]*class
	// dependents lists, for a document's id, the classes that looked it up when they were judged.
	dependents map[string]map[*class]struct{}
	// unjudged lists the classes that may lack a verdict for some reader, if rules look documents up.
	unjudged map[*class]struct{}
	tally    tally

	readers map[Key]*reader
	// slots has each reader at the place of their verdicts in a class. A free place is nil.
	slots []*reader
	// others holds the latest of each entry that is no document.
	others  map[string]stored
	waiting map[string]*Waiting
	// Failed, if set, hears of each expression that fails while a class is judged.
	Failed func(*eval.Denial)
}

// node is the place of a document, which stays while its entries are replaced.
type node struct {
	*Document
	commit int64
}

type stored struct {
	Entry
	commit int64
}

type position struct {
	seq int64
	*node
}

// New returns an index with no documents, no readers and no rules.
func New(signer leaves.Signer) *Index {
	noRules, _ := eval.Compile(eval.Source{}) // There is nothing in it to be wrong.
	return &Index{
		signer: signer, app: noRules, docs: map[string]*node{}, classes: map[string]*class{},
		dependents: map[string]map[*class]struct{}{}, unjudged: map[*class]struct{}{},
		readers: map[Key]*reader{}, others: map[string]stored{}, waiting: map[string]*Waiting{},
	}
}

// App is the rules under which the documents were last judged.
func (x *Index) App() *eval.App { return x.app }

// Size is about how many records the index holds.
func (x *Index) Size() int { return len(x.order) + len(x.others) + len(x.classes)*(1+len(x.slots)/200) }

// Document returns nil for an unknown id.
func (x *Index) Document(id string) *Document {
	if n := x.docs[id]; n != nil {
		return n.Document
	}
	return nil
}

// EachDocument visits all of them, in no order.
func (x *Index) EachDocument(visit func(*Document) bool) {
	for _, n := range x.docs {
		if !visit(n.Document) {
			return
		}
	}
}

// Counter is the highest number that has been given for a key.
func (x *Index) Counter(key string) int64 {
	if e := x.others[Entry{Counter: &Counter{Key: key}}.key()]; e.Counter != nil {
		return e.Counter.Value
	}
	return 0
}

// Waiting lists the pushes that wait for a document.
func (x *Index) Waiting() []*Waiting { return slices.Collect(maps.Values(x.waiting)) }

// WaitingPush returns a user's waiting push of a document, or nil.
func (x *Index) WaitingPush(reader Key, id string) *Waiting {
	if len(x.waiting) == 0 {
		return nil
	}
	return x.waiting[Entry{Waiting: &Waiting{Key: reader, ID: id}}.key()]
}

// Apply takes in the entries that were stored with a commit. It fails, and changes nothing, if their rules do not compile.
func (x *Index) Apply(commit int64, entries []Entry) error {
	app := x.app
	for _, e := range entries {
		if e.Rules != nil {
			var err error
			if app, err = eval.Compile(*e.Rules); err != nil {
				return err
			}
		}
	}
	x.setApp(app)
	listed, before := len(x.order), x.Seq
	for _, e := range entries {
		if e.Document != nil {
			n := x.setDocument(e.Document)
			n.commit = commit
			x.list(n, n.Seq, before)
			for _, exception := range n.Exceptions {
				x.list(n, exception.Seq, before)
			}
			continue
		}
		x.others[e.key()] = stored{e, commit}
		switch {
		case e.Reader != nil:
			x.setReader(e.Reader)
		case e.Waiting != nil && e.isRemoval():
			delete(x.waiting, e.key())
		case e.Waiting != nil:
			x.waiting[e.key()] = e.Waiting
		}
	}
	slices.SortFunc(x.order[listed:], func(a, b position) int { return cmp.Compare(a.seq, b.seq) })
	x.order = x.order[:listed+len(slices.Compact(x.order[listed:]))]
	if len(x.order) > x.pruneAt {
		x.order = slices.DeleteFunc(x.order, func(p position) bool {
			return p.Seq != p.seq && !slices.ContainsFunc(p.Exceptions, func(e Exception) bool { return e.Seq == p.seq })
		})
		x.pruneAt = 2 * len(x.order)
	}
	return nil
}

func (x *Index) list(n *node, seq, listedUpTo int64) {
	if seq > listedUpTo {
		x.order, x.Seq = append(x.order, position{seq, n}), max(x.Seq, seq)
	}
}

// setDocument puts a document in place of the one with its id.
func (x *Index) setDocument(doc *Document) *node {
	n := x.docs[doc.ID]
	if n == nil {
		n = &node{Document: &Document{ID: doc.ID}}
		x.docs[doc.ID], x.sorted = n, append(x.sorted, n)
	}
	old := n.Document
	x.enterClasses(n, doc)
	n.Document = doc
	x.leaveClasses(n, old)
	x.unwritten += isUnwritten(doc) - isUnwritten(old)
	if was, is := old.Winner(), doc.Winner(); was.Deleted != is.Deleted || was.class != is.class || (was.Rev == "") != (is.Rev == "") {
		x.tally.move(was, is)
		x.forgetVerdicts(x.affectedBy(doc.ID))
	}
	return n
}

func isUnwritten(doc *Document) int {
	if len(doc.Leaves) == 0 && len(doc.Exceptions) > 0 {
		return 1
	}
	return 0
}

// Since returns the entries that a later commit than this one set. From 0 it leaves out those that only remove something.
func (x *Index) Since(commit int64) (entries []Entry) {
	add := func(e Entry, setBy int64) {
		if setBy > commit && (commit > 0 || !e.isRemoval()) {
			entries = append(entries, e)
		}
	}
	for _, e := range x.others {
		add(e.Entry, e.commit)
	}
	// A key's new reader must come after the end of its old one.
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.readerNumber(), b.readerNumber()) })
	current := x.readerNumbers()
	for _, n := range x.docs {
		if n.commit > commit {
			add(Entry{Document: n.withReaders(func(number int32) bool { return current[number] })}, n.commit)
		}
	}
	return entries
}

// ForgetRemovals frees the entries up to a commit that only remove something. Since must then be given 0, or no earlier commit.
func (x *Index) ForgetRemovals(upTo int64) {
	isRemoved := func(n *node) bool { return n.commit <= upTo && Entry{Document: n.Document}.isRemoval() }
	maps.DeleteFunc(x.others, func(_ string, e stored) bool { return e.commit <= upTo && e.isRemoval() })
	maps.DeleteFunc(x.docs, func(_ string, n *node) bool { return isRemoved(n) })
	if len(x.docs) < len(x.sorted) {
		x.sorted, x.sortedUpTo = slices.DeleteFunc(x.sorted, isRemoved), 0
	}
}

func (e Entry) readerNumber() int32 {
	if e.Reader == nil {
		return 0
	}
	return e.Reader.Number
}

// withReaders returns the document with only the exceptions of some readers.
func (d *Document) withReaders(keep func(int32) bool) *Document {
	if len(d.Exceptions) == 0 {
		return d
	}
	kept := *d
	kept.Exceptions = nil
	drop := func(number int32) bool { return !keep(number) }
	for _, e := range d.Exceptions {
		if slices.ContainsFunc(e.Readers, drop) {
			e.Readers = slices.DeleteFunc(slices.Clone(e.Readers), drop)
		}
		if len(e.Readers) > 0 {
			kept.Exceptions = append(kept.Exceptions, e)
		}
	}
	return &kept
}
