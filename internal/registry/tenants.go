package registry

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

// ErrNoTenant is the 404 for a tenant.
var ErrNoTenant = apierr.NotFound("tenant not found")

// NewTenantID returns an id for a team.
func NewTenantID() ident.TenantID { return ident.TenantID(ident.TenantPrefix + records.NewID()) }

// Tenant returns a tenant, deleted or not, or nil if there is none.
func (r *Registry) Tenant(ctx context.Context, id ident.TenantID) (*Tenant, error) {
	return r.tenants.Get(ctx, string(id))
}

// FreshTenant is Tenant past the cache.
func (r *Registry) FreshTenant(ctx context.Context, id ident.TenantID) (*Tenant, error) {
	return r.tenants.Fresh(ctx, string(id))
}

// ResolveTenant returns the internal id for an id in either form, whether or not the tenant exists.
func (r *Registry) ResolveTenant(ctx context.Context, given string) (ident.TenantID, error) {
	asVirtual := ident.TenantID(ident.TenantPrefix + given)
	if !strings.HasPrefix(given, ident.TenantPrefix) {
		return asVirtual, nil
	}
	// A subject can itself begin with "tenant_", and then so does the virtual id of its personal tenant.
	for _, id := range []ident.TenantID{ident.TenantID(given), asVirtual} {
		if tenant, err := r.Tenant(ctx, id); err != nil || tenant != nil {
			return id, err
		}
	}
	return ident.TenantID(given), nil
}

// RoleOf returns the caller's role in a tenant. It is empty if they have none, if the user is suspended or
// deleted, or if the tenant is deleted. If the token or key has been revoked since the request began, the error is a 401.
// For an organisation that the token does not name, it is a 403.
func (r *Registry) RoleOf(ctx context.Context, caller *ident.Caller, id ident.TenantID) (ident.Role, error) {
	if caller.Key != nil {
		if role, err := roleOfKey(ctx, caller.Key, id, r.apiKeys.Get, r.tenants.Get); !isRefusal(role, err) {
			return role, err
		}
		return roleOfKey(ctx, caller.Key, id, r.apiKeys.Fresh, r.tenants.Fresh)
	}
	if err := acl.OpenOrganization(caller.Token, id); err != nil {
		return "", err
	}
	role, err := r.roleOf(ctx, caller, id, r.users.Get, r.tenants.Get)
	if !isRefusal(role, err) {
		return role, err
	}
	// A refusal ends a PouchDB sync for good, so it is confirmed in the store: the user may just have joined through
	// another instance.
	return r.roleOf(ctx, caller, id, r.users.Fresh, r.tenants.Fresh)
}

func isRefusal(role ident.Role, err error) bool {
	return role == "" && (err == nil || apierr.HasStatus(err, http.StatusUnauthorized))
}

type reader[T any] func(ctx context.Context, key string) (*T, error)

func (r *Registry) roleOf(ctx context.Context, caller *ident.Caller, id ident.TenantID, users reader[User], tenants reader[Tenant]) (ident.Role, error) {
	tenant, err := tenants(ctx, string(id))
	role := tenant.Access(caller.User).Role
	if role == "" && tenant != nil && id.IsOrganization() && tenant.removedAt(caller.User) == 0 && r.isFull(tenant) {
		return "", tooManyMembers(r.options.Limits.Members)
	}
	if err != nil || role == "" {
		return "", err
	}
	if signedIn, err := r.stillSignedIn(ctx, caller, users); !signedIn {
		return "", err
	}
	return role, nil
}

// CreatePersonalTenant stores a user's personal tenant, unless it exists.
func (r *Registry) CreatePersonalTenant(ctx context.Context, user *User, name, application string) (created bool, err error) {
	_, created, err = r.createTenant(ctx, user.PersonalTenant, user.ID, func(t *Tenant) error {
		t.Name, t.Application, t.Personal = name, application, true
		t.Members[0].JoinedAt = user.CreatedAt
		return nil
	})
	return created, err
}

// CreateTeam stores the team that fill describes, unless the id is taken, and returns whichever then has it.
func (r *Registry) CreateTeam(ctx context.Context, id ident.TenantID, owner ident.UserID, fill func(*Tenant) error) (team *Tenant, created bool, err error) {
	// Validating first keeps a team that will be refused from counting toward its owner's limit.
	if err := fill(new(Tenant)); err != nil {
		return nil, false, err
	}
	if err := r.addLink(ctx, owner, Link{Tenant: id, Owning: true}); err != nil {
		return nil, false, err
	}
	return r.createTenant(ctx, id, owner, fill)
}

func (r *Registry) createTenant(ctx context.Context, id ident.TenantID, owner ident.UserID, fill func(*Tenant) error) (*Tenant, bool, error) {
	return r.writeTenant(ctx, id, func(t *Tenant) error {
		if t.Stored() {
			return records.ErrUnchanged
		}
		t.ID = id
		t.SetOwner(owner)
		return fill(t)
	})
}

// UpdateTenant applies change to a tenant, deleted or not, or fails with ErrNoTenant. change may run more than once.
// To add a member or set the owner, use UpdateTenantAndLink.
func (r *Registry) UpdateTenant(ctx context.Context, id ident.TenantID, change func(*Tenant) error) (*Tenant, error) {
	tenant, _, err := r.writeTenant(ctx, id, func(t *Tenant) error {
		if !t.Stored() {
			return ErrNoTenant
		}
		return change(t)
	})
	return tenant, err
}

// UpdateTenantAndLink is UpdateTenant for a change that may make a user a member of the tenant, or its owner. It first
// stores a Link on that user, so that their list of teams can find the tenant.
func (r *Registry) UpdateTenantAndLink(ctx context.Context, id ident.TenantID, who ident.UserID, change func(*Tenant) error) (*Tenant, error) {
	// The change is tried on a copy first, so that one that is refused leaves no link on the user.
	trial, err := r.tenants.Load(ctx, string(id))
	if err != nil {
		return nil, err
	}
	if trial == nil {
		return nil, ErrNoTenant
	}
	before := trial.Access(who).Role
	if err := r.withinMemberLimit(change)(trial); err != nil {
		return nil, err
	}
	if after := trial.Access(who).Role; after != before && (before == "" || after == ident.Owner) {
		if err := r.addLink(ctx, who, Link{Tenant: id, Owning: after == ident.Owner}); err != nil {
			return nil, err
		}
	}
	return r.UpdateTenant(ctx, id, func(t *Tenant) error {
		if before != "" && t.Membership(who).Role == "" {
			return apierr.Conflict("the member was removed meanwhile")
		}
		return r.withinMemberLimit(change)(t)
	})
}

func (r *Registry) withinMemberLimit(change func(*Tenant) error) func(*Tenant) error {
	return func(t *Tenant) error {
		had := len(t.Members)
		if err := change(t); err != nil {
			return err
		}
		if limit := r.options.Limits.Members; len(t.Members) > had && exceeds(len(t.Members), limit) {
			return tooManyMembers(limit)
		}
		return nil
	}
}

func tooManyMembers(limit int) error {
	return apierr.Forbidden("a tenant has at most %d members (--max-members)", limit)
}

func (r *Registry) writeTenant(ctx context.Context, id ident.TenantID, change func(*Tenant) error) (*Tenant, bool, error) {
	var before *Tenant
	tenant, wrote, err := r.tenants.Update(ctx, string(id), func(t *Tenant) error {
		var unchanged []byte
		before, unchanged = deepCopy(t)
		if err := change(t); err != nil {
			return err
		}
		stampChangedFields(&t.Entity, tenantFields(), before, t)
		if t.addRevision(t.Document); bytes.Equal(unchanged, encode(t)) {
			return records.ErrUnchanged
		}
		return nil
	})
	if err != nil || !wrote {
		return tenant, false, err
	}
	changed := changedMembers(before, tenant)
	if tenant.revokes(before, changed) {
		defer delayRevocationReply(time.Now())
	}
	r.reportTenantAccess(before, tenant, changed)
	r.auditTenant(ctx, before, tenant, changed)
	r.refreshMembers(ctx, before, tenant, changed)
	return tenant, true, nil
}

// changedMembers lists the users whose membership differs between two states of a tenant.
func changedMembers(before, after *Tenant) (changed []ident.UserID) {
	earlier := make(map[ident.UserID]Membership, len(before.Members))
	for i := range before.Members {
		earlier[before.Members[i].User] = before.MembershipOf(&before.Members[i])
	}
	for i := range after.Members {
		m := &after.Members[i]
		if !earlier[m.User].equal(after.MembershipOf(m)) {
			changed = append(changed, m.User)
		}
		delete(earlier, m.User)
	}
	for user := range earlier {
		changed = append(changed, user)
	}
	return changed
}

func (r *Registry) auditTenant(ctx context.Context, before, after *Tenant, changed []ident.UserID) {
	record := func(action string, attrs ...any) {
		audit.Record(ctx, r.log, action, append([]any{"tenant", after.ID}, attrs...)...)
	}
	switch action := lifecycleAction(&before.Entity, &after.Entity); {
	case !before.Stored():
		record("tenant_created", "owner", after.Owner)
		return
	case after.Purged:
		record("tenant_purged")
		return
	case action != "":
		record("tenant_" + action)
	}
	// -1 stands for no quota of the tenant's own.
	if quota := after.Quota(-1); quota != before.Quota(-1) && quota < 0 {
		record("tenant_quota_removed")
	} else if quota != before.Quota(-1) {
		record("tenant_quota_set", "max_size", quota)
	}
	for _, user := range changed {
		was, is := before.Membership(user), after.Membership(user)
		switch {
		case is.Role == "":
			record("member_removed", "user", user)
			continue
		case was.Role == "":
			record("member_added", "user", user, "role", is.Role)
		case was.Role != is.Role:
			record("member_role_changed", "user", user, "role", is.Role)
		}
		if !slices.Equal(was.Groups, is.Groups) {
			record("member_groups_changed", "user", user, "groups", is.Groups)
		}
	}
}
