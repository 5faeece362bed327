package virtual

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/labstack/echo/v4"

	"couchgate/internal/registry"
)

// changeGroup adds a member to one group with PUT, or takes them out with DELETE. Their other groups stay.
func (t *tenantTable) changeGroup(c echo.Context, found allowedTenant) error {
	ctx := c.Request().Context()
	group, err := param(c, "group")
	if err != nil {
		return err
	}
	user, err := t.userInPath(c)
	if err != nil {
		return err
	}
	tenant, err := found.update(ctx, func(tenant tenantRecord) error {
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
	})
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, memberReply(user, tenant.Membership(user.ID)))
}
