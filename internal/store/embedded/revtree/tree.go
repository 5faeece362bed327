// Package revtree holds a document's revision history: how branches merge,
// which leaf wins and what is forgotten, all by CouchDB's rules.
package revtree

import (
	"slices"

	"couchgate/internal/protocol/revid"
)

// Rev names a node.
type Rev = revid.Rev

// None is the position of no node.
const None = -1

// scansBeforeIndex is where building a map starts to cost less than searching again.
const scansBeforeIndex = 16

// nodeSize is that of a Node in memory, without its hash.
const nodeSize = 56

// Node is one revision in a tree.
type Node struct {
	Rev
	Deleted bool
	// Body is the storage's key for the content, or 0 if only the name is known.
	Body   int64
	parent int
	inner  bool
}

// IsLeaf reports whether no revision descends from n.
func (n *Node) IsLeaf() bool { return !n.inner }

// Tree is a document's revisions. It may have several roots. The zero value is
// empty. Nodes are named by position, which only Stem and Purge change.
type Tree struct {
	nodes []Node
	index map[Rev]int
	scans int
	// innerNodes counts those that are not leaves.
	innerNodes int
}

// LeafCount is the number of leaves, deleted ones included.
func (t *Tree) LeafCount() int { return len(t.nodes) - t.innerNodes }

// Size is about how much memory the tree takes.
func (t *Tree) Size() int {
	size := nodeSize * len(t.nodes)
	for i := range t.nodes {
		size += len(t.nodes[i].Hash)
	}
	return size
}

func (t *Tree) markInner(i int) {
	if !t.nodes[i].inner {
		t.nodes[i].inner = true
		t.innerNodes++
	}
}

// WouldBranch reports whether merging a history would add a leaf, and not just lengthen a branch.
func (t *Tree) WouldBranch(path []Rev) bool {
	for age, rev := range path {
		if i := t.Find(rev); i != None {
			return age > 0 && t.nodes[i].inner
		}
	}
	return true
}

// Len is the number of revisions.
func (t *Tree) Len() int { return len(t.nodes) }

// At returns the node at a position. The pointer is good until the tree changes.
func (t *Tree) At(i int) *Node { return &t.nodes[i] }

// Parent returns the position of a node's parent, or None.
func (t *Tree) Parent(i int) int { return t.nodes[i].parent }

// Find returns the position of a revision, or None.
func (t *Tree) Find(rev Rev) int {
	if t.scans++; t.index == nil && t.scans > scansBeforeIndex {
		t.index = make(map[Rev]int, len(t.nodes))
		for i := range t.nodes {
			t.index[t.nodes[i].Rev] = i
		}
	}
	if t.index != nil {
		if i, ok := t.index[rev]; ok {
			return i
		}
		return None
	}
	for i := len(t.nodes) - 1; i >= 0; i-- {
		if t.nodes[i].Rev == rev {
			return i
		}
	}
	return None
}

// Merge adds a history, newest first and one generation apart. It returns the
// position of the newest revision, and whether that is new or a leaf gained a child.
func (t *Tree) Merge(path []Rev) (tip int, changed bool) {
	tip, changed = t.findOrAdd(path[0])
	child := tip
	for _, rev := range path[1:] {
		parent := t.nodes[child].parent
		if parent == None {
			var added bool
			parent, added = t.findOrAdd(rev)
			changed = changed || !added
			t.nodes[child].parent = parent
			t.markInner(parent)
		} else if t.nodes[parent].Rev != rev {
			break // A revision has one parent: the history that came first stands.
		}
		child = parent
	}
	return tip, changed
}

func (t *Tree) findOrAdd(rev Rev) (position int, added bool) {
	if i := t.Find(rev); i != None {
		return i, false
	}
	t.nodes = append(t.nodes, Node{Rev: rev, parent: None})
	if t.index != nil {
		t.index[rev] = len(t.nodes) - 1
	}
	return len(t.nodes) - 1, true
}

// rank puts the winner first: a live leaf beats a deleted one, then the higher revision wins.
func (t *Tree) rank(i, j int) int {
	a, b := &t.nodes[i], &t.nodes[j]
	switch {
	case a.Deleted == b.Deleted:
		return revid.Compare(b.Rev, a.Rev)
	case a.Deleted:
		return 1
	}
	return -1
}

// Winner returns the position of the winning leaf, or None in an empty tree.
func (t *Tree) Winner() int {
	winner := None
	for i := range t.nodes {
		if !t.nodes[i].inner && (winner == None || t.rank(i, winner) < 0) {
			winner = i
		}
	}
	return winner
}

// Leaves returns the positions of the leaves, the winner first.
func (t *Tree) Leaves() []int {
	leaves := t.unrankedLeaves()
	slices.SortFunc(leaves, t.rank)
	return leaves
}

// Branched reports whether there is more than one leaf.
func (t *Tree) Branched() bool { return t.LeafCount() > 1 }

func (t *Tree) unrankedLeaves() []int {
	var leaves []int
	for i := range t.nodes {
		if !t.nodes[i].inner {
			leaves = append(leaves, i)
		}
	}
	return leaves
}

// LeavesOf returns the leaves that are, or descend from, any of some nodes, the winner first.
func (t *Tree) LeavesOf(ancestors ...int) []int {
	if len(ancestors) == 1 && !t.nodes[ancestors[0]].inner {
		return ancestors
	}
	// Remembering the answer for each node passed keeps a shared history from being walked for every leaf.
	const unknown, yes, no = 0, 1, 2
	descends := make([]byte, len(t.nodes))
	for _, i := range ancestors {
		descends[i] = yes
	}
	return slices.DeleteFunc(t.Leaves(), func(leaf int) bool {
		end, answer := leaf, byte(no)
		for end != None && descends[end] == unknown {
			end = t.nodes[end].parent
		}
		if end != None {
			answer = descends[end]
		}
		for i := leaf; i != end; i = t.nodes[i].parent {
			descends[i] = answer
		}
		return answer == no
	})
}

// Stem forgets revisions that are limit or more steps from every leaf, and returns their bodies.
func (t *Tree) Stem(limit int) (bodies []int64) {
	if len(t.nodes) <= limit {
		return nil
	}
	return t.keepWithin(t.unrankedLeaves(), limit)
}

// Purge removes leaves, and the ancestors that only they had, and returns their bodies.
func (t *Tree) Purge(leaves map[int]bool) (bodies []int64) {
	rest := slices.DeleteFunc(t.unrankedLeaves(), func(i int) bool { return leaves[i] })
	return t.keepWithin(rest, len(t.nodes))
}

// keepWithin walks up from all the leaves at once, so that each node is seen once.
func (t *Tree) keepWithin(queue []int, limit int) (bodies []int64) {
	depth, leaves := make([]int, len(t.nodes)), len(queue)
	for _, i := range queue {
		depth[i] = 1
	}
	for next := 0; next < len(queue); next++ {
		i := queue[next]
		if parent := t.nodes[i].parent; parent != None && depth[parent] == 0 && depth[i] < limit {
			depth[parent] = depth[i] + 1
			queue = append(queue, parent)
		}
	}
	moved := make([]int, len(t.nodes))
	kept := t.nodes[:0]
	for i, node := range t.nodes {
		moved[i] = None
		if depth[i] > 0 {
			moved[i] = len(kept)
			kept = append(kept, node)
		} else if node.Body != 0 {
			bodies = append(bodies, node.Body)
		}
	}
	for i := range kept {
		if parent := kept[i].parent; parent != None {
			kept[i].parent = moved[parent]
		}
	}
	*t = Tree{nodes: kept, innerNodes: len(kept) - leaves}
	return bodies
}
