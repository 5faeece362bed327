package importer

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/ops/importer/mycouch"
	"couchgate/internal/store/transfer"
)

// ancestorsSearched is how many ancestors of a deletion are looked at.
const ancestorsSearched = 20

// tenantSearch is the search for the tenant of a document whose deletions do not name it.
type tenantSearch struct {
	transfer.Leaves
	named map[ident.TenantID]bool
	// ancestries has the ancestors of each such deletion, the nearest first.
	ancestries [][]string
}

func newTenantSearch(doc transfer.Leaves, named map[ident.TenantID]bool, deletions []transfer.Revision) *tenantSearch {
	t := &tenantSearch{Leaves: doc, named: named}
	for _, deletion := range deletions {
		ancestors := deletion.Ancestors()
		t.ancestries = append(t.ancestries, slices.Clone(ancestors[:min(len(ancestors), ancestorsSearched)]))
	}
	return t
}

// placeDeleted takes the tenant from an earlier revision, from the id, or from where an earlier run put the document.
func (b *batch) placeDeleted(ctx context.Context, searches []*tenantSearch) error {
	if err := b.searchAncestors(ctx, searches); err != nil {
		return err
	}
	var unresolved []*tenantSearch
	for _, t := range searches {
		if len(t.named) == 0 {
			if err := b.searchID(ctx, t); err != nil {
				return err
			}
		}
		if len(t.named) == 0 {
			unresolved = append(unresolved, t)
		}
	}
	if err := b.searchEarlierImports(ctx, unresolved); err != nil {
		return err
	}
	var found []transfer.Leaves
	named := map[string]map[ident.TenantID]bool{}
	for _, t := range searches {
		if len(t.named) == 0 {
			b.faults[t.ID] = "it is deleted, and nothing that is left of it names its tenant"
		} else {
			found, named[t.ID] = append(found, t.Leaves), t.named
		}
	}
	return b.Source.Read(ctx, found, func(doc transfer.Document) error { return b.queueForTenant(ctx, doc, named[doc.ID]) })
}

// searchAncestors goes back along each ancestry, a generation at a time, to the first revision that names a tenant.
func (b *batch) searchAncestors(ctx context.Context, searches []*tenantSearch) error {
	type ancestry struct {
		*tenantSearch
		revs []string
	}
	var open []ancestry
	for _, t := range searches {
		for _, revs := range t.ancestries {
			open = append(open, ancestry{t, revs})
		}
	}
	for {
		if open = slices.DeleteFunc(open, func(l ancestry) bool { return len(l.revs) == 0 }); len(open) == 0 {
			return nil
		}
		asked := make([]transfer.Leaves, len(open))
		for i, l := range open {
			asked[i] = transfer.Leaves{ID: l.ID, Revs: l.revs[:1]}
		}
		next := 0
		err := b.Source.Read(ctx, asked, func(doc transfer.Document) error {
			l := &open[next]
			next, l.revs = next+1, l.revs[1:]
			// A replicator sends only leaves, so an older revision can be there where a newer one is not.
			for _, revision := range doc.Revisions {
				if tenant, _ := b.tenantIn(revision.Fields()); tenant != "" {
					l.named[tenant], l.revs = true, nil
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
}

// searchID takes the tenant from an id of the form "TENANT:..." or "band-info_TENANT", as mycouch does. The tenant must exist.
func (b *batch) searchID(ctx context.Context, t *tenantSearch) error {
	name, named := strings.CutPrefix(t.ID, "band-info_")
	if !named {
		name, _, named = strings.Cut(t.ID, ":")
	}
	if !named || name == "" {
		return nil
	}
	id := mycouch.TenantID(name)
	_, known := b.tenants[id]
	if !known && b.Registry != nil {
		stored, err := b.Registry.Tenant(ctx, id)
		if err != nil {
			return err
		}
		known = stored != nil
	}
	if known {
		t.named[id] = true
	}
	return nil
}

// searchEarlierImports finds the tenant into which an earlier run copied an ancestor of the deletion.
// Without it, a document that was deleted and compacted between two runs would never be deleted here.
func (b *batch) searchEarlierImports(ctx context.Context, unresolved []*tenantSearch) error {
	if len(unresolved) == 0 || b.Registry == nil || (!b.resumed && !b.Rescan && !b.DryRun) {
		return nil
	}
	asked := make([]transfer.Leaves, len(unresolved))
	for i, t := range unresolved {
		revs := slices.Concat(t.ancestries...)
		slices.Sort(revs)
		asked[i] = transfer.Leaves{ID: t.ID, Revs: slices.Compact(revs)}
	}
	withAncestors := slices.DeleteFunc(slices.Clone(asked), func(doc transfer.Leaves) bool { return len(doc.Revs) == 0 })
	if b.earlierTenants == nil {
		var err error
		if b.earlierTenants, err = b.tenantsWithDatabase(ctx); err != nil {
			return err
		}
	}
	for _, tenant := range b.earlierTenants {
		missing, err := b.databaseOf(tenant).Missing(ctx, withAncestors)
		if err != nil {
			return err
		}
		lacking := transfer.RevsByID(missing)
		for i, t := range unresolved {
			if len(lacking[t.ID]) < len(asked[i].Revs) {
				t.named[tenant] = true
			}
		}
	}
	return nil
}

// tenantsWithDatabase lists the tenants that have a database of the import's name.
func (r *run) tenantsWithDatabase(ctx context.Context) ([]ident.TenantID, error) {
	names, err := r.Store.AllDatabases(ctx)
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	tenants := sortedKeys(r.tenants)
	stored := transfer.In(r.Store, r.Store.RegistryName())
	prefix := r.Registry.TenantDocID("")
	err = stored.Each(ctx, "_all_docs", prefix, func(id string, _ json.RawMessage) error {
		tenants = append(tenants, ident.TenantID(strings.TrimPrefix(id, prefix)))
		return nil
	})
	slices.Sort(tenants)
	return slices.DeleteFunc(slices.Compact(tenants), func(tenant ident.TenantID) bool {
		_, found := slices.BinarySearch(names, r.Store.DatabaseName(tenant, r.Database))
		return !found
	}), err
}
