package virtual

import (
	"context"
	"errors"
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/registry/revs"
)

// snapshot is the caller's database at one moment: their view, and the record behind each live entry.
//
// Views are brought up to date when they are read, so a change to a team of a thousand writes none of them.
type snapshot struct {
	*registry.View
	live     map[string]record
	branches map[string][]registry.Branch
}

func newSnapshot(view *registry.View, live map[string]record) *snapshot {
	s := &snapshot{view, live, map[string][]registry.Branch{}}
	for _, branch := range view.Branches {
		s.branches[branch.Doc] = append(s.branches[branch.Doc], branch)
	}
	return s
}

func (db *database) viewID(ctx context.Context) registry.ViewID {
	return registry.ViewID{Table: db.table.name(), User: ident.CallerOf(ctx).User}
}

// freshSnapshot is cachedSnapshot after the cache has caught up, so it is no older than what any instance has told the
// caller.
func (db *database) freshSnapshot(ctx context.Context) (*snapshot, error) {
	if err := db.Registry.CatchUp(ctx); err != nil {
		return nil, err
	}
	return db.cachedSnapshot(ctx)
}

// cachedSnapshot returns the caller's database. It calls the store only if something has changed.
func (db *database) cachedSnapshot(ctx context.Context) (*snapshot, error) {
	live, err := db.replicatedByID(ctx)
	if err != nil {
		return nil, err
	}
	view, err := db.Registry.View(ctx, db.viewID(ctx))
	if err != nil {
		return nil, err
	}
	if len(outdated(view, live)) > 0 {
		return db.updateView(ctx, nil)
	}
	return newSnapshot(view, live), nil
}

func (db *database) replicatedByID(ctx context.Context) (map[string]record, error) {
	list, err := db.table.replicatedRecords(ctx)
	live := make(map[string]record, len(list))
	for _, r := range list {
		live[r.id()] = r
	}
	return live, err
}

// outdated lists the documents on which a view and the live records disagree.
func outdated(view *registry.View, live map[string]record) (ids []string) {
	for id, r := range live {
		if entry := view.Entries[id]; !entry.Live || entry.ServerHistory != r.entity().History.ServerHistory {
			ids = append(ids, id)
		}
	}
	for id, entry := range view.Entries {
		if entry.Live && live[id] == nil {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// updateView stores what has changed in the view. Branches are closed in the same
// write, so that no device gets a closing revision without the live one beside it.
func (db *database) updateView(ctx context.Context, branches []registry.Branch) (*snapshot, error) {
	live, err := db.replicatedByID(ctx)
	if err != nil {
		return nil, err
	}
	view, err := db.Registry.UpdateView(ctx, db.viewID(ctx), func(view *registry.View) error {
		for _, id := range outdated(view, live) {
			// The record is read after the view and past the cache, so it is at least as new as the view's entry for
			// it.
			r, err := db.table.load(ctx, id)
			if err != nil {
				return err
			}
			if err := updateEntry(view, id, r); err != nil {
				return err
			}
			if delete(live, id); view.Entries[id].Live {
				live[id] = r
			}
		}
		for _, branch := range branches {
			view.CloseBranch(branch)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return newSnapshot(view, live), nil
}

func updateEntry(view *registry.View, id string, r record) error {
	entry := view.Entries[id]
	if r == nil || r.entity().History.Salt == entry.ServerHistory.Salt && r.entity().History.Generation < entry.ServerHistory.Generation {
		return apierr.Unavailable("the store", errors.New("a replica is behind the view of "+id))
	}
	next := registry.ViewEntry{Seq: entry.Seq, ServerHistory: r.entity().History.ServerHistory, Live: r.isReplicated()}
	// A document that the user has lost stays at its tombstone, so that its later changes tell them nothing.
	if next != entry && (next.Live || entry.Live) {
		view.Set(id, next)
	}
	return nil
}

// knows reports whether a revision needs no pushing. A refused one does, so that its device gets the reason.
func (s *snapshot) knows(id string, rev revs.Rev) bool {
	return rev.IsClosing() || s.Entries[id].ServerHistory.Has(rev) ||
		slices.ContainsFunc(s.branches[id], func(b registry.Branch) bool { return b.Tip == rev && b.Refusal == "" })
}
