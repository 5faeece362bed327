package server

import (
	"context"
	"net/http"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/client"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/routes"
	"couchgate/internal/server/multifeed"
	"couchgate/internal/server/signedurl"
)

// mountClient adds the routes that the client package is built on.
func (a *app) mountClient(e *echo.Echo) {
	signed := &signedurl.Service{
		Secret: a.backend.Registry.URLSecret, Proxy: a.proxy.Serve, Resume: a.resumeSigner, Body: a.bodyLimits(), BasePath: a.settings.BasePath,
	}
	routes.Mount(e, routes.Client, routes.Handlers{
		"clientScript":   clientScript,
		"followMany":     multifeed.Handler{Body: a.bodyLimits(), Logger: a.log}.Serve,
		"listDevices":    a.onUser(acl.ReadUser, a.listDevices),
		"signAttachment": signed.Sign,
		"openAttachment": signed.Open,
	}, a.signedIn)
}

// clientScript needs no check of the origin: a browser runs a module only if CORS allows it.
func clientScript(c echo.Context) error {
	return serveFile(c, "couchgate.js", []byte(client.Script))
}

// resumeSigner signs in the user who signed a URL, as if they had sent that token again.
func (a *app) resumeSigner(ctx context.Context, token *ident.Token) (*ident.Caller, error) {
	user, _, err := a.backend.Registry.UserOfToken(ctx, token)
	if err != nil && !apierr.HasStatus(err, http.StatusUnauthorized) {
		return nil, err
	}
	signedIn := user != nil // Signing in would make an erased user anew.
	if signedIn && token.KeyGeneration > 0 {
		signedIn, err = a.backend.Registry.StillSignedIn(ctx, &ident.Caller{User: user.ID, Token: token})
		// Whoever follows the URL has no sign-in to renew, so they get the 403 below.
		if err != nil && !apierr.HasStatus(err, http.StatusUnauthorized) {
			return nil, err
		}
	}
	// What --dev allowed must not work without it.
	if !signedIn || token.Dev && !a.settings.Dev {
		return nil, apierr.Forbidden("whoever signed this URL can no longer sign in")
	}
	caller, _, err := a.bootstrap.SignIn(ctx, token, a.firstApplication)
	if err != nil {
		return nil, err
	}
	waited, err := a.waitForTurn(ctx, caller.User)
	if waited && err == nil {
		caller, _, err = a.bootstrap.SignIn(ctx, token, a.firstApplication) // They may have been deleted meanwhile.
	}
	return caller, err
}
