package virtual

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/registry"
)

// changeGroup adds a member to one group with PUT, or takes them out with DELETE. Their other groups stay.
func (t *tenantTable) changeGroup(c echo.Context) error {
	ctx := c.Request().Context()
	found, err := t.readFor(c, acl.ManageMembership)
	if err != nil {
		return err
	}
	group, err := param(c, "group")
	if err != nil {
		return err
	}
	id, err := resolvedParam(c, "user", &userTable{t.Options})
	if err != nil {
		return err
	}
	user, err := t.activeUser(ctx, id)
	if user == nil {
		return cmp.Or[error](err, errNoMember)
	}
	tenant, err := t.Registry.UpdateTenant(ctx, found.ID, t.checkedChange(ctx, acl.ManageMembership, func(tenant *registry.Tenant) error {
		membership := tenant.Membership(user.ID)
		if membership.Role == "" {
			return errNoMember
		}
		groups := slices.DeleteFunc(slices.Clone(membership.Groups), func(name string) bool { return name == group })
		if c.Request().Method == http.MethodPut {
			groups = append(groups, group)
		}
		groups, err := registry.NormalGroups(groups)
		tenant.SetGroups(user.ID, groups)
		return cmp.Or(checkMembership(c, membership), err)
	}))
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, memberReply(user, tenant.Membership(user.ID)))
}
