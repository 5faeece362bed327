package virtual

import (
	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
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
	if user, err = t.removedUser(c, user); err != nil {
		return err
	}
	tenant, err := found.update(ctx, func(tenant tenantRecord) error {
		err := checkMembership(c, tenant.Membership(user))
		tenant.RemoveNow(user)
		return err
	})
	return replyWritten(c, tenant, err)
}

// removedUser looks a subject in the path up past the cache. One who has erased themselves has another id, even before they return.
func (t *tenantTable) removedUser(c echo.Context, resolved ident.UserID) (ident.UserID, error) {
	ctx := c.Request().Context()
	given, err := param(c, "user")
	if err != nil || given == "me" {
		return resolved, err
	}
	if byID, err := t.Registry.UserSigningInAs(ctx, ident.UserID(given)); byID != nil || err != nil {
		return resolved, err
	}
	_, id, err := t.Registry.FreshUserOfToken(ctx, &ident.Token{Sub: given})
	return id, err
}
