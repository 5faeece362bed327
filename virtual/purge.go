package virtual

import (
	"context"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

var errPurged = apierr.NotFound("the tenant has been purged")

// A purge marks the record before it erases, so that nothing half-erased can be restored. Repeating a
// purge completes it. One that has begun goes on if its client hangs up, since it can take a while.

func (t *tenantTable) purge(c echo.Context) error {
	ctx := context.WithoutCancel(c.Request().Context())
	found, err := t.readFor(c, acl.PurgeTenant)
	if err != nil {
		return err
	}
	tenant, err := t.Registry.UpdateTenant(ctx, found.ID, func(tenant *registry.Tenant) error {
		if !tenant.Deleted() {
			return apierr.Conflict("only a deleted tenant can be purged: delete it first")
		}
		tenant.Purge()
		return nil
	})
	if err == nil {
		err = t.eraseTenantData(ctx, tenant.ID)
	}
	if err == nil {
		err = t.DiscardErased(ctx)
	}
	return replyWritten(c, t.record(ctx, tenant), err)
}

func (o *Options) eraseTenantData(ctx context.Context, id ident.TenantID) error {
	if err := o.EraseDatabases(ctx, id); err != nil {
		return err
	}
	return o.Registry.ForgetTenant(ctx, id)
}

func (t *userTable) purge(c echo.Context) error {
	ctx := context.WithoutCancel(c.Request().Context())
	given, err := resolvedParam(c, "id", t)
	if err != nil {
		return err
	}
	id, caller := ident.UserID(given), ident.CallerOf(ctx)
	if err := acl.OnUser(caller, acl.PurgeUser, id); err != nil {
		return err
	}
	user, err := t.eraseUser(ctx, id)
	return replyWritten(c, userRecord{user, caller}, err)
}

func (o *Options) eraseUser(ctx context.Context, id ident.UserID) (*registry.User, error) {
	personal, err := o.Registry.PurgeUser(ctx, id)
	if err == nil && personal != nil {
		err = o.eraseTenantData(ctx, personal.ID)
	}
	if err == nil {
		err = o.EraseUserDatabases(ctx, id)
	}
	if err == nil {
		err = o.DiscardErased(ctx)
	}
	if err != nil {
		return nil, err
	}
	return o.Registry.FinishPurge(ctx, id)
}
