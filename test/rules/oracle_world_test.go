package rules_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
)

// world is the oracle's own account of a database, and of who may read what in it. It shares no code with the server.
type world struct {
	*rand.Rand
	// relations says that only a project names its readers, and that the rest follow their parent.
	relations bool
	ids       []string
	// revisions has each document's, parents first.
	revisions map[string][]*generated
	// lastLive has the fields by which a document is judged: those of its last live winner.
	lastLive map[string]doc
}

// generated is one revision.
type generated struct {
	id      string
	history []string
	fields  doc
}

func (g *generated) rev() string   { return g.history[0] }
func (g *generated) deleted() bool { return g.fields["_deleted"] == true }

// person is what the rules know of a reader.
type person struct {
	id, group string
	owner     bool
	// status, unless it is empty, is what their subset selects.
	status string
}

func newWorld(seed uint64, relations bool) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), relations: relations, revisions: map[string][]*generated{}, lastLive: map[string]doc{}}
	for i := range 8 {
		w.ids = append(w.ids, fmt.Sprint("project", i), fmt.Sprint("issue/", i), fmt.Sprint("Ünote ", i))
	}
	return w
}

func oneOf[T any](w *world, choices ...T) T { return choices[w.IntN(len(choices))] }

// content makes up the fields of a live revision. Its field v names it, also under a made-up revision.
func (w *world) content(id, rev string) doc {
	fields := doc{
		"v": rev, "type": "project", "assignee": oneOf(w, "user_ann", "user_ann", "user_bob", "nobody", "nobody"), "group": oneOf(w, "north", "south", "none"),
		"status": oneOf(w, "open", "open", "closed"), "hours": w.IntN(9), "link": oneOf(w, w.ids...),
		"text": oneOf(w, "plain", "see _attachments", "my_attachments"), "has_attachments": w.IntN(3) == 0,
	}
	if i := slices.Index(w.ids, id); i%3 > 0 {
		// A note's parent is an issue, and an issue's a project. The last two of each may form circles.
		fields["type"], fields["parent"] = "child", w.ids[w.IntN(8)*3+i%3-1]
		if i >= 18 {
			fields["parent"] = oneOf(w, w.ids[19], w.ids[20], w.ids[22], w.ids[23], w.ids[0])
		}
	}
	if fields["has_attachments"] == true {
		file := inline(oneOf(w, "text/plain", "image/png"), "the file of "+rev)
		file["revpos"] = 1
		fields["_attachments"] = doc{"dir/f": file}
	}
	return fields
}

// write makes up one new revision for about half of the documents: creations, edits, conflicts, deletions and creations on top of those.
func (w *world) write() (written []doc) {
	for _, id := range w.ids {
		if w.IntN(2) == 0 {
			continue
		}
		var parent []string
		all, deletes := w.leaves(id), false
		switch kind := w.IntN(8); {
		case len(all) == 0:
		case kind < 2:
			parent = all[0].history[1:]
		case kind < 5:
			leaf := oneOf(w, all...)
			parent, deletes = leaf.history, !leaf.deleted()
		default:
			parent = all[0].history
		}
		rev := fmt.Sprintf("%d-%016x%016x", len(parent)+1, w.Uint64(), w.Uint64())
		next := &generated{id, append([]string{rev}, parent...), w.content(id, rev)}
		if deletes {
			delete(next.fields, "_attachments")
			next.fields = oneOf(w, doc{}, next.fields)
			next.fields["_deleted"] = true
		}
		w.revisions[id], written = append(w.revisions[id], next), append(written, revision(id, next.fields, next.history...))
		if winner := w.leaves(id)[0]; !winner.deleted() {
			w.lastLive[id] = winner.fields
		}
	}
	return written
}

// leaves has the winner first.
func (w *world) leaves(id string) []*generated {
	all := slices.DeleteFunc(slices.Clone(w.revisions[id]), func(g *generated) bool {
		return slices.ContainsFunc(w.revisions[id], func(other *generated) bool { return slices.Contains(other.history[1:], g.rev()) })
	})
	rank := func(g *generated) string { return fmt.Sprintf("%t %03d %s", !g.deleted(), len(g.history), g.rev()) }
	slices.SortFunc(all, func(a, b *generated) int { return cmp.Compare(rank(b), rank(a)) })
	return all
}

func (w *world) mayRead(p person, fields doc) bool {
	for lookups := 0; w.relations && !p.owner && fields["type"] == "child"; lookups++ {
		parent := w.leaves(fields["parent"].(string))
		if len(parent) == 0 || parent[0].deleted() || lookups == 10 {
			return false
		}
		fields = parent[0].fields
	}
	return p.owner || fields["assignee"] == p.id || fields["group"] == p.group
}

// visible returns the leaves of a document that someone may have, the winner first.
func (w *world) visible(p person, id string) []*generated {
	if last := w.lastLive[id]; last == nil || !w.mayRead(p, last) || p.status != "" && last["status"] != p.status {
		return nil
	}
	return slices.DeleteFunc(w.leaves(id), func(g *generated) bool { return !g.deleted() && !w.mayRead(p, g.fields) })
}

// readable returns those leaves, and the ancestors of theirs that pass the rule, parents first. A deletion that does not pass loses its fields.
func (w *world) readable(p person, id string) (docs []doc) {
	visible := w.visible(p, id)
	for _, g := range w.revisions[id] {
		switch {
		case !slices.ContainsFunc(visible, func(leaf *generated) bool { return slices.Contains(leaf.history, g.rev()) }):
		case w.mayRead(p, g.fields):
			docs = append(docs, revision(id, g.fields, g.history...))
		case g.deleted():
			docs = append(docs, revision(id, doc{"_deleted": true}, g.history...))
		}
	}
	return docs
}
