// Package importer splits a database that tenants share into a database for
// each of them, and brings their users and teams into the registry. It also
// moves in an app that has a database for each user.
package importer

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"couchgate/internal/ident"
	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// Options says what to import, and where to.
type Options struct {
	Source transfer.Source
	// People is a further database of users and tenants, or nil. Its documents win over the source's.
	People *transfer.Source
	// Subs lists subjects. They identify the users whom the source names only by the hash of their subject.
	Subs        []string
	TenantField string
	// Database is the name under which each tenant gets its documents.
	Database string
	// CreateTenants makes a tenant without members for each id that has no record.
	CreateTenants bool
	// IntoExistingTeams trusts a team that no import has made to be the tenant of that id.
	IntoExistingTeams bool
	BatchSize         int
	// Iterations is couch-auth's security.iterations: pairs of a time and a number, for hashes that do not state theirs.
	Iterations [][2]int64
	// Rescan reads the source from the start, ignoring the checkpoint of earlier runs.
	Rescan bool
	DryRun bool

	// Store and Registry are nil in a dry run towards a deployment that does not exist yet.
	Store    *couch.Store
	Registry *registry.Registry
	Report   *transfer.Report
}

// Summary counts what one run did, or in a dry run would do.
type Summary struct {
	Users, NewUsers, Tenants, NewTenants int
	// Documents, Revisions and Databases count what was placed.
	Documents, Revisions, Databases int
	// Unplaced counts what could not be imported. It includes what earlier runs left and this one could not import either.
	Unplaced int
}

type run struct {
	Options
	summary Summary
	finding func(outcome, id, reason string)
	// owner is set if the whole source belongs to this one tenant.
	owner ident.TenantID
	// tenants maps each tenant of the source to the reason why it cannot take documents, or to "".
	tenants map[ident.TenantID]string
	// records says which ids of the source were read as users and tenants.
	records func(id string) bool
	// usedTenants has the tenants that this run has placed documents with.
	usedTenants map[ident.TenantID]bool
	// prepared has the upstream names of the databases that are ready for writes.
	prepared sync.Map
	// earlierTenants has the tenants that an earlier run may have placed documents with. It is loaded on first use.
	earlierTenants []ident.TenantID
	revsLimit      int
	resumed        bool
}

func newRun(options Options) *run {
	return &run{Options: options, finding: options.Report.Finding, tenants: map[ident.TenantID]string{}, usedTenants: map[ident.TenantID]bool{}}
}

// Run imports what earlier runs have not. It may be killed at any point.
func Run(ctx context.Context, options Options) (Summary, error) {
	r := newRun(options)
	if err := r.Source.Call(ctx, http.MethodGet, "/_revs_limit", nil, &r.revsLimit); err != nil {
		return r.summary, err
	}
	if err := r.importUsersAndTenants(ctx); err != nil {
		return r.summary, fmt.Errorf("importing users and tenants: %w", err)
	}
	err := r.importDocuments(ctx)
	return r.summary, err
}

func (r *run) unplaced(id, reason string) {
	r.summary.Unplaced++
	r.finding("unplaced", id, reason)
}

func (r *run) adjusted(id, reason string) { r.finding("adjusted", id, reason) }

func (r *run) importDocuments(ctx context.Context) error {
	info, err := r.Source.Info(ctx)
	if err != nil {
		return err
	}
	progress, err := r.openCheckpoint(ctx)
	if err != nil {
		return err
	}
	if r.resumed = progress.Since != ""; r.resumed {
		r.Report.Say("Going on from an earlier run.")
	}
	if err := progress.retryUnplaced(ctx, func(left []transfer.Leaves) ([]transfer.Leaves, error) { return r.retry(ctx, left) }); err != nil {
		return err
	}
	for {
		var page transfer.Page
		err := transfer.Retry(ctx, func() (err error) {
			page, err = r.Source.Changes(ctx, progress.Since, r.BatchSize)
			return err
		})
		if err != nil || len(page.Documents) == 0 {
			return err
		}
		left, err := r.importPage(ctx, page.Documents)
		if err != nil {
			return err
		}
		if err := progress.advance(ctx, page.Since, left); err != nil {
			return err
		}
		r.Report.Progress(max(0, info.Documents()-page.Pending), info.Documents())
	}
}

// retry imports documents that an earlier run could not place. It skips one that has changed since, because the change feed will bring it.
func (r *run) retry(ctx context.Context, left []transfer.Leaves) ([]transfer.Leaves, error) {
	then := transfer.RevsByID(left)
	now, err := r.Source.LeavesOf(ctx, transfer.IDs(left))
	if err != nil {
		return nil, err
	}
	return r.importPage(ctx, slices.DeleteFunc(now, func(doc transfer.Leaves) bool { return !slices.Equal(doc.Revs, then[doc.ID]) }))
}

// importPage places documents, and reports and returns those that it cannot.
func (r *run) importPage(ctx context.Context, documents []transfer.Leaves) (left []transfer.Leaves, err error) {
	var b *batch
	err = transfer.Retry(ctx, func() error {
		b = r.newBatch()
		return b.place(ctx, documents)
	})
	if err != nil {
		return nil, err
	}
	for _, doc := range documents {
		if strings.HasPrefix(doc.ID, designPrefix) {
			r.finding("skipped", doc.ID, "a design document belongs to no tenant; give it to all of them with --design-docs")
		} else if reason, failed := b.faults[doc.ID]; failed {
			r.unplaced(doc.ID, reason)
		} else {
			if tenant, placed := b.placed[doc.ID]; placed {
				r.summary.Documents++
				r.summary.Revisions += len(doc.Revs)
				r.usedTenants[tenant] = true
				r.summary.Databases = len(r.usedTenants)
			}
			continue
		}
		left = append(left, doc)
	}
	return left, nil
}

// prepare creates a tenant's database, once in a run.
func (r *run) prepare(ctx context.Context, tenant ident.TenantID) error {
	const defaultRevsLimit = 1000
	db := r.databaseOf(tenant)
	if _, done := r.prepared.Load(db.Name); done {
		return nil
	}
	if err := r.Store.EnsureDatabase(ctx, tenant, r.Database); err != nil {
		return err
	}
	if r.revsLimit > defaultRevsLimit {
		if err := db.SetRevsLimit(ctx, r.revsLimit); err != nil {
			return err
		}
	}
	r.prepared.Store(db.Name, true)
	return nil
}

func (r *run) databaseOf(tenant ident.TenantID) transfer.Database {
	return transfer.In(r.Store, r.Store.DatabaseName(tenant, r.Database))
}

func sortedKeys[K ~string, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }
