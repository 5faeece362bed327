package copies

import (
	"slices"

	"couchgate/internal/store/leaves"
)

// document is what is known of one document when its copy is brought up to date.
type document struct {
	id string
	// source and held are the leaves in the tenant's database and in the copy.
	source, held []leaves.Leaf
	// onDevice lists revisions that one of the user's devices holds, and the copy may lack.
	onDevice []leaves.History
	// readable is the read rule's verdict on the source's winner.
	readable bool
	// hidden lists the live leaves that fail the read rule themselves, whatever the winner.
	hidden []string
}

// write is a revision to store in the copy, with new_edits=false.
type write struct {
	leaves.History
	deleted bool
	// content is the source's leaf whose fields and attachments the revision has. It is nil for a bare deletion.
	content *leaves.Leaf
}

// plan returns what to write so that the copy, and each device that pulls from it, shows the
// source's live leaves with the same winner, or nothing if the user may not read the document.
// It also returns the copy's leaves afterwards. Planning again after the writes gives none.
//
// A database cannot forget a revision, so a plan only adds children. With R a real
// revision, X a refused edit, T a made-up tombstone and S a stand-in for R:
//
//	access lost         R ─ T
//	access regained     R ─ T ─ S
//	the source moves on R ┬ T ─ S ─ T
//	                      └ R2
//	an edit is refused  R ┬ X ─ T
//	                      └ S
func plan(signer leaves.Signer, doc document) (writes []write, after []leaves.Leaf) {
	p := &planner{signer: signer, id: doc.id, tree: doc.held}
	winner := leaves.Winner(doc.source)
	// carried says whether the source's leaves go into the copy.
	carried := doc.readable
	if winner.Deleted {
		// Only a user who has the document needs to hear of its deletion.
		carried = !leaves.Winner(doc.held).Deleted
	}

	var live []*leaves.Leaf
	for i := range doc.source {
		leaf := &doc.source[i]
		if slices.Contains(doc.hidden, leaf.Rev()) {
			continue
		}
		if carried && !leaf.Deleted {
			live = append(live, leaf)
		}
		if carried && !leaves.Contains(p.tree, leaf.Rev()) {
			w := write{History: leaf.History, deleted: leaf.Deleted}
			if !leaf.Deleted || leaf.Rev() == winner.Rev() && doc.readable {
				w.content = leaf
			}
			p.add(w)
		}
	}

	// What a device claims to hold gets a tombstone at once, so its content is never trusted or stored.
	for _, history := range doc.onDevice {
		if !leaves.Contains(p.tree, history.Rev()) {
			p.addTombstone(history)
		}
	}
	shown := map[string]string{}
	for _, leaf := range live {
		shown[leaf.Rev()] = p.liveLeafFor(leaf.Rev())
	}
	for _, leaf := range p.tree {
		wanted := slices.ContainsFunc(live, func(original *leaves.Leaf) bool { return shown[original.Rev()] == leaf.Rev() })
		if !leaf.Deleted && !wanted {
			p.addTombstone(leaf.History)
		}
	}
	p.addStandIns(live, winner.Rev(), shown)
	return p.writes, p.tree
}

type planner struct {
	signer leaves.Signer
	id     string
	// tree is the copy's leaves once the writes so far are stored.
	tree   []leaves.Leaf
	writes []write
}

func (p *planner) add(w write) {
	p.writes = append(p.writes, w)
	p.tree = leaves.Add(p.tree, leaves.Leaf{History: w.History, Deleted: w.deleted})
}

func (p *planner) addTombstone(history leaves.History) {
	p.add(write{History: history.Child(p.signer.Tombstone(p.id, history.Rev())), deleted: true})
}

// liveLeafFor returns the copy's live leaf that has a real revision's content, or "".
func (p *planner) liveLeafFor(original string) (best string) {
	for _, leaf := range p.tree {
		shows := leaf.Rev() == original || p.signer.StandsFor(p.id, leaf.Rev(), original)
		if shows && !leaf.Deleted && leaves.Compare(leaf.Rev(), best) > 0 {
			best = leaf.Rev()
		}
	}
	return best
}

// addStandIns gives a stand-in to each live leaf that the copy does not show. A stand-in has a
// higher generation than its original, so a loser's may need one for the winner that is higher still.
func (p *planner) addStandIns(live []*leaves.Leaf, winner string, shown map[string]string) {
	var bestLoser string
	var winning *leaves.Leaf
	for _, leaf := range live {
		if leaf.Rev() == winner {
			winning = leaf
			continue
		}
		rev := shown[leaf.Rev()]
		if rev == "" {
			rev = p.addStandIn(leaf, "")
		}
		if leaves.Compare(rev, bestLoser) > 0 {
			bestLoser = rev
		}
	}
	if winning != nil && leaves.Compare(shown[winner], bestLoser) <= 0 {
		p.addStandIn(winning, bestLoser)
	}
}

// addStandIn writes a stand-in that wins over the revision toBeat, and returns it.
func (p *planner) addStandIn(original *leaves.Leaf, toBeat string) string {
	history := p.deepestMadeUp(original)
	for first := true; first || leaves.Compare(history.Rev(), toBeat) <= 0; first = false {
		history = history.Child(p.signer.StandIn(p.id, history.Rev(), original.Rev()))
	}
	p.add(write{History: history, content: original})
	return history.Rev()
}

// deepestMadeUp follows made-up revisions down from a real one, as far as any go. A child of the last is
// new to every device, and an edit on top of it descends from the real revision and from no refused one.
func (p *planner) deepestMadeUp(original *leaves.Leaf) leaves.History {
	deepest := original.History
	for _, leaf := range p.tree {
		end := slices.Index(leaf.History, original.Rev())
		start := end
		for start > 0 && p.signer.IsMadeUp(p.id, leaf.History[start-1]) {
			start--
		}
		if start < end && leaves.Compare(leaf.History[start], deepest.Rev()) > 0 {
			deepest = slices.Concat(leaf.History[start:end], original.History)
		}
	}
	return deepest
}
