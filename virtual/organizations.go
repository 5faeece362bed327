package virtual

import (
	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

// removeFromOrganization also takes a user who is no member yet, since they may hold a token that would make them one.
func (t *tenantTable) removeFromOrganization(c echo.Context, user ident.UserID) error {
	ctx := c.Request().Context()
	found, err := t.readFor(c, acl.ReadTenant)
	if err != nil {
		return err
	}
	if err := acl.RemoveFromOrganization(ident.CallerOf(ctx)); err != nil {
		return err
	}
	tenant, err := t.Registry.UpdateTenant(ctx, found.ID, t.checkedChange(ctx, acl.ReadTenant, func(tenant *registry.Tenant) error {
		err := checkMembership(c, tenant.Membership(user))
		tenant.RemoveNow(user)
		return err
	}))
	return replyWritten(c, t.record(ctx, tenant), err)
}
