package importer

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"couchgate/internal/registry"
	"couchgate/internal/store/transfer"
)

const usersAtOnce = 8

// RunPerUser imports an app that has a database for each user. Source is its database of users, and theirs
// are on the same server. Like Run, it imports what earlier runs have not, and may be killed at any point.
func RunPerUser(ctx context.Context, options Options) (Summary, error) {
	r := newRun(options)
	// The ids are listed first, so that one that is not live afterwards has certainly been deleted.
	var everUsed []string
	err := r.Source.EachPage(ctx, r.BatchSize, func(documents []transfer.Leaves) error {
		everUsed = append(everUsed, transfer.IDs(documents)...)
		return nil
	})
	if err != nil {
		return r.summary, err
	}
	accounts, live, err := r.readAccounts(ctx)
	if err != nil {
		return r.summary, err
	}
	database, err := r.chooseDatabase(ctx, accounts)
	if err != nil {
		return r.summary, err
	}
	if err := r.deleteAccounts(ctx, slices.DeleteFunc(everUsed, func(id string) bool { return live[id] })); err != nil {
		return r.summary, err
	}

	var reporting sync.Mutex
	done, designDocs := 0, map[string]bool{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(usersAtOnce)
	r.Report.CountIn("users")
	for _, a := range accounts {
		group.Go(func() error {
			one := newRun(options)
			one.Source.Name, one.Report = a.databases[database], transfer.NewReport(io.Discard, io.Discard)
			one.finding = func(outcome, id, reason string) {
				reporting.Lock()
				defer reporting.Unlock()
				if !strings.HasPrefix(id, designPrefix) {
					r.finding(outcome, strings.TrimSuffix(a.Username+"/"+id, "/"), reason)
				} else if !designDocs[id] {
					designDocs[id] = true
					r.finding(outcome, id, reason)
				}
			}
			if err := one.importAccount(ctx, a); err != nil {
				return fmt.Errorf("user %q: %w", a.Username, err)
			}
			reporting.Lock()
			defer reporting.Unlock()
			done++
			r.summary.add(one.summary)
			r.Report.Progress(done, len(accounts))
			return nil
		})
	}
	err = group.Wait()
	return r.summary, err
}

func (s *Summary) add(more Summary) {
	*s = Summary{
		s.Users + more.Users, s.NewUsers + more.NewUsers, s.Tenants + more.Tenants, s.NewTenants + more.NewTenants,
		s.Documents + more.Documents, s.Revisions + more.Revisions, s.Databases + more.Databases, s.Unplaced + more.Unplaced,
	}
}

// chooseDatabase returns which of each person's databases is imported, as a key of account.databases, and reports the others.
func (r *run) chooseDatabase(ctx context.Context, accounts []*account) (string, error) {
	kinds, owned := map[string]bool{}, map[string]bool{}
	for _, a := range accounts {
		for kind, name := range a.databases {
			kinds[kind], owned[name] = true, true
		}
	}
	chosen := r.Database
	if names := sortedKeys(kinds); len(names) == 1 {
		chosen = names[0]
	} else if len(names) > 1 && !kinds[chosen] {
		return "", fmt.Errorf("the users have the databases %q: import each with its name as --into", names)
	}
	for _, kind := range sortedKeys(kinds) {
		if kind != chosen {
			r.finding("skipped", kind, "users have a database of this name too; run this again with it as --into")
		}
	}
	if chosen != "" {
		return chosen, nil
	}
	var all []string
	err := transfer.Database{Transport: r.Source.Transport, Name: "_all_dbs"}.Call(ctx, http.MethodGet, "", nil, &all)
	for _, name := range all {
		if strings.HasPrefix(name, userDBPrefix) && !owned[name] {
			r.finding("skipped", name, "no user has this database")
		}
	}
	return chosen, err
}

// deleteAccounts deletes the users whom an earlier run made from these documents. One who was restored here is left so.
func (r *run) deleteAccounts(ctx context.Context, documents []string) error {
	if r.Registry == nil {
		return nil
	}
	for _, id := range documents {
		user, err := r.Registry.FreshUser(ctx, accountID(id))
		if err == nil && user != nil && user.BackOffice.ImportedFrom == r.Source.String() && user.Lifecycle == 0 {
			if r.adjusted(user.CouchName(), "the user is deleted, as in the source"); !r.DryRun {
				_, _, err = r.Registry.UpdateUser(ctx, user.ID, func(u *registry.User) error { u.Delete(); return nil })
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// importAccount is the whole of a run whose Source is one person's database. Its findings about the person have no id.
func (r *run) importAccount(ctx context.Context, a *account) error {
	if usable, err := r.storeAccount(ctx, a); err != nil || !usable {
		return err
	}
	r.summary.Users, r.summary.Tenants = 1, 1
	missing := r.Source.Name == ""
	if !missing {
		err := transfer.Retry(ctx, func() error { return r.Source.Call(ctx, http.MethodGet, "/_revs_limit", nil, &r.revsLimit) })
		if missing = transfer.IsMissing(err); err != nil && !missing {
			return err
		}
	}
	if missing {
		a.changes = append(a.changes, "the user has no database in the source")
	}
	if len(a.changes) > 0 {
		r.adjusted("", strings.Join(a.changes, "; "))
	}
	if missing {
		return nil
	}
	r.owner = a.ID.PersonalTenant()
	r.tenants[r.owner] = ""
	return r.importDocuments(ctx)
}

// storeAccount makes the user and their personal tenant, and reports whether both are this person's and in use.
func (r *run) storeAccount(ctx context.Context, a *account) (usable bool, err error) {
	if r.Registry == nil {
		return true, nil
	}
	tenant, err := r.Registry.FreshTenant(ctx, a.ID.PersonalTenant())
	if err != nil {
		return false, err
	}
	user, err := r.Registry.FreshUserSigningInAs(ctx, a.ID)
	switch {
	case err != nil:
		return false, err
	case user != nil && user.Deleted() && (user.Purged || user.BackOffice.ImportedFrom == a.Source):
		r.finding("skipped", "", "the user has been deleted here")
		return false, nil
	case user == nil && tenant != nil:
		r.unplaced("", fmt.Sprintf("the tenant %q exists here, and is not this user's", tenant.ID))
		return false, nil
	case !r.DryRun:
		var created bool
		if user, created, err = r.Registry.ImportAccount(ctx, a.ImportedAccount); err != nil {
			return false, err
		}
		if created {
			r.summary.NewUsers++
		}
	case user == nil:
		return true, nil
	}
	if user.BackOffice.ImportedFrom != a.Source {
		r.unplaced("", fmt.Sprintf("%q exists here, and was not imported from %s", a.ID, a.Source))
		return false, nil
	}
	if a.Email != "" && user.Email == (registry.Email{}) && user.OwnEmailChanges == 0 {
		a.changes = append(a.changes, "the user cannot log in by their email, which they come without, since another user has it")
	}
	if tenant == nil && !r.DryRun {
		r.summary.NewTenants++
		_, err = r.Registry.CreatePersonalTenant(ctx, user, "My Workspace", r.Database)
	}
	return err == nil, err
}
