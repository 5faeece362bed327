package importer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/ops/importer/mycouch"
	"couchgate/internal/registry"
	"couchgate/internal/store/transfer"
)

// recordsAtOnce is how many users or tenants go into one write.
const recordsAtOnce = 200

// importUsersAndTenants comes first in every run, so that documents find their tenants.
func (r *run) importUsersAndTenants(ctx context.Context) error {
	directory := &mycouch.Directory{Subs: r.Subs, Unplaced: r.unplaced, Adjusted: r.adjusted}
	if err := r.readUsersDatabase(ctx, directory); err != nil {
		return err
	}
	for _, prefix := range []string{ident.UserPrefix, ident.TenantPrefix} {
		err := r.Source.Each(ctx, "_all_docs", prefix, func(id string, doc json.RawMessage) error {
			if fields := (transfer.Revision{JSON: doc}).Fields(); r.isRecord(id, fields, prefix) {
				directory.Add(id, fields)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	users, tenants := directory.Resolve(r.Database)
	r.records, r.summary.Users, r.summary.Tenants = directory.Has, len(users), len(tenants)
	byID := map[ident.TenantID]*registry.Tenant{}
	for _, t := range tenants {
		r.tenants[t.ID], byID[t.ID] = "", t
	}
	if r.DryRun {
		return nil
	}
	// Users go first. A user's link to a team grants nothing by itself, whereas a team must never list a member who lacks the link.
	for some := range slices.Chunk(users, recordsAtOnce) {
		if err := r.storeUsers(ctx, some, byID); err != nil {
			return err
		}
	}
	for some := range slices.Chunk(tenants, recordsAtOnce) {
		created, refused, err := r.Registry.MirrorTenants(ctx, some)
		if err != nil {
			return err
		}
		r.summary.NewTenants += created
		for _, id := range refused {
			r.tenants[id] = fmt.Sprintf("its tenant %q was not imported", id)
			r.unplaced(string(id), registry.ErrOtherTenant.Error())
		}
	}
	return nil
}

func (r *run) readUsersDatabase(ctx context.Context, directory *mycouch.Directory) error {
	if r.People == nil {
		return nil
	}
	// Other documents are only counted: sessions and sign-in events are too many to list, and an application's document holds secrets.
	others := 0
	err := r.People.Each(ctx, "_all_docs", "", func(id string, doc json.RawMessage) error {
		fields := transfer.Revision{JSON: doc}.Fields()
		switch {
		case isAccount(id, fields) && fields["sub"] == nil:
			r.unplaced(id, "this user logs in by a password, which only --per-user imports")
		case mycouch.IsRecord(fields):
			directory.Add(id, fields)
		case string(fields["type"]) == `"invitation"` && string(fields["status"]) == `"pending"`:
			r.Report.Finding("skipped", id, "invitations are not imported; invite the person again")
		default:
			others++
		}
		return nil
	})
	if err == nil && others > 0 {
		r.Report.Say("Documents of %s that are neither users nor tenants, and are left out: %d.", r.People.Name, others)
	}
	return err
}

// isRecord reports whether a document of the app's database is a user or a tenant. A document that a client
// wrote carries that client's tenant field. It counts only as that very tenant, or a client could forge memberships.
func (r *run) isRecord(id string, fields map[string]json.RawMessage, prefix string) bool {
	if string(fields["type"]) != `"`+strings.TrimSuffix(prefix, "_")+`"` {
		return false
	}
	value, valid := tenantValue(fields[r.TenantField])
	return valid && (value == "" || string(mycouch.TenantID(value)) == id)
}

func (r *run) storeUsers(ctx context.Context, users []*registry.User, tenants map[ident.TenantID]*registry.Tenant) error {
	existing, withoutEmail, err := r.Registry.ImportUsers(ctx, users)
	if err != nil {
		return err
	}
	r.summary.NewUsers += len(users) - len(existing)
	for _, id := range withoutEmail {
		r.adjusted(string(id), "the user comes without their email, which another user has")
	}
	for _, user := range users {
		if slices.Contains(existing, user.ID) {
			if err := r.reconcile(ctx, user, tenants); err != nil {
				return fmt.Errorf("user %q: %w", user.ID, err)
			}
		}
	}
	return nil
}

// reconcile adds the memberships of a user who exists already, from an earlier run or a sign-in. Their profile stays as it is.
func (r *run) reconcile(ctx context.Context, source *registry.User, tenants map[ident.TenantID]*registry.Tenant) error {
	stored, err := r.Registry.FreshUser(ctx, source.ID)
	if err != nil {
		return err
	}
	if stored == nil || stored.Provisioned {
		r.unplaced(string(source.ID), "the id or the sign-in belongs to a user whom the back office made; add that user to the tenants")
		for _, link := range append(source.Links, registry.Link{Tenant: source.PersonalTenant}) {
			t := tenants[link.Tenant]
			if t.Remove(source.ID); t.Owner == source.ID {
				t.Owner, t.Personal = "", false
			}
		}
		return nil
	}
	links := source.Links
	if stored.PersonalTenant != source.PersonalTenant {
		tenants[source.PersonalTenant].Personal = false
		links = append(links, registry.Link{Tenant: source.PersonalTenant})
		r.adjusted(string(source.PersonalTenant), fmt.Sprintf("it becomes a team, since %q has a personal tenant here already", source.ID))
	}
	for _, link := range links {
		if link.Tenant == stored.PersonalTenant {
			tenants[link.Tenant].Personal = len(tenants[link.Tenant].Members) == 1
		} else if !slices.ContainsFunc(stored.Links, func(l registry.Link) bool { return l.Tenant == link.Tenant }) {
			if err := r.Registry.LinkUser(ctx, source.ID, link.Tenant); err != nil && !errors.Is(err, registry.ErrNoUser) {
				return err
			}
		}
	}
	// A user who was deleted or restored here is left so.
	if source.Deleted() && !stored.Deleted() && stored.Lifecycle == 0 {
		_, _, err = r.Registry.UpdateUser(ctx, source.ID, func(u *registry.User) error { u.Delete(); return nil })
	}
	return err
}
