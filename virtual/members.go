package virtual

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/precondition"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
)

var errNoMember = apierr.NotFound("this user is not a member of the tenant")

type member struct {
	UserID   ident.UserID `json:"userId"`
	Name     string       `json:"name"`
	Role     ident.Role   `json:"role"`
	JoinedAt string       `json:"joinedAt"`
	Groups   []string     `json:"groups,omitempty"`
	ETag     string       `json:"etag"`
}

func memberReply(user *registry.User, membership registry.Membership) member {
	return member{user.ID, user.Name, membership.Role, registry.Timestamp(membership.JoinedAt), membership.Groups, etagOf(membership)}
}

// etagOf changes with the role and the groups, and when the user leaves and joins again. It is empty for no member.
func etagOf(m registry.Membership) string {
	if m.Role == "" {
		return ""
	}
	return fmt.Sprintf("%.8x", sha256.Sum256(fmt.Appendf(nil, "%s %d %q", m.Role, m.JoinedAt.UnixMilli(), m.Groups)))
}

func checkMembership(c echo.Context, m registry.Membership) error {
	return precondition.Check(c.Request().Header, "this membership", etagOf(m))
}

// memberChange is the body that sets a member's role, groups or both.
type memberChange struct {
	Role ident.Role `json:"role"`
	// Groups is raw, to tell a list that is absent from one that is null or empty.
	Groups json.RawMessage `json:"groups"`
}

func (m memberChange) check() (groups []string, err error) {
	if m.Role != "" || m.Groups == nil {
		err = checkRole(m.Role)
	}
	if err == nil && m.Groups != nil {
		err = strictjson.Value("groups", m.Groups, &groups)
	}
	if err != nil {
		return nil, err
	}
	return registry.NormalGroups(groups)
}

func (t *tenantTable) listMembers(c echo.Context, tenant allowedTenant) error {
	if err := acl.SeeIntoOrganization(tenant.caller, tenant.ID); err != nil {
		return err
	}
	users, err := t.Registry.MembersOf(c.Request().Context(), tenant.Tenant)
	if err != nil {
		return err
	}
	members := make([]member, 0, len(tenant.Members))
	for i := range tenant.Members {
		// A deleted user stays a member in case they are restored, but is not shown.
		if user := users[i]; user != nil && !user.Deleted() {
			members = append(members, memberReply(user, tenant.MembershipOf(&tenant.Members[i])))
		}
	}
	return reply(c, http.StatusOK, members)
}

func checkRole(role ident.Role) error {
	if role.Rank() == 0 {
		return apierr.BadRequest(`field "role" must be admin, member or viewer`)
	}
	return nil
}

// activeUser returns a user who is not deleted, or nil.
func (t *tenantTable) activeUser(ctx context.Context, id string) (*registry.User, error) {
	user, err := t.Registry.FreshUser(ctx, ident.UserID(id))
	if user == nil || user.Deleted() {
		return nil, err
	}
	return user, nil
}

// userInPath fails with errNoMember for a user who is unknown or deleted.
func (t *tenantTable) userInPath(c echo.Context) (*registry.User, error) {
	id, err := resolvedParam(c, "user", &userTable{t.Options})
	if err != nil {
		return nil, err
	}
	user, err := t.activeUser(c.Request().Context(), id)
	if user == nil {
		return nil, cmp.Or[error](err, errNoMember)
	}
	return user, nil
}

func (t *tenantTable) putMember(c echo.Context, found allowedTenant) error {
	ctx := c.Request().Context()
	var body memberChange
	if err := t.Body.Bind(c.Request(), &body); err != nil {
		return err
	}
	groups, err := body.check()
	if err != nil {
		return err
	}
	user, err := t.userInPath(c)
	if err != nil {
		return err
	}
	tenant, err := found.updateAndLink(ctx, user.ID, func(tenant tenantRecord) error {
		from := tenant.Membership(user.ID).Role
		// The same answer as for an unknown user, so that it does not tell who has an account.
		if from == "" && tenant.may(acl.AddMember) != nil {
			return errNoMember
		}
		if err := checkMembership(c, tenant.Membership(user.ID)); err != nil {
			return err
		}
		if body.Role != "" || from == "" {
			if err := cmp.Or(checkRole(body.Role), acl.OnRole(from, body.Role)); err != nil {
				return err
			}
			tenant.SetRole(user.ID, body.Role)
		}
		if body.Groups != nil {
			tenant.SetGroups(user.ID, groups)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, struct {
		writeReply
		member
	}{writeReplyFor(tenant), memberReply(user, tenant.Membership(user.ID))})
}

func (t *tenantTable) removeMember(c echo.Context) error {
	ctx := c.Request().Context()
	id, err := resolvedParam(c, "user", &userTable{t.Options})
	if err != nil {
		return err
	}
	if tenant, err := resolvedParam(c, "id", t); err == nil && ident.TenantID(tenant).IsOrganization() {
		return t.removeFromOrganization(c, ident.UserID(id))
	}
	user, action := ident.UserID(id), acl.ManageMembership
	if user == ident.CallerOf(ctx).User {
		action = acl.LeaveTenant
	}
	found, err := t.readFor(c, action)
	if err != nil {
		return err
	}
	tenant, err := found.update(ctx, func(tenant tenantRecord) error {
		from := tenant.Membership(user).Role
		if from == "" {
			return errNoMember
		}
		if err := checkMembership(c, tenant.Membership(user)); err != nil {
			return err
		}
		tenant.Remove(user)
		return acl.OnRole(from, "")
	})
	return replyWritten(c, tenant, err)
}

func (t *tenantTable) transfer(c echo.Context, found allowedTenant) error {
	ctx := c.Request().Context()
	var body struct {
		UserID string `json:"userId"`
	}
	if err := t.Body.Bind(c.Request(), &body); err != nil {
		return err
	}
	if err := checkID(body.UserID); err != nil {
		return err
	}
	id, err := (&userTable{t.Options}).resolve(ctx, body.UserID)
	if err != nil {
		return err
	}
	newOwner, err := t.activeUser(ctx, id)
	if err != nil {
		return err
	}
	notMember := apierr.BadRequest(`field "userId" must name a member of the tenant`)
	if newOwner == nil {
		return notMember
	}
	tenant, err := found.updateAndLink(ctx, newOwner.ID, func(tenant tenantRecord) error {
		if err := checkRev(tenant, revOf(c)); err != nil {
			return err
		}
		if tenant.Membership(newOwner.ID).Role == "" {
			return notMember
		}
		tenant.SetOwner(newOwner.ID)
		return nil
	})
	return replyWritten(c, tenant, err)
}
