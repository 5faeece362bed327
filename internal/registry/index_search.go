package registry

import (
	"context"
	"slices"
	"strings"

	"couchgate/internal/ident"
)

// The texts of an entry are in lower case.
type userEntry struct {
	id, alias, name, email, username string
	roles                            []ident.ServerRole
	deleted, suspended, erased       bool
	// folded is the name, email and username without their accents, or empty if they have none.
	folded string
}

type tenantEntry struct {
	id, name, folded, owner   string
	personal, deleted, purged bool
}

func userEntryOf(u *User) userEntry {
	return userEntry{
		id: strings.ToLower(string(u.ID)), alias: strings.ToLower(string(u.SignIn.Alias)),
		name: strings.ToLower(u.Name), email: NormalEmail(u.Email.Address), username: strings.ToLower(u.BackOffice.Username),
		folded: foldIfAccented(u.Name + "\n" + u.Email.Address + "\n" + u.BackOffice.Username),
		roles:  u.Roles, deleted: u.Deleted(), suspended: u.Suspended(), erased: u.Erased(),
	}
}

func tenantEntryOf(t *Tenant) tenantEntry {
	return tenantEntry{
		id: strings.ToLower(string(t.ID)), name: strings.ToLower(t.Name), owner: strings.ToLower(string(t.Owner)),
		folded: foldIfAccented(t.Name), personal: t.Personal, deleted: t.Deleted(), purged: t.Purged,
	}
}

// UserFilter picks users. Case does not matter, and a zero field picks everyone.
type UserFilter struct {
	// Search is any part of the name, email, username or id, with or without accents, and Name any part of the name.
	Search, Name       string
	Username, Email    string
	Role               ident.ServerRole
	Deleted, Suspended *bool
}

// TenantFilter picks tenants, as UserFilter does users. Purged tenants are never picked.
type TenantFilter struct {
	// Search is any part of the name, the id or the owner's id.
	Search            string
	Personal, Deleted *bool
}

func allows(wanted *bool, value bool) bool { return wanted == nil || *wanted == value }

func anyContains(part string, texts ...string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(text, part) })
}

// Users returns one page of the users who match, and how many match in all.
func (x *Index) Users(ctx context.Context, filter UserFilter, page Page) (users []*User, total int, err error) {
	if err := x.catchUp(ctx); err != nil {
		return nil, 0, err
	}
	search, name := strings.ToLower(filter.Search), strings.ToLower(filter.Name)
	folded := foldAccents(search)
	username, email := strings.ToLower(filter.Username), NormalEmail(filter.Email)
	x.mu.RLock()
	ids, total := x.users.page(page, func(e *userEntry) bool {
		return !e.erased && allows(filter.Deleted, e.deleted) && allows(filter.Suspended, e.suspended) &&
			(filter.Username == "" || e.username == username) &&
			(filter.Email == "" || e.email == email && email != "") &&
			(filter.Role == "" || slices.Contains(e.roles, filter.Role)) &&
			strings.Contains(e.name, name) &&
			(anyContains(folded, e.name, e.email, e.username, e.folded) || anyContains(search, e.id, e.alias))
	})
	x.mu.RUnlock()
	users, err = x.registry.users.GetAll(ctx, ids)
	return withoutNil(users), total, err
}

// Tenants returns one page of the tenants that match, and how many match in all.
func (x *Index) Tenants(ctx context.Context, filter TenantFilter, page Page) (tenants []*Tenant, total int, err error) {
	if err := x.catchUp(ctx); err != nil {
		return nil, 0, err
	}
	search, folded := strings.ToLower(filter.Search), foldAccents(filter.Search)
	x.mu.RLock()
	ids, total := x.tenants.page(page, func(e *tenantEntry) bool {
		return !e.purged && allows(filter.Deleted, e.deleted) && allows(filter.Personal, e.personal) &&
			(anyContains(folded, e.name, e.folded) || anyContains(search, e.id, e.owner))
	})
	x.mu.RUnlock()
	tenants, err = x.registry.tenants.GetAll(ctx, ids)
	return withoutNil(tenants), total, err
}

// Named returns the ids of the users and tenants that have a text in their name, or a user in their address or username.
func (x *Index) Named(ctx context.Context, text string) (map[string]bool, error) {
	if err := x.catchUp(ctx); err != nil {
		return nil, err
	}
	ids, folded := map[string]bool{}, foldAccents(text)
	x.mu.RLock()
	defer x.mu.RUnlock()
	for _, r := range x.users.rows {
		if e := &r.entry; anyContains(folded, e.name, e.email, e.username, e.folded) {
			ids[r.id] = true
		}
	}
	for _, r := range x.tenants.rows {
		if anyContains(folded, r.entry.name, r.entry.folded) {
			ids[r.id] = true
		}
	}
	return ids, nil
}

func withoutNil[T any](found []*T) []*T {
	return slices.DeleteFunc(found, func(record *T) bool { return record == nil })
}

// Counts says how many records there are. Users, Tenants and Teams leave out the deleted ones.
type Counts struct {
	Users, DeletedUsers, Tenants, Teams, DeletedTenants int
}

// Counts counts the users and tenants.
func (x *Index) Counts(ctx context.Context) (counts Counts, err error) {
	if err := x.catchUp(ctx); err != nil {
		return counts, err
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	for _, r := range x.users.rows {
		switch {
		case r.entry.erased:
		case r.entry.deleted:
			counts.DeletedUsers++
		default:
			counts.Users++
		}
	}
	for _, r := range x.tenants.rows {
		switch e := &r.entry; {
		case e.purged:
		case e.deleted:
			counts.DeletedTenants++
		case e.personal:
			counts.Tenants++
		default:
			counts.Tenants++
			counts.Teams++
		}
	}
	return counts, nil
}
