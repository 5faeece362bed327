package registry

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// ImportUsers stores a batch of users as they are given, Links included. It returns those
// that existed already and are left alone, and those that lose their email to another user.
func (r *Registry) ImportUsers(ctx context.Context, users []*User) (existing, withoutEmail []ident.UserID, err error) {
	if err := r.dropEmailsOfPurged(ctx, users); err != nil {
		return nil, nil, err
	}
	claims := map[string]*emailClaim{}
	for _, u := range users {
		if address := u.reservedEmail(); address != "" && claims[address] == nil {
			claims[address] = &emailClaim{Holder: u.ID}
		}
	}
	// The claims go first: one whose user never arrives binds nobody.
	taken, err := r.emails.CreateAll(ctx, claims)
	if err != nil {
		return nil, nil, err
	}
	for _, address := range taken {
		if claims[address], err = r.emails.Load(ctx, address); err != nil {
			return nil, nil, err
		}
	}
	byID := map[string]*User{}
	for _, u := range users {
		if claim := claims[u.reservedEmail()]; claim != nil && claim.Holder != u.ID {
			u.Email = Email{}
			withoutEmail = append(withoutEmail, u.ID)
		}
		u.fillDefaults()
		if u.ActiveTenant != u.PersonalTenant && !u.BelongsTo(u.ActiveTenant) {
			// Listing it makes the first Profile check it against the tenant's record.
			u.Teams = append(u.Teams, Membership{Tenant: u.ActiveTenant, Role: ident.Member})
		}
		u.addRevision(u.Document)
		byID[string(u.ID)] = u
	}
	taken, err = r.users.CreateAll(ctx, byID)
	for _, id := range taken {
		existing = append(existing, ident.UserID(id))
	}
	withoutEmail = slices.DeleteFunc(withoutEmail, func(id ident.UserID) bool { return slices.Contains(existing, id) })
	return existing, withoutEmail, err
}

// dropEmailsOfPurged keeps a later run of an import from storing a claim on the address of a user who was erased.
func (r *Registry) dropEmailsOfPurged(ctx context.Context, users []*User) error {
	byID := map[string]*User{}
	for _, u := range users {
		if u.reservedEmail() != "" {
			byID[r.users.DocID(string(u.ID))] = u
		}
	}
	return r.users.EachExisting(ctx, slices.Collect(maps.Keys(byID)), func(stored *User) error {
		if stored.Purged {
			byID[stored.DocID].Email = Email{}
		}
		return nil
	})
}

// ImportTenants stores a batch of tenants as they are given, and returns those that existed already and are left alone.
// Add members with SetRole and SetOwner. Each member of a team must have a Link to it, from ImportUsers or LinkUser.
func (r *Registry) ImportTenants(ctx context.Context, tenants []*Tenant) (existing []ident.TenantID, err error) {
	byID := map[string]*Tenant{}
	for _, t := range tenants {
		t.addRevision(t.Document)
		byID[string(t.ID)] = t
	}
	taken, err := r.tenants.CreateAll(ctx, byID)
	for _, id := range taken {
		existing = append(existing, ident.TenantID(id))
	}
	return existing, err
}

// LinkUser points a stored user to a team that lists them.
func (r *Registry) LinkUser(ctx context.Context, user ident.UserID, team ident.TenantID) error {
	return r.addLink(ctx, user, Link{Tenant: team})
}

// ErrOtherTenant says that a tenant's id belongs to one that no import made, and that has another owner.
var ErrOtherTenant = errors.New("another owner's tenant has this id already")

// imported is a tenant as the source of an import last had it.
type imported struct {
	records.Meta
	Name     string                      `json:"name"`
	Metadata Verbatim                    `json:"metadata,omitempty"`
	Deleted  bool                        `json:"deleted,omitempty"`
	Roles    map[ident.UserID]ident.Role `json:"roles"`
}

// WasImported reports whether the source of an import has had this tenant.
func (r *Registry) WasImported(ctx context.Context, id ident.TenantID) (bool, error) {
	last, err := r.importedTenants.Get(ctx, string(id))
	return last != nil, err
}

func importedOf(t *Tenant) *imported {
	state := &imported{Name: t.Name, Metadata: t.Metadata, Deleted: t.Deleted(), Roles: map[ident.UserID]ident.Role{}}
	for i := range t.Members {
		state.Roles[t.Members[i].User] = t.MembershipOf(&t.Members[i]).Role
	}
	return state
}

// MirrorTenants is ImportTenants for a source that is read again and again. A tenant that exists gets what
// has changed in the source since the last time, and keeps all else: a member removed here stays removed.
// It returns how many tenants are new, and those that it refuses with ErrOtherTenant.
func (r *Registry) MirrorTenants(ctx context.Context, tenants []*Tenant) (created int, refused []ident.TenantID, err error) {
	existing, err := r.ImportTenants(ctx, tenants)
	if err != nil {
		return 0, nil, err
	}
	states := map[string]*imported{}
	for _, t := range tenants {
		if !slices.Contains(existing, t.ID) {
			states[string(t.ID)] = importedOf(t)
		} else if err := r.mirrorTenant(ctx, t); errors.Is(err, ErrOtherTenant) {
			refused = append(refused, t.ID)
		} else if err != nil {
			return 0, nil, err
		}
	}
	_, err = r.importedTenants.CreateAll(ctx, states)
	return len(states), refused, err
}

func (r *Registry) mirrorTenant(ctx context.Context, source *Tenant) error {
	last, err := r.importedTenants.Load(ctx, string(source.ID))
	if err != nil {
		return err
	}
	next := importedOf(source)
	if next.DocID = r.importedTenants.DocID(string(source.ID)); last != nil {
		if next.Meta = last.Meta; reflect.DeepEqual(last, next) {
			return nil
		}
	}
	tenant, err := r.UpdateTenant(ctx, source.ID, func(t *Tenant) error {
		switch {
		case t.Purged:
		case last != nil:
			t.applyImportChanges(last, next, source)
		case t.Owner != "" && t.Owner != source.Owner:
			return ErrOtherTenant
		case t.Owner == "":
			t.applyImportChanges(new(imported), next, source)
		}
		return nil
	})
	if err != nil || tenant.Purged {
		return err
	}
	return r.importedTenants.Put(ctx, next)
}

// applyImportChanges applies the difference between two states of the source.
func (t *Tenant) applyImportChanges(last, next *imported, source *Tenant) {
	if last.Name != next.Name {
		t.Name = next.Name
	}
	if last.Metadata != next.Metadata {
		t.Metadata = next.Metadata
	}
	if t.Personal {
		return
	}
	if next.Deleted && !last.Deleted {
		t.Delete()
	} else if last.Deleted && !next.Deleted {
		t.Restore()
	}
	for _, member := range source.Members {
		switch role := next.Roles[member.User]; role {
		case last.Roles[member.User]:
		case ident.Owner:
			t.SetOwner(member.User)
		default:
			t.SetRole(member.User, role)
		}
	}
	for user := range last.Roles {
		if next.Roles[user] == "" && user != t.Owner {
			t.Remove(user)
		}
	}
	// The user may have been unknown the last time, so that their personal tenant came as a team without an owner.
	t.Personal = source.Personal && len(t.Members) == 1 && t.Owner == source.Owner && !t.Deleted()
}

// TenantDocID is the id of a tenant's record in the registry's database.
func (r *Registry) TenantDocID(id ident.TenantID) string { return r.tenants.DocID(string(id)) }
