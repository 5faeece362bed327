package server

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

// presentedDeviceKey returns the device key that a request is signed with, as a bearer token or as
// the password of Basic authentication, or "". Basic's user name is ignored, since the key names its user.
func presentedDeviceKey(r *http.Request) string {
	scheme, credentials, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		_, credentials, _ = r.BasicAuth()
	}
	if credentials = strings.TrimSpace(credentials); strings.HasPrefix(credentials, registry.DeviceKeyPrefix) {
		return credentials
	}
	return ""
}

// verify returns what a request's token or device key says.
func (a *app) verify(r *http.Request) (*ident.Token, error) {
	key := presentedDeviceKey(r)
	if key == "" {
		return a.authority.Verify(r.Context(), r.Header.Get("Authorization"))
	}
	token, err := a.backend.VerifyDeviceKey(r.Context(), &a.settings, key)
	if apierr.HasStatus(err, http.StatusUnauthorized) {
		a.metrics.TokenRefused("device_key")
	}
	return token, err
}

// noteSeen records a request for the list of device keys, and for the back office if that is on.
func (a *app) noteSeen(caller *ident.Caller) {
	if key := caller.Token.DeviceKey; key != "" || a.settings.UsersAPI {
		a.backend.Registry.NoteSeen(caller.User, key)
	}
}

// noCookieSession serves POST /_session without --users-api. CouchDB's replicator first tries to trade its
// password for a cookie there. It goes on with Basic authentication only if the answer is 404.
func (a *app) noCookieSession(c echo.Context) error {
	if ident.CallerOf(c.Request().Context()).Token.DeviceKey == "" {
		return a.proxy.Serve(c)
	}
	return apierr.NotFound("there are no cookie sessions without --users-api; send the device key with each request")
}

// userHandler serves a route whose :id names a user.
type userHandler func(c echo.Context, user ident.UserID) error

// withUser runs a handler with the user whom the route's :id names, if may allows that to the caller.
func (a *app) withUser(may func(*ident.Caller, ident.UserID) error, handler userHandler) echo.HandlerFunc {
	return func(c echo.Context) error {
		ctx := c.Request().Context()
		caller := ident.CallerOf(ctx)
		given, err := url.PathUnescape(c.Param("id"))
		if err != nil {
			return apierr.BadRequest("the path has a broken percent escape")
		}
		user := caller.User
		if given != "me" && given != string(user) && given != user.Sub() {
			if user, err = a.backend.Registry.ResolveUser(ctx, given); err != nil {
				return err
			}
		}
		if err := may(caller, user); err != nil {
			return err
		}
		return handler(c, user)
	}
}

// onUser is withUser for an action that acl.OnUser decides.
func (a *app) onUser(action acl.UserAction, handler userHandler) echo.HandlerFunc {
	return a.withUser(func(caller *ident.Caller, user ident.UserID) error { return acl.OnUser(caller, action, user) }, handler)
}

func (a *app) createDeviceKey(c echo.Context, user ident.UserID) error {
	ctx := c.Request().Context()
	var body struct {
		Name string `json:"name"`
	}
	if err := a.bodyLimits().Bind(c.Request(), &body); err != nil {
		return err
	}
	id, key, err := a.backend.Registry.CreateDeviceKey(ctx, user, registry.NewDeviceKey{Name: body.Name, Token: ident.CallerOf(ctx).Token})
	if err != nil {
		return err
	}
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSON(http.StatusCreated, map[string]string{"id": id, "key": key})
}

func (a *app) listDeviceKeys(c echo.Context, user ident.UserID) error {
	ctx := c.Request().Context()
	keys, err := a.backend.Registry.DeviceKeys(ctx, user)
	if err != nil {
		return err
	}
	seen, err := a.backend.Registry.LastSeen(ctx, user)
	if err != nil {
		return err
	}
	type listedKey struct {
		ID         string  `json:"id"`
		Name       string  `json:"name"`
		CreatedAt  string  `json:"createdAt"`
		LastUsedAt *string `json:"lastUsedAt"`
	}
	listed := make([]listedKey, len(keys))
	for i, key := range keys {
		listed[i] = listedKey{ID: key.ID, Name: key.Name, CreatedAt: registry.Timestamp(key.CreatedAt)}
		if at, used := seen.DeviceKeys[key.ID]; used {
			listed[i].LastUsedAt = new(registry.Timestamp(at))
		}
	}
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSON(http.StatusOK, listed)
}

func (a *app) revokeDeviceKey(c echo.Context, user ident.UserID) error {
	if err := a.backend.Registry.RevokeDeviceKey(c.Request().Context(), user, c.Param("key")); err != nil {
		return err
	}
	return c.JSON(http.StatusOK, map[string]any{"ok": true, "id": c.Param("key")})
}
