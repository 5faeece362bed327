package index

import (
	"slices"

	"couchgate/internal/store/leaves"
)

const (
	// maxClosed bounds the closed branches that one reader is offered for one document. A device that
	// misses one offers its branch again when it next pulls the document, and has it closed then.
	maxClosed = 8
	// maxChain bounds a chain of made-up revisions, and maxPushedAncestors what is kept of a history that a device named.
	maxChain, maxPushedAncestors = 200, 20
)

// sight is what one reader had of one document before a change, and may have after it.
type sight struct {
	id string
	// before and after are the real leaves that are visible to the reader, the winner first. source is all of them, after.
	before, after, source []Leaf
	branches              []Branch
	// onDevice lists revisions that one of the reader's devices holds.
	onDevice []leaves.History
}

// newBranches returns the made-up leaves that bring each of a reader's devices to the visible live leaves, with the same winner.
//
// A database cannot forget a revision, so they only add children. With R a real revision,
// X one that a device pushed, T a made-up tombstone and S a stand-in for R:
//
//	access lost          R ─ T
//	access regained      R ─ T ─ S
//	the source moves on  R ┬ T ─ S ─ T
//	                       └ R2
//	an edit is refused   R ┬ X ─ T
//	                       └ S
//	an edit is merged    R ┬ X ─ T
//	                       └ R2
func newBranches(signer leaves.Signer, s sight) []Branch {
	p := &planner{sight: s, signer: signer, visible: revsOf(s.after), current: revsOf(s.source), overtaken: map[string]bool{}}
	p.branches = slices.Clone(s.branches)
	// If the reader has every leaf, one of those descends from each earlier leaf, and replaces it on the device.
	hasAll := len(s.after) > 0 && len(s.after) == len(s.source)
	for _, leaf := range s.before {
		switch {
		case hasAll || p.visible[leaf.Rev] || covers(p.branches, leaf.Rev):
		case leaf.Deleted:
			// A device that has not pulled the deletion yet still needs it.
			p.add(Branch{Revs: leaves.History{leaf.Rev}, Deleted: true})
		default:
			p.close(Branch{Revs: leaves.History{leaf.Rev}})
		}
	}
	for _, history := range s.onDevice {
		p.settle(history)
	}
	for _, b := range slices.Clone(p.branches) {
		// A real deletion that the source has gone on from may be the ancestor of a visible leaf, and so cannot stay a leaf.
		outlived := len(b.Revs) == 1 && !b.Pushed && !hasAll && len(s.after) > 0 && !p.current[b.Revs[0]]
		if outlived || !b.Deleted && (!p.visible[b.Shows] || p.overtaken[b.Revs[0]]) {
			p.close(b)
		}
	}
	p.addStandIns()
	return p.pruned(hasAll)
}

type planner struct {
	sight
	signer           leaves.Signer
	visible, current map[string]bool
	// overtaken holds the revisions that have a child on a device.
	overtaken map[string]bool
}

// add makes a branch a leaf, in place of those that it descends from.
func (p *planner) add(added Branch) {
	p.branches = slices.DeleteFunc(p.branches, func(b Branch) bool { return slices.Contains(added.Revs, b.Revs[0]) })
	added.Revs = added.Revs[:min(len(added.Revs), maxChain)]
	p.branches = append(p.branches, added)
}

func (p *planner) close(b Branch) {
	p.add(Branch{Revs: b.Revs.Child(p.signer.Tombstone(p.id, b.Revs[0])), Deleted: true, Pushed: b.Pushed})
}

// settle takes in a revision that a device holds. Unless the reader is shown it, it is closed, so its content is never trusted.
func (p *planner) settle(history leaves.History) {
	rev := history[0]
	if p.visible[rev] || covers(p.branches, rev) {
		return
	}
	madeUp := 0
	for madeUp < len(history)-1 && p.signer.IsMadeUp(p.id, history[madeUp]) {
		madeUp++
	}
	for _, ancestor := range history[1:] {
		p.overtaken[ancestor] = true
	}
	// Of a hidden document some ancestors are kept, in case one is a leaf that the reader is given later.
	kept := madeUp + 1
	if len(p.after) == 0 {
		kept = max(kept, min(len(history), maxPushedAncestors))
	}
	// The edits that led to it are kept too, so that a push of one that arrives late does not take it back.
	for madeUp == 0 && kept < min(len(history)-1, maxPushedAncestors) && !p.current[history[kept]] && !p.signer.IsMadeUp(p.id, history[kept]) {
		kept++
	}
	b := Branch{Revs: slices.Clone(history[:kept]), Pushed: true}
	// The index has forgotten a made-up revision if its reader left and came back, or the store was restored.
	if i := slices.IndexFunc(p.after, func(leaf Leaf) bool { return p.signer.StandsFor(p.id, rev, leaf.Rev) }); i >= 0 && madeUp > 0 {
		b.Shows, b.Pushed = p.after[i].Rev, false
		p.add(b)
	} else if b.Deleted = p.signer.IsTombstone(p.id, rev); b.Deleted {
		p.add(b)
	} else {
		p.close(b)
	}
}

// liveLeafFor returns the leaf that has a real revision's content on the reader's devices, or "". It closes any other that does.
func (p *planner) liveLeafFor(original string) (best string) {
	if !p.overtaken[original] && !covers(p.branches, original) {
		best = original
	}
	for _, b := range p.branches {
		if !b.Deleted && b.Shows == original && leaves.Compare(b.Revs[0], best) > 0 {
			best = b.Revs[0]
		}
	}
	for _, b := range slices.Clone(p.branches) {
		if !b.Deleted && b.Shows == original && b.Revs[0] != best {
			p.close(b)
		}
	}
	return best
}

// addStandIns gives a stand-in to each live leaf that a device may have closed. A stand-in has a
// higher generation than its original, so a loser's may need one for the winner that is higher still.
func (p *planner) addStandIns() {
	if len(p.after) == 0 || p.after[0].Deleted || len(p.branches)+len(p.overtaken) == 0 {
		return
	}
	var bestLoser string
	for _, leaf := range p.after[1:] {
		if leaf.Deleted {
			continue
		}
		rev := p.liveLeafFor(leaf.Rev)
		if rev == "" {
			rev = p.addStandIn(leaf.Rev, "")
		}
		if leaves.Compare(rev, bestLoser) > 0 {
			bestLoser = rev
		}
	}
	if winner := p.after[0].Rev; leaves.Compare(p.liveLeafFor(winner), bestLoser) <= 0 {
		p.addStandIn(winner, bestLoser)
	}
}

// addStandIn adds a stand-in that wins over the revision toBeat, and returns it.
func (p *planner) addStandIn(original, toBeat string) string {
	history := p.deepestMadeUp(original)
	for count := 0; count == 0 || count < maxChain && leaves.Compare(history.Rev(), toBeat) <= 0; count++ {
		history = history.Child(p.signer.StandIn(p.id, history.Rev(), original))
	}
	p.add(Branch{Revs: history, Shows: original})
	return history.Rev()
}

// deepestMadeUp follows made-up revisions down from a real one, as far as any go. A child of the last is
// new to every device, and an edit on top of it descends from the real revision and from no refused one.
func (p *planner) deepestMadeUp(original string) leaves.History {
	deepest := leaves.History{original}
	for _, b := range p.branches {
		// A long chain has lost its real revision, but its stand-ins still name it.
		end := slices.IndexFunc(b.Revs, func(rev string) bool { return rev == original || p.signer.StandsFor(p.id, rev, original) })
		start := end
		for start > 0 && p.signer.IsMadeUp(p.id, b.Revs[start-1]) {
			start--
		}
		if end >= 0 && leaves.Compare(b.Revs[start], deepest.Rev()) > 0 {
			deepest = b.Revs[start:]
		}
	}
	return deepest
}

// pruned leaves out the tombstones that no device needs any more, and past the bound the oldest that devices have pushed.
func (p *planner) pruned(hasAll bool) []Branch {
	isOld := func(b Branch) bool {
		return b.Deleted && !slices.ContainsFunc(b.Revs, func(rev string) bool { return p.current[rev] })
	}
	branches := slices.DeleteFunc(p.branches, func(b Branch) bool {
		return !b.Pushed && (len(b.Revs) == 1 && (hasAll || p.visible[b.Revs[0]]) || hasAll && len(b.Revs) == 2 && isOld(b))
	})
	for _, droppable := range []func(Branch) bool{
		func(b Branch) bool { return b.Pushed && isOld(b) },
		func(b Branch) bool { return b.Deleted && (b.Pushed || len(p.after) > 0 && isOld(b)) },
	} {
		excess := len(branches) - maxClosed - len(p.source)
		branches = slices.DeleteFunc(branches, func(b Branch) bool {
			if excess <= 0 || !droppable(b) {
				return false
			}
			excess--
			return true
		})
	}
	return branches
}

func sameBranches(a, b []Branch) bool {
	return slices.EqualFunc(a, b, func(a, b Branch) bool { return a.Revs[0] == b.Revs[0] })
}
