package registry

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
	"couchgate/internal/registry/revs"
)

const (
	branchesKept   = 500
	tombstonesKept = 1000
)

// ViewID names one user's view of one virtual table.
type ViewID struct {
	Table string
	User  ident.UserID
}

func (id ViewID) key() string { return id.Table + ":" + string(id.User) }

// View is the state of one user's database in a virtual table: which documents their devices replicate, and in what
// order they changed. It has nothing to do with a CouchDB view. Each user has a sequence of their own, so it tells
// nothing of other users' activity.
type View struct {
	records.Meta
	Seq     int                  `json:"seq"`
	Entries map[string]ViewEntry `json:"entries"`
	// Branches are the latest revisions that the user's devices pushed, oldest first.
	Branches []Branch `json:"branches,omitempty"`
}

// ViewEntry is the state of one document in a view.
type ViewEntry struct {
	Seq int `json:"seq"`
	// ServerHistory is empty for a document that the user pushed but never had.
	ServerHistory revs.ServerHistory `json:"line,omitzero"`
	// Live is false once the user has lost the document. The head of ServerHistory is then offered as its tombstone.
	Live bool `json:"live,omitempty"`
}

// Branch is a pushed revision. Its content is the base for a later push that descends from it.
type Branch struct {
	Doc     string       `json:"doc"`
	Tip     revs.Rev     `json:"tip"`
	Content revs.Digests `json:"content,omitempty"`
	// Refusal is why the push was denied, for a device that repeats it because the reply was lost.
	Refusal string `json:"refusal,omitempty"`
}

// Set puts a document's state at the end of the sequence.
func (v *View) Set(doc string, entry ViewEntry) {
	if v.Entries == nil {
		v.Entries = map[string]ViewEntry{}
	}
	v.Seq++
	entry.Seq = v.Seq
	v.Entries[doc] = entry
}

// Branch returns the branch with this tip, or nil.
func (v *View) Branch(doc string, tip revs.Rev) *Branch {
	if i := slices.IndexFunc(v.Branches, func(b Branch) bool { return b.Doc == doc && b.Tip == tip }); i >= 0 {
		return &v.Branches[i]
	}
	return nil
}

// CloseBranch adds a pushed branch. The user's devices are then offered a deleted child of its tip, which ends it.
func (v *View) CloseBranch(branch Branch) {
	if v.Branch(branch.Doc, branch.Tip) == nil {
		v.Branches = append(v.Branches, branch)
		v.Set(branch.Doc, v.Entries[branch.Doc])
	}
}

// InOrder lists the documents by sequence.
func (v *View) InOrder() []string {
	return slices.SortedFunc(maps.Keys(v.Entries), func(a, b string) int {
		return cmp.Or(cmp.Compare(v.Entries[a].Seq, v.Entries[b].Seq), cmp.Compare(a, b))
	})
}

// trim forgets the oldest branches and tombstones.
func (v *View) trim() {
	v.Branches = v.Branches[max(0, len(v.Branches)-branchesKept):]
	branched := map[string]bool{}
	for _, branch := range v.Branches {
		branched[branch.Doc] = true
	}
	tombstones := 0
	for _, doc := range slices.Backward(v.InOrder()) {
		entry := v.Entries[doc]
		if entry.Live || branched[doc] {
			continue
		}
		if tombstones++; tombstones > tombstonesKept || entry.ServerHistory.Generation == 0 {
			delete(v.Entries, doc)
		}
	}
}

// mergeViews gives every document a new sequence number, since devices may have followed the sequence of either side.
func mergeViews(winner, loser *View) {
	winner.Seq = max(winner.Seq, loser.Seq)
	for doc, entry := range loser.Entries {
		if own, ok := winner.Entries[doc]; !ok || entry.ServerHistory.Generation > own.ServerHistory.Generation {
			winner.Set(doc, entry)
		}
	}
	for _, branch := range loser.Branches {
		winner.CloseBranch(branch)
	}
	for _, doc := range winner.InOrder() {
		winner.Set(doc, winner.Entries[doc])
	}
}

// View returns a view as last stored.
func (r *Registry) View(ctx context.Context, id ViewID) (*View, error) {
	view, err := r.views.Get(ctx, id.key())
	if view == nil {
		view = new(View)
	}
	return view, err
}

// UpdateView applies change, which may run more than once, to a view.
func (r *Registry) UpdateView(ctx context.Context, id ViewID, change func(*View) error) (*View, error) {
	view, _, err := r.views.Update(ctx, id.key(), func(v *View) error {
		seq := v.Seq
		if err := change(v); err != nil {
			return err
		}
		if v.Seq == seq {
			return records.ErrUnchanged
		}
		v.trim()
		return nil
	})
	return view, err
}

// ViewWatcher signals when a view may have moved on.
type ViewWatcher struct {
	*records.Watcher
	registry *Registry
	id       ViewID
}

// WatchView returns a watcher. Call its Renew before each read of the view.
func (r *Registry) WatchView(id ViewID) *ViewWatcher {
	return &ViewWatcher{r.db.Watch(r.watchedIDs(id.User, nil)...), r, id}
}

// Renew extends the watch to the teams that the user is linked to by now.
func (w *ViewWatcher) Renew(ctx context.Context) error {
	user, err := w.registry.User(ctx, w.id.User)
	if err != nil || user == nil {
		return err
	}
	w.Set(append(w.registry.watchedIDs(user.ID, user.LinkedTenants()), w.registry.views.DocID(w.id.key()))...)
	return nil
}
