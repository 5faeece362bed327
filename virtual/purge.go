package virtual

import (
	"context"

	"github.com/labstack/echo/v4"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

var errPurged = apierr.NotFound("the tenant has been purged")

// A purge marks the record before it erases, so that nothing half-erased can be restored. Repeating a
// purge completes it. One that has begun goes on if its client hangs up, since it can take a while.

func (t *tenantTable) purge(c echo.Context, found allowedTenant) error {
	ctx := context.WithoutCancel(c.Request().Context())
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

func (t *userTable) purge(ctx context.Context, id ident.UserID) (*registry.User, error) {
	return t.eraseUser(context.WithoutCancel(ctx), id)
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
