package index

import (
	"cmp"
	"slices"
	"sort"
	"strings"

	eval "couchgate/acl/rules"
	"couchgate/internal/store/leaves"
)

// View is the index as one reader sees it. It is good until the index is next changed.
type View struct{ *reader }

// View returns false if there is no such reader.
func (x *Index) View(key Key) (View, bool) {
	r := x.readers[key]
	return View{r}, r != nil
}

// ReadsEverything reports whether the reader is shown every document, whatever is written.
func (v View) ReadsEverything() bool { return v.everything && v.selection == nil }

// Judge judges with the rights that the index has for the reader. Those are enough for the read rule only.
func (v View) Judge() *eval.Judge { return v.judge }

// MayRead reports whether the read rule lets the user read a leaf of the index, whatever their subset.
func (v View) MayRead(leaf Leaf) bool {
	may, _ := v.mayRead(leaf.class)
	return may
}

// Shown is a document as a reader sees it. It has no leaves if they know nothing of it.
type Shown struct {
	ID string
	// Seq is where it stands in the reader's changes.
	Seq int64
	// Leaves has the winner first.
	Leaves []Branch
	// Source is the document in the index, and Visible those of its leaves that the reader may have.
	Source  *Document
	Visible []Leaf
}

// Winner is deleted, with no revision, if there are no leaves.
func (s Shown) Winner() Branch {
	if len(s.Leaves) == 0 {
		return Branch{Deleted: true}
	}
	return s.Leaves[0]
}

// Has reports whether a revision is among the leaves, or among the ancestors that the index knows of them.
func (s Shown) Has(rev string) bool { return covers(s.Leaves, rev) }

func covers(branches []Branch, rev string) bool {
	return slices.ContainsFunc(branches, func(b Branch) bool { return slices.Contains(b.Revs, rev) })
}

// Show returns a document as the reader sees it.
func (v View) Show(id string) Shown {
	if doc := v.index.Document(id); doc != nil {
		return v.show(doc)
	}
	return Shown{ID: id}
}

// visibleLeaves returns the leaves that pass a test themselves, if the winner passes one.
func visibleLeaves(doc *Document, shows, mayRead func(*class) bool) []Leaf {
	if len(doc.Leaves) == 0 || !shows(doc.Leaves[0].class) {
		return nil
	}
	hidden := func(leaf Leaf) bool { return !mayRead(leaf.class) }
	if slices.ContainsFunc(doc.Leaves[1:], hidden) {
		return slices.DeleteFunc(slices.Clone(doc.Leaves), hidden)
	}
	return doc.Leaves
}

func (r *reader) visibleLeaves(doc *Document) []Leaf {
	return visibleLeaves(doc, r.shows, func(c *class) bool { may, _ := r.mayRead(c); return may })
}

func (v View) show(doc *Document) Shown {
	s := Shown{ID: doc.ID, Seq: v.seqOf(doc), Source: doc, Visible: v.visibleLeaves(doc)}
	var branches []Branch
	if e := doc.exceptionOf(v.Number); e != nil {
		branches = e.Branches
	}
	for _, leaf := range s.Visible {
		if !covers(branches, leaf.Rev) {
			s.Leaves = append(s.Leaves, Branch{Revs: leaves.History{leaf.Rev}, Shows: leaf.Rev, Deleted: leaf.Deleted})
		}
	}
	if len(branches) > 0 {
		s.Leaves = append(s.Leaves, branches...)
		slices.SortFunc(s.Leaves, func(a, b Branch) int { return WinnerFirst(a.Revs[0], a.Deleted, b.Revs[0], b.Deleted) })
	}
	return s
}

// WinnerFirst orders two leaves as CouchDB does.
func WinnerFirst(a string, aDeleted bool, b string, bDeleted bool) int {
	switch {
	case aDeleted == bDeleted:
		return leaves.Compare(b, a)
	case aDeleted:
		return 1
	}
	return -1
}

// seqOf is 0 for a document that the reader knows nothing of.
func (v View) seqOf(doc *Document) (seq int64) {
	if len(doc.Leaves) > 0 && v.shows(doc.Leaves[0].class) {
		seq = doc.Seq
	} else if len(doc.Exceptions) == 0 {
		return 0
	}
	if e := doc.exceptionOf(v.Number); e != nil && (seq > 0 || len(e.Branches) > 0) {
		return max(seq, e.Seq)
	}
	return seq
}

func (x *Index) after(seq int64) int {
	return sort.Search(len(x.order), func(i int) bool { return x.order[i].seq > seq })
}

// Changes returns the next documents after a sequence, or with descending those before it, and how many follow them.
// Unless wanted is nil, it skips the ids that are not.
func (v View) Changes(from int64, descending bool, limit int, wanted func(id string) bool) (rows []Shown, pending int) {
	x := v.index
	i, step := x.after(from), 1
	if descending {
		i, step = x.after(from-1)-1, -1
	}
	// Counting what is left for each page of a long pull would take quadratic time.
	known := !descending && wanted == nil && v.pending.at == [2]int64{x.Seq, from} && from > 0
	for ; 0 <= i && i < len(x.order) && (!known || len(rows) != limit); i += step {
		switch p := x.order[i]; {
		case v.seqOf(p.Document) != p.seq || wanted != nil && !wanted(p.ID):
		case len(rows) < limit:
			rows = append(rows, v.show(p.Document))
		default:
			pending++
		}
	}
	if known {
		pending = max(0, v.pending.count-len(rows))
	}
	if len(rows) > 0 && !descending && wanted == nil {
		v.pending = pendingCount{[2]int64{x.Seq, rows[len(rows)-1].Seq}, pending}
	}
	return rows, pending
}

// pendingCount is how many changes a reader had after a sequence. at holds the index's sequence then, and that one.
type pendingCount struct {
	at    [2]int64
	count int
}

// LiveIDs lists, in the order of their bytes, the live documents that the reader is shown and whose ids have a prefix.
func (v View) LiveIDs(prefix string) (ids []string) {
	x := v.index
	byID := func(a, b *node) int { return cmp.Compare(a.ID, b.ID) }
	if added := x.sorted[x.sortedUpTo:]; len(added) > 8 {
		slices.SortFunc(x.sorted, byID)
	} else {
		for i, n := range added {
			end := x.sortedUpTo + i
			at, _ := slices.BinarySearchFunc(x.sorted[:end], n, byID)
			copy(x.sorted[at+1:end+1], x.sorted[at:end])
			x.sorted[at] = n
		}
	}
	x.sortedUpTo = len(x.sorted)
	for _, n := range x.sorted {
		if winner := n.Winner(); !winner.Deleted && strings.HasPrefix(n.ID, prefix) && v.shows(winner.class) {
			ids = append(ids, n.ID)
		}
	}
	return ids
}

// tally lets readers keep their counts of documents without going through all classes after each write.
type tally struct {
	// unruled counts the documents that have no class.
	unruled class
	// moves lists the changes to the counts since restart number epoch.
	moves []move
	epoch int
}

type move struct {
	class         *class
	live, deleted int
}

// counted is a reader's counts after so many moves of an epoch. The zero value is of no epoch.
type counted struct{ epoch, moves, live, deleted int }

func (t *tally) restart() { t.moves, t.epoch = nil, t.epoch+1 }

func (t *tally) move(from, to Leaf) {
	const mostMoves = 1000
	for sign, leaf := range map[int]Leaf{-1: from, 1: to} {
		m := move{class: leaf.class, live: sign}
		if leaf.Rev == "" {
			continue
		} else if leaf.Deleted {
			m.live, m.deleted = 0, sign
		}
		c := cmp.Or(leaf.class, &t.unruled)
		c.live, c.deleted, t.moves = c.live+m.live, c.deleted+m.deleted, append(t.moves, m)
	}
	if len(t.moves) > mostMoves {
		t.restart()
	}
}

// Count is how many live and deleted documents the reader is shown. Withdrawn ones are in neither.
func (v View) Count() (live, deleted int) {
	t, sum := &v.index.tally, &v.counted
	add := func(m move) {
		if v.shows(m.class) {
			sum.live, sum.deleted = sum.live+m.live, sum.deleted+m.deleted
		}
	}
	// A class that has ended cannot be judged any more.
	ended := func(m move) bool { return m.class != nil && len(m.class.members) == 0 }
	if sum.epoch == t.epoch+1 && !slices.ContainsFunc(t.moves[sum.moves:], ended) {
		for _, m := range t.moves[sum.moves:] {
			add(m)
		}
	} else {
		*sum = counted{epoch: t.epoch + 1, live: t.unruled.live, deleted: t.unruled.deleted}
		for _, c := range v.index.classes {
			add(move{c, c.live, c.deleted})
		}
	}
	sum.moves = len(t.moves)
	return sum.live, sum.deleted
}
