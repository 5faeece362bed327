package virtual

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit"
)

const (
	defaultInvitationLife = 7 * 24 * time.Hour
	longestInvitationLife = 365 * 24 * time.Hour
)

type invitation struct {
	ID        string       `json:"id"`
	Token     string       `json:"token,omitempty"`
	Role      ident.Role   `json:"role"`
	Groups    []string     `json:"groups,omitempty"`
	Email     string       `json:"email,omitempty"`
	CreatedBy ident.UserID `json:"createdBy"`
	CreatedAt string       `json:"createdAt"`
	ExpiresAt string       `json:"expiresAt"`
}

func invitationReply(i registry.Invitation, token string) invitation {
	return invitation{i.ID, token, i.Role, i.Groups, i.Email, i.By, registry.Timestamp(i.CreatedAt), registry.Timestamp(i.ExpiresAt)}
}

type invitationRequest struct {
	Role      ident.Role           `json:"role"`
	Groups    []string             `json:"groups"`
	Email     *string              `json:"email"`
	ExpiresIn *strictjson.Duration `json:"expiresIn"`
}

func (r invitationRequest) check() (wanted registry.Invitation, life time.Duration, err error) {
	wanted.Role = r.Role
	wanted.Groups, err = registry.NormalGroups(r.Groups)
	if life = defaultInvitationLife; r.ExpiresIn != nil {
		life = time.Duration(*r.ExpiresIn)
	}
	if life <= 0 || life > longestInvitationLife {
		err = apierr.BadRequest(`field "expiresIn" must be above zero seconds, and at most 365 days`)
	}
	if r.Email != nil {
		wanted.Email, err = registry.NormalEmail(*r.Email), cmp.Or(err, registry.CheckEmail("email", *r.Email))
	}
	return wanted, life, cmp.Or(checkRole(r.Role), err, acl.OnRole("", r.Role))
}

func (t *tenantTable) invite(c echo.Context, found allowedTenant) error {
	ctx := c.Request().Context()
	var body invitationRequest
	if err := t.Body.Bind(c.Request(), &body); err != nil {
		return err
	}
	wanted, life, err := body.check()
	if err != nil {
		return err
	}
	wanted.By = found.caller.User
	made, token := registry.NewInvitation(found.ID, wanted, life)
	_, err = found.update(ctx, func(tenant tenantRecord) error {
		return tenant.Invite(made)
	})
	if err != nil {
		return err
	}
	audit.Record(ctx, t.Logger, "invitation_created", "tenant", found.ID, "invitation", made.ID, "role", made.Role)
	return reply(c, http.StatusCreated, invitationReply(made, token))
}

func (t *tenantTable) listInvitations(c echo.Context, tenant allowedTenant) error {
	list := []invitation{}
	for _, open := range tenant.OpenInvitations() {
		list = append(list, invitationReply(open, ""))
	}
	return reply(c, http.StatusOK, list)
}

func (t *tenantTable) revokeInvitation(c echo.Context, found allowedTenant) error {
	ctx := c.Request().Context()
	id, err := param(c, "invitation")
	if err != nil {
		return err
	}
	_, err = found.update(ctx, func(tenant tenantRecord) error {
		return tenant.Revoke(id)
	})
	if err != nil {
		return err
	}
	audit.Record(ctx, t.Logger, "invitation_revoked", "tenant", found.ID, "invitation", id)
	return reply(c, http.StatusOK, map[string]any{"ok": true, "id": id})
}

func (t *tenantTable) acceptInvitation(c echo.Context) error {
	ctx := c.Request().Context()
	var body struct {
		Token string `json:"token"`
	}
	if err := t.Body.Bind(c.Request(), &body); err != nil {
		return err
	}
	if body.Token == "" {
		return apierr.BadRequest(`field "token" is required`)
	}
	id, err := registry.InvitedTenant(body.Token)
	if err != nil {
		return err
	}
	caller := ident.CallerOf(ctx)
	verified, err := t.verifiedEmails(ctx, caller)
	if err != nil {
		return err
	}
	tenant, err := t.Registry.UpdateTenantAndLink(ctx, id, caller.User, func(tenant *registry.Tenant) error {
		found, err := t.Registry.UsableInvitation(ctx, tenant, body.Token)
		if err != nil {
			return err
		}
		tenant.Redeem(found, caller.User)
		return acl.OnInvitation(found.Email, verified...)
	})
	if errors.Is(err, registry.ErrNoTenant) {
		return registry.ErrNoInvitation
	}
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, tenant.Document())
}

func (t *tenantTable) verifiedEmails(ctx context.Context, caller *ident.Caller) (addresses []string, err error) {
	if caller.Token.EmailVerified {
		addresses = append(addresses, registry.NormalEmail(caller.Token.Email))
	}
	user, err := t.Registry.FreshUser(ctx, caller.User)
	if user != nil && user.Email.Proven() {
		addresses = append(addresses, registry.NormalEmail(user.Email.Address))
	}
	return addresses, err
}
