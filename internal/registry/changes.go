package registry

import (
	"context"
	"errors"
	"slices"

	"couchgate/internal/ident"
)

// departuresKept bounds Tenant.Departures. It has to span only the time that the event log may lag behind.
const departuresKept = 200

// Departure is a membership that has ended. The event log compares states of a tenant, and would
// otherwise miss a member who both joined and left between two of its reads.
type Departure struct {
	User  ident.UserID `json:"user"`
	Role  ident.Role   `json:"role"`
	Grant string       `json:"grant"`
}

func (t *Tenant) noteDeparture(departure Departure) {
	if !slices.ContainsFunc(t.Departures, func(d Departure) bool { return d.Grant == departure.Grant }) {
		t.Departures = append(t.Departures[max(0, len(t.Departures)+1-departuresKept):], departure)
	}
}

// Version changes whenever a field of the record does, or it is deleted or restored. It never returns to
// an earlier value. Changes of membership do not count.
func (e *Entity) Version() string { return digest(string(encode([]any{e.Stamps, e.Lifecycle}))) }

// MemberVersion changes whenever the member's role or groups do.
func (t *Tenant) MemberVersion(m *Member) string {
	var ownerSince int64
	if m.User == t.Owner {
		ownerSince = t.Stamps["owner"] + 1
	}
	return digest(string(encode([]any{m.Role, m.RoleAt, m.Groups, m.GroupRemovals, ownerSince})))[:16]
}

// Changed is one page of the users and tenants that have changed.
type Changed struct {
	Users   []*User
	Tenants []*Tenant
	// Next is the position after the page, and More says that there may be another.
	Next string
	More bool
}

// ChangedSince reads the registry's changes from a position, of which "0" is the first.
func (r *Registry) ChangedSince(ctx context.Context, since string) (page Changed, err error) {
	var ids []string
	if ids, page.Next, page.More, err = r.db.ChangedSince(ctx, since); err != nil {
		return page, err
	}
	err = r.users.EachOf(ctx, ids, func(u *User) error {
		if u.AliasOf == "" {
			page.Users = append(page.Users, u)
		}
		return nil
	})
	if err != nil {
		return page, err
	}
	err = r.tenants.EachOf(ctx, ids, func(t *Tenant) error { page.Tenants = append(page.Tenants, t); return nil })
	return page, err
}

// EachTenant visits every tenant, deleted or not, in the order of their ids. It holds one page of them at a time.
func (r *Registry) EachTenant(ctx context.Context, visit func(*Tenant) error) error {
	return r.tenants.Each(ctx, "", visit)
}

// TenantsAfter is EachTenant for those in a scope whose ids come after one. It ends when visit returns false.
func (r *Registry) TenantsAfter(ctx context.Context, scope ident.KeyScope, after ident.TenantID, visit func(*Tenant) bool) (err error) {
	errEnough := errors.New("enough")
	each := func(t *Tenant) error {
		if t.ID > after && !visit(t) {
			return errEnough
		}
		return nil
	}
	if len(scope.Tenants) == 0 {
		err = r.tenants.EachFrom(ctx, "", string(after), each)
	} else {
		var ids []string
		for _, id := range slices.Compact(slices.Sorted(slices.Values(scope.Tenants))) {
			ids = append(ids, r.tenants.DocID(string(id)))
		}
		err = r.tenants.EachExisting(ctx, ids, each)
	}
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}
