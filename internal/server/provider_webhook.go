package server

import (
	"context"
	"net/http"
	"slices"

	"github.com/labstack/echo/v4"

	"couchgate/internal/auth/organizations"
	"couchgate/internal/config"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit"
)

// providerWebhook serves POST /__provider/{issuer}. The signature is its only credential.
func (a *app) providerWebhook(c echo.Context) error {
	issuers := a.settings.Issuers
	i := slices.IndexFunc(issuers, func(issuer config.Issuer) bool { return issuer.Name == c.Param("issuer") })
	if i < 0 || issuers[i].WebhookSecret == "" {
		return apierr.NotFound("no issuer of this name has a --provider-webhook-secret")
	}
	body, err := a.bodyLimits().Read(c.Request())
	if err != nil {
		return err
	}
	event, err := organizations.ReadWebhook(issuers[i].WebhookSecret, c.Request().Header, body)
	if err == nil && event.Kind != organizations.Ignored {
		err = a.applyProviderEvent(c.Request().Context(), issuers[i], event)
	}
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, map[string]bool{"ok": true})
}

func (a *app) applyProviderEvent(ctx context.Context, issuer config.Issuer, event organizations.Event) error {
	ctx = audit.WithActor(ctx, "provider:"+issuer.Name)
	reg, id := a.backend.Registry, registry.Everyone
	var user *registry.User
	if event.User != "" {
		var err error
		if user, id, err = reg.FreshUserOfToken(ctx, &ident.Token{Sub: issuer.IDPrefix + event.User}); err != nil {
			return err
		}
	}
	if event.Organization != "" {
		tenant, err := a.authority.OrganizationTenant(issuer, event.Organization)
		switch {
		case issuer.Organizations == "":
			return nil
		case err != nil:
			return apierr.BadRequest("%v", err)
		}
		return reg.RemoveFromOrganization(ctx, tenant, id, event.At, a.firstApplication())
	}
	// A provider speaks only for those who have signed in through it.
	if user == nil || user.Deleted() || user.SignIn.Issuer != issuer.Name {
		return nil
	}
	_, _, err := reg.UpdateUser(ctx, id, func(u *registry.User) error {
		u.FollowBan(event.Kind == organizations.UserBanned, event.At)
		return nil
	})
	return err
}
