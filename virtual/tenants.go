package virtual

import (
	"cmp"
	"context"
	"errors"
	"regexp"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

// chosenID is long enough to be random, and has no underscore, so it is never a personal tenant's.
var chosenID = regexp.MustCompile(`^tenant_[a-z0-9-]{16,64}$`)

type tenantTable struct {
	*Options
	// owner is who a new team is for. It is empty for the caller.
	owner ident.UserID
}

func (*tenantTable) name() string { return "__tenants" }

func (t *tenantTable) resolve(ctx context.Context, given string) (string, error) {
	id, err := t.Registry.ResolveTenant(ctx, given)
	return string(id), err
}

func (t *tenantTable) record(ctx context.Context, tenant *registry.Tenant) tenantRecord {
	return tenantRecord{tenant, ident.CallerOf(ctx), t.Options}
}

func (t *tenantTable) replicatedRecords(ctx context.Context) ([]record, error) {
	return t.linked(ctx, tenantRecord.isReplicated)
}

// linked lists the caller's personal tenant, then their teams in the order of joining.
func (t *tenantTable) linked(ctx context.Context, keep func(tenantRecord) bool) ([]record, error) {
	user, err := t.Registry.Profile(ctx, ident.CallerOf(ctx).User)
	if err != nil {
		return nil, err
	}
	list := make([]record, 0, len(user.Links)+1)
	for _, id := range user.LinkedTenants() {
		tenant, err := t.Registry.Tenant(ctx, id)
		if err != nil {
			return nil, err
		}
		if r := t.record(ctx, tenant); tenant != nil && keep(r) {
			list = append(list, r)
		}
	}
	return list, nil
}

func (t *tenantTable) load(ctx context.Context, id string) (record, error) {
	tenant, err := t.Registry.FreshTenant(ctx, ident.TenantID(id))
	if tenant == nil {
		return nil, err
	}
	return t.record(ctx, tenant), nil
}

func (t *tenantTable) read(ctx context.Context, id string, evenDeleted bool) (record, error) {
	return t.allowed(ctx, id, func(r tenantRecord) error {
		if evenDeleted && r.restorable() {
			return nil
		}
		return r.may(acl.ReadTenant)
	})
}

// allowed returns a tenant that passes a check. A refusal is confirmed past the cache, since it would end a PouchDB
// sync.
func (t *tenantTable) allowed(ctx context.Context, id string, check func(tenantRecord) error) (tenantRecord, error) {
	// Asking first keeps the answer from telling a key which tenants exist.
	if key := ident.CallerOf(ctx).Key; key != nil {
		if err := acl.ManageTenantWithKey(key, ident.TenantID(id)); err != nil {
			return tenantRecord{}, err
		}
	}
	tenant, err := t.Registry.Tenant(ctx, ident.TenantID(id))
	if err != nil || tenant != nil && check(t.record(ctx, tenant)) == nil {
		return t.record(ctx, tenant), err
	}
	if tenant, err = t.Registry.FreshTenant(ctx, ident.TenantID(id)); err != nil {
		return tenantRecord{}, err
	}
	if tenant == nil {
		return tenantRecord{}, registry.ErrNoTenant
	}
	return t.record(ctx, tenant), check(t.record(ctx, tenant))
}

func (t *tenantTable) update(ctx context.Context, id string, change func(record) error) (record, error) {
	// Asking first keeps a key from learning which tenants exist, and from making one that has no owner.
	if ident.CallerOf(ctx).Key != nil {
		if _, err := t.read(ctx, id, false); errors.Is(err, registry.ErrNoTenant) {
			return nil, apierr.NotFound("tenant not found; an API key makes one with POST /__tenants")
		} else if err != nil {
			return nil, err
		}
	}
	tenant, err := t.Registry.UpdateTenant(ctx, ident.TenantID(id), func(tenant *registry.Tenant) error {
		return change(t.record(ctx, tenant))
	})
	return t.record(ctx, tenant), err
}

func (*tenantTable) creatable(id string) bool { return chosenID.MatchString(id) }

func (t *tenantTable) create(ctx context.Context, id string, fill func(record) error) (record, bool, error) {
	team := ident.TenantID(id)
	if id == "" {
		team = registry.NewTenantID()
	} else if !t.creatable(id) {
		return nil, false, apierr.BadRequest(`field "_id" of a new tenant must be "tenant_" and 16 to 64 of a-z, 0-9 and -`)
	}
	tenant, created, err := t.Registry.CreateTeam(ctx, team, cmp.Or(t.owner, ident.CallerOf(ctx).User), func(tenant *registry.Tenant) error {
		tenant.Application = t.Application
		if err := fill(t.record(ctx, tenant)); err != nil {
			return err
		}
		return registry.CheckName("name", tenant.Name)
	})
	return t.record(ctx, tenant), created, err
}

func (t *tenantTable) list(c echo.Context) error {
	if key := ident.CallerOf(c.Request().Context()).Key; key != nil {
		return t.listForKey(c, key)
	}
	q := query{c: c}
	evenDeleted := q.flag("include_deleted")
	if q.err != nil {
		return q.err
	}
	tenants, err := t.linked(c.Request().Context(), func(r tenantRecord) bool {
		return r.isReplicated() || evenDeleted && r.Owner == r.caller.User && r.restorable()
	})
	if err != nil {
		return err
	}
	documents := make([][]byte, len(tenants))
	for i, tenant := range tenants {
		documents[i] = tenant.(tenantRecord).DocumentJSON()
	}
	return replyArray(c, documents)
}

func (t *tenantTable) post(c echo.Context) error {
	db := database{t.Options, t}
	doc, err := db.readDocument(c)
	if err != nil {
		return err
	}
	ctx := c.Request().Context()
	if caller := ident.CallerOf(ctx); caller.Key != nil || caller.Admin && doc.fields["userId"] != nil {
		if db.table, err = t.forOwner(ctx, caller.Key, doc); err != nil {
			return err
		}
	}
	created, err := db.create(ctx, doc)
	return replyWritten(c, created, err)
}

func (t *tenantTable) restore(c echo.Context, found allowedTenant) error {
	ctx := c.Request().Context()
	// A restored tenant counts toward its owner's limit again, which the link checks.
	tenant, err := found.updateAndLink(ctx, found.Owner, func(tenant tenantRecord) error {
		if tenant.Purged {
			return errPurged
		}
		tenant.Restore()
		return nil
	})
	return replyWritten(c, tenant, err)
}

// allowedTenant is a tenant on which the caller may take an action.
type allowedTenant struct {
	tenantRecord
	action acl.TenantAction
}

// readFor returns the tenant in the path, if the caller may take the action on it.
func (t *tenantTable) readFor(c echo.Context, action acl.TenantAction) (allowedTenant, error) {
	id, err := resolvedParam(c, "id", t)
	if err != nil {
		return allowedTenant{}, err
	}
	found, err := t.allowed(c.Request().Context(), id, func(r tenantRecord) error { return r.may(action) })
	return allowedTenant{found, action}, err
}

// to runs a handler with the tenant that readFor gives.
func (t *tenantTable) to(action acl.TenantAction, handler func(echo.Context, allowedTenant) error) echo.HandlerFunc {
	return func(c echo.Context) error {
		found, err := t.readFor(c, action)
		if err != nil {
			return err
		}
		return handler(c, found)
	}
}

// update applies a change, and checks the permission again on the very revision that is being written.
func (a allowedTenant) update(ctx context.Context, change func(tenantRecord) error) (tenantRecord, error) {
	tenant, err := a.options.Registry.UpdateTenant(ctx, a.ID, a.checked(change))
	return tenantRecord{tenant, a.caller, a.options}, err
}

// updateAndLink is update for a change that may make a user a member, or the owner.
func (a allowedTenant) updateAndLink(ctx context.Context, who ident.UserID, change func(tenantRecord) error) (tenantRecord, error) {
	tenant, err := a.options.Registry.UpdateTenantAndLink(ctx, a.ID, who, a.checked(change))
	return tenantRecord{tenant, a.caller, a.options}, err
}

func (a allowedTenant) checked(change func(tenantRecord) error) func(*registry.Tenant) error {
	return func(tenant *registry.Tenant) error {
		r := tenantRecord{tenant, a.caller, a.options}
		if err := r.may(a.action); err != nil {
			return err
		}
		return change(r)
	}
}
