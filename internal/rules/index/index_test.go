package index

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	eval "couchgate/acl/rules"
	"couchgate/internal/ident"
	"couchgate/internal/store/leaves"
)

var (
	signer    = leaves.NewSigner([]byte("secret"))
	readRules = []string{
		"doc.owner == user.id || doc.parent != '' && readable(doc.parent)",
		"doc.group in user.groups || doc.owner == user.id || doc.parent != '' && readable(doc.parent)",
	}
	choices = []string{`{"north":{}}`, `{"children":{}}`}
)

func compile(t *testing.T, read string) *eval.App {
	app, err := eval.Compile(eval.Source{
		Read:    []eval.Requirement{{Require: read}},
		Subsets: map[string]string{"north": "doc.group == 'north'", "children": "exists(doc.parent)"},
	})
	require.NoError(t, err)
	return app
}

type version struct {
	rev                  string
	deleted              bool
	owner, group, parent string
}

// world is a source with its readers, two indexes of it, and a judge that remembers nothing.
type world struct {
	*testing.T
	*rand.Rand
	rule int
	app  *eval.App
	// source has each document's leaves, the winner first, and parents the parent of each real revision.
	source  map[string][]version
	parents map[string]string
	readers []*Reader
	devices [][2]*device

	indexes     [2]*Index
	commit, seq int64
	lastReader  int32
}

// device holds revisions by id. Each is a leaf, or nil once it has a child.
type device struct {
	since int64
	docs  map[string]map[string]*Branch
}

func (d *device) add(id string, leaf Branch, history leaves.History) {
	if d.docs[id] == nil {
		d.docs[id] = map[string]*Branch{}
	}
	if _, has := d.docs[id][history[0]]; !has {
		d.docs[id][history[0]] = &leaf
		for _, rev := range history[1:] {
			d.docs[id][rev] = nil
		}
	}
}

func (d *device) live(id string) (live []Branch) {
	for _, leaf := range d.docs[id] {
		if leaf != nil && !leaf.Deleted {
			live = append(live, *leaf)
		}
	}
	slices.SortFunc(live, func(a, b Branch) int { return leaves.Compare(b.Revs[0], a.Revs[0]) })
	return live
}

func pick[T any](w *world, from ...T) T { return from[w.IntN(len(from))] }

func (w *world) someID() string { return fmt.Sprint("doc", w.IntN(8)) }

func (w *world) childOf(rev string) string {
	generation, _ := leaves.Split(rev)
	return leaves.Join(generation+1, fmt.Sprintf("%032x", w.Uint64()))
}

func (w *world) exists(id string) bool { return len(w.source[id]) > 0 && !w.source[id][0].deleted }

func (w *world) mayRead(r *Reader, v version) bool {
	for range eval.MaxLookups + 1 {
		if v.owner == string(r.User) || w.rule == 1 && slices.Contains(r.Subject.Groups, v.group) {
			return true
		} else if !w.exists(v.parent) {
			break
		}
		v = w.source[v.parent][0]
	}
	return false
}

// shouldHold lists the live revisions that a reader's devices are to have, the winner first.
func (w *world) shouldHold(r *Reader, id string) (revs []string) {
	all := w.source[id]
	if !w.exists(id) || !w.mayRead(r, all[0]) || r.Choice == choices[0] && all[0].group != "north" || r.Choice == choices[1] && !w.exists(all[0].parent) {
		return nil
	}
	for _, v := range all {
		if !v.deleted && w.mayRead(r, v) {
			revs = append(revs, v.rev)
		}
	}
	return revs
}

// write edits, deletes or re-creates a leaf, or now and then adds a conflict.
func (w *world) write(id string) {
	all := w.source[id]
	if len(all) == 0 || len(all) < 3 && w.IntN(25) == 0 {
		all = append(all, version{})
	}
	v := &all[w.IntN(len(all))]
	if all[len(all)-1].rev == "" {
		v = &all[len(all)-1]
	}
	if v.deleted = v.rev != "" && !v.deleted && w.IntN(6) == 0; v.rev == "" || !v.deleted && w.IntN(3) > 0 {
		v.owner, v.group, v.parent = pick(w, "ann", "bob", "", ""), pick(w, "north", "south", ""), pick(w, "", w.someID(), w.someID())
	}
	rev := w.childOf(v.rev)
	w.parents[rev], v.rev = v.rev, rev
	slices.SortFunc(all, func(a, b version) int { return WinnerFirst(a.rev, a.deleted, b.rev, b.deleted) })
	w.source[id] = all
}

func (w *world) document(id string) *Document {
	doc := &Document{ID: id}
	for i, v := range w.source[id] {
		leaf := Leaf{Rev: v.rev, Deleted: v.deleted}
		if i == 0 || !v.deleted {
			leaf.Values = w.app.Project(fmt.Sprintf(`{"owner":%q,"group":%q,"parent":%q}`, v.owner, v.group, v.parent))
		}
		doc.Leaves = append(doc.Leaves, leaf)
	}
	return doc
}

// changeReader gives a reader other rights. One who is new gets new devices.
func (w *world) changeReader(i int, isNew bool) (changed []*Reader) {
	r := *w.readers[i]
	if isNew {
		changed = append(changed, &Reader{Key: r.Key, Number: r.Number, Gone: true})
		w.lastReader++
		r.Number, w.devices[i] = w.lastReader, [2]*device{{docs: map[string]map[string]*Branch{}}, {docs: map[string]map[string]*Branch{}}}
	}
	if r.Subject = (eval.Subject{User: r.User, Groups: pick(w, nil, []string{"north"}, []string{"south"})}); r.Subset != "" {
		r.Choice = pick(w, choices...)
	}
	w.readers[i] = &r
	return append(changed, &r)
}

// apply passes entries through JSON, as the journal does.
func (w *world) apply(x *Index, entries []Entry) {
	text, err := json.Marshal(entries)
	require.NoError(w, err)
	var read []Entry
	require.NoError(w, json.Unmarshal(text, &read))
	require.NoError(w, x.Apply(w.commit, read))
}

// store has one index plan a change. The other follows by its entries, by a merged stretch of them, or by loading all.
func (w *world) store(change Change) {
	w.Shuffle(2, func(i, j int) { w.indexes[i], w.indexes[j] = w.indexes[j], w.indexes[i] })
	first := w.indexes[0]
	if w.IntN(5) == 0 {
		first.Plan(Change{App: compile(w.T, readRules[1-w.rule]), Documents: []*Document{{ID: w.someID()}}}, w.seq) // As if overtaken.
	}
	entries, last := first.Plan(change, w.seq)
	w.commit, w.seq = w.commit+1, last
	require.NoError(w, first.Apply(w.commit, entries))
	switch w.IntN(10) {
	case 0:
		w.indexes[1], entries = New(signer), first.Since(0)
		first.ForgetRemovals(w.commit)
	case 1, 2:
		entries = first.Since(max(0, w.commit-1-w.Int64N(5)))
	}
	w.apply(w.indexes[1], entries)
}

func (w *world) step() {
	var change Change
	written := map[string]bool{}
	for range w.IntN(3) {
		id := w.someID()
		w.write(id)
		written[id] = true
	}
	if w.IntN(20) == 0 {
		w.rule = 1 - w.rule
		w.app = compile(w.T, readRules[w.rule])
		change.App = w.app
	}
	for _, id := range slices.Sorted(maps.Keys(w.source)) {
		if written[id] || change.App != nil {
			change.Documents = append(change.Documents, w.document(id))
		}
	}
	if w.IntN(4) == 0 {
		change.Readers = w.changeReader(w.IntN(len(w.readers)), w.IntN(10) == 0)
	}
	// A device edits what it holds, and is refused.
	if i, id := w.IntN(len(w.readers)), w.someID(); w.IntN(3) == 0 {
		d := pick(w, w.devices[i][:]...)
		if live := d.live(id); len(live) > 0 {
			history := live[0].Revs.Child(w.childOf(live[0].Revs[0]))
			d.add(id, Branch{Revs: history, Pushed: true}, history)
			change.OnDevice = []OnDevice{{w.readers[i].Key, id, history}}
		}
	}
	w.store(change)
}

func (w *world) pull(r *Reader, d *device) {
	v, found := pick(w, w.indexes[:]...).View(r.Key)
	require.True(w, found)
	for pending := 1; pending > 0; {
		var rows []Shown
		rows, pending = v.Changes(d.since, false, 3, nil)
		for _, row := range rows {
			d.since = row.Seq
			for _, leaf := range row.Leaves {
				leaf.Revs = slices.Clone(leaf.Revs)
				for parent := w.parents[leaf.Revs[len(leaf.Revs)-1]]; parent != "" && !leaf.Pushed; parent = w.parents[parent] {
					leaf.Revs = append(leaf.Revs, parent)
				}
				d.add(row.ID, leaf, leaf.Revs)
			}
		}
	}
	d.since = w.seq
}

// sync pulls, offers back the live leaves that the reader is not shown, and checks what the device then holds.
func (w *world) sync(r *Reader, d *device) {
	w.pull(r, d)
	ids := slices.Sorted(maps.Keys(w.source))
	var offered []OnDevice
	for _, id := range ids {
		for _, leaf := range d.live(id) {
			if v, _ := w.indexes[0].View(r.Key); leaf.Pushed && !v.Show(id).Has(leaf.Revs[0]) {
				offered = append(offered, OnDevice{r.Key, id, leaf.Revs})
			}
		}
	}
	if offered != nil {
		w.store(Change{OnDevice: offered})
		w.pull(r, d)
	}
	v, _ := pick(w, w.indexes[:]...).View(r.Key)
	var wantIDs []string
	for _, id := range ids {
		var held []string
		for _, leaf := range d.live(id) {
			held = append(held, leaf.Shows)
		}
		want := w.shouldHold(r, id)
		if len(want) > 0 && len(held) > 0 {
			wantIDs = append(wantIDs, id)
			slices.Sort(want[1:])
			slices.Sort(held[1:])
		}
		if !slices.Equal(want, held) {
			w.Fatalf("after commit %d, %v holds %s as %v, and should hold %v\nheld: %v\nshown: %v", w.commit, r.Key, id, held, want, d.live(id), v.Show(id).Leaves)
		}
	}
	live, _ := v.Count()
	require.Equal(w, wantIDs, v.LiveIDs(""))
	require.Len(w, wantIDs, live)
}

func TestDevicesHoldWhatAJudgeWithoutMemoryAllows(t *testing.T) {
	for seed := range uint64(5) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := &world{T: t, Rand: rand.New(rand.NewPCG(seed, 0)), app: compile(t, readRules[0]), indexes: [2]*Index{New(signer), New(signer)}}
			w.source, w.parents = map[string][]version{}, map[string]string{}
			first := Change{App: w.app}
			for i, key := range []Key{{User: "ann"}, {User: "bob"}, {"ann", "phone"}, {"ann", "tablet"}} {
				w.readers, w.devices = append(w.readers, &Reader{Key: key}), append(w.devices, [2]*device{})
				first.Readers = append(first.Readers, w.changeReader(i, true)[1])
			}
			w.store(first)
			for range 300 {
				w.step()
				// Each reader's second device is seldom online.
				i := w.IntN(len(w.readers))
				w.sync(w.readers[i], w.devices[i][w.IntN(10)/9])
			}
		})
	}
}

func TestALongChainOfLookupsNeedsLittleStack(t *testing.T) {
	defer debug.SetMaxStack(debug.SetMaxStack(1 << 20))
	app, x, key := compile(t, readRules[0]), New(signer), Key{User: ident.UserID("ann")}
	entries := []Entry{{Rules: new(app.Source())}, {Reader: &Reader{Key: key, Number: 1, Subject: eval.Subject{User: key.User}}}}
	const length = 2000
	for i := range length {
		values := app.Project(fmt.Sprintf(`{"owner":"","parent":"%d"}`, i+1))
		if i == length-1 {
			values = app.Project(`{"owner":"ann"}`)
		}
		entries = append(entries, Entry{Document: &Document{ID: fmt.Sprint(i), Seq: int64(i + 1), Leaves: []Leaf{{Rev: "1-a", Values: values}}}})
	}
	require.NoError(t, x.Apply(1, entries))
	v, _ := x.View(key)
	rows, _ := v.Changes(0, false, length, nil)
	require.Len(t, rows, eval.MaxLookups+1)
}

func TestOnlyWhatTheSourceHasLostStaysOnDevices(t *testing.T) {
	app, x, key := compile(t, readRules[0]), New(signer), Key{User: "ann"}
	doc := func(id, rev, owner string) *Document {
		return &Document{ID: id, Leaves: []Leaf{{Rev: rev, Values: app.Project(`{"parent":"","owner":"` + owner + `"}`)}}}
	}
	for commit, change := range []Change{
		{App: app, Readers: []*Reader{{Key: key, Number: 1, Subject: eval.Subject{User: "ann"}}}, Documents: []*Document{doc("lost", "2-b", "ann"), doc("moved", "1-a", "ann")}},
		{Documents: []*Document{doc("lost", "1-a", "bob"), doc("moved", "2-b", "bob")}, Lost: map[string]bool{"lost": true}},
	} {
		entries, _ := x.Plan(change, x.Seq)
		require.NoError(t, x.Apply(int64(commit+1), entries))
	}
	v, _ := x.View(key)
	require.Empty(t, v.Show("lost").Leaves)
	require.True(t, v.Show("moved").Has("1-a") && v.Show("moved").Winner().Deleted)
}
