package server

import (
	"cmp"
	"errors"
	"net/url"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
)

// bootstrappedKey marks, in Echo's context, the request that completed a user's bootstrap.
const bootstrappedKey = "bootstrapped"

// deviceUserHeader names the user whose data the device holds.
const deviceUserHeader = "X-Couchgate-User"

// signedIn is the guard of the routes that need a user's token.
func (a *app) signedIn(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		slots := a.slotsFor(c.Request())
		caller, err := a.authenticate(c)
		if err != nil {
			return err
		}
		if slots != nil {
			waited, err := slots.Acquire(c.Request().Context(), caller.User)
			if err != nil {
				return queueError(c, err)
			}
			defer slots.Release(caller.User)
			if waited && caller.Key != nil {
				err = a.backend.Registry.ConfirmAPIKey(c.Request().Context(), caller.Key.ID)
			} else if waited {
				_, err = a.signIn(c, caller.Token)
			}
			if err != nil {
				return err
			}
		}
		return next(c)
	}
}

// authenticate checks the token or device key, signs its user in, and waits until their rate limit allows the request.
func (a *app) authenticate(c echo.Context) (*ident.Caller, error) {
	ctx := c.Request().Context()
	if key := presentedKey(c.Request()); key != "" {
		return a.authenticateKey(c, key)
	}
	token, err := a.credentialsOf(c)
	if err != nil {
		return nil, err
	}
	if user, _ := url.PathUnescape(c.Request().Header.Get(deviceUserHeader)); user != "" {
		own := *token // Other requests share the token.
		own.DeviceUser = ident.UserID(user)
		token = &own
	}
	caller, err := a.signIn(c, token)
	if errors.Is(err, acl.ErrInvitationNeeded) {
		if err = a.signUpInvited(c, token); err == nil {
			caller, err = a.signIn(c, token)
		}
	}
	if err != nil || ident.CallerOf(ctx) != nil {
		return caller, err // A subrequest's parent has been counted.
	}
	a.noteSeen(caller)
	switch waited, err := a.userRate.Wait(ctx, caller.User); {
	case err != nil:
		return nil, queueError(c, err)
	case waited:
		return a.signIn(c, token)
	}
	return caller, nil
}

// signIn finds or creates the token's user, and puts them into the request's context. It is
// repeated after a wait in a queue, during which the user may have been deleted or lost a role.
// The token is not verified again: one that was good when the request came stays good for it.
func (a *app) signIn(c echo.Context, token *ident.Token) (*ident.Caller, error) {
	request := c.Request()
	caller, bootstrapped, err := a.bootstrap.SignIn(request.Context(), token, func() string {
		return cmp.Or(a.proxy.App(request), a.firstApplication())
	})
	if err != nil {
		return nil, err
	}
	if err := acl.WhileErasing(caller, request.Method, c.Path()); err != nil {
		return nil, err
	}
	if bootstrapped {
		c.Set(bootstrappedKey, true)
	}
	c.SetRequest(request.WithContext(ident.WithCaller(request.Context(), caller)))
	return caller, nil
}
