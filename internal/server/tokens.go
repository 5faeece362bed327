package server

import (
	"net/http"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
)

// exchangeToken signs a token with an active_tenant_id claim, for providers that cannot add one. It stores nothing.
func (a *app) exchangeToken(c echo.Context) error {
	ctx := c.Request().Context()
	var body struct {
		ActiveTenant string `json:"active_tenant_id"`
	}
	if err := a.bodyLimits().Bind(c.Request(), &body); err != nil {
		return err
	}
	caller := ident.CallerOf(ctx)
	if err := acl.ExchangeToken(caller.Token); err != nil {
		return err
	}
	user, err := a.backend.Registry.FreshProfile(ctx, caller.User)
	if err != nil {
		return err
	}
	tenant := user.ActiveTenant
	if body.ActiveTenant != "" {
		var member bool
		tenant, member = user.TenantNamed(body.ActiveTenant)
		if err := acl.OnActivating(member); err != nil {
			return err
		}
	}

	// The copy keeps a dev token a dev token, and keeps its epoch, so that a password change ends both.
	token := *caller.Token
	if !token.Own() {
		token.Epoch, token.Exchanged = user.Credentials.TokenEpoch, true
	}
	token.Issuer, token.ProviderSub, token.Sub, token.ActiveTenant = "", "", user.ID.Sub(), string(tenant)
	if latest := time.Now().Add(a.settings.TokenTTL); token.ExpiresAt.After(latest) {
		token.ExpiresAt = latest
	}
	return a.replyToken(c, token)
}

// devToken signs a token for any user, and asks for no credentials.
func (a *app) devToken(c echo.Context) error {
	body := struct {
		Sub           string              `json:"sub"`
		Email         string              `json:"email"`
		EmailVerified bool                `json:"email_verified"`
		Name          string              `json:"name"`
		Admin         bool                `json:"admin"`
		ActiveTenant  string              `json:"active_tenant_id"`
		TTL           strictjson.Duration `json:"ttl"`
	}{EmailVerified: true, TTL: strictjson.Duration(a.settings.TokenTTL)}
	if err := a.bodyLimits().Bind(c.Request(), &body); err != nil {
		return err
	}
	if body.Sub == "" {
		return apierr.BadRequest(`field "sub" is required`)
	}
	token := ident.Token{
		Dev: true, Admin: body.Admin, Sub: body.Sub, Name: body.Name, ActiveTenant: body.ActiveTenant,
		Email: body.Email, EmailVerified: body.EmailVerified && body.Email != "",
		ExpiresAt: time.Now().Add(time.Duration(body.TTL)),
	}
	if err := a.backend.Stamp(c.Request().Context(), &token); err != nil {
		return err
	}
	return a.replyToken(c, token)
}

func (a *app) replyToken(c echo.Context, token ident.Token) error {
	signed, err := a.authority.Sign(c.Request().Context(), token)
	if err != nil {
		return err
	}
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSON(http.StatusOK, struct {
		Token     string `json:"token"`
		ExpiresAt string `json:"expires_at"`
	}{signed, registry.Timestamp(token.ExpiresAt.Truncate(time.Second))})
}

func (a *app) publicKeys(c echo.Context) error {
	return c.JSONBlob(http.StatusOK, a.authority.JWKS(c.Request().Context()))
}
