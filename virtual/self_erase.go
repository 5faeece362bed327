package virtual

import (
	"context"
	"net/http"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

func (t *userTable) erase(c echo.Context) error {
	if t.SelfErase == 0 {
		return apierr.Forbidden("users cannot erase themselves on this server (--self-erase)")
	}
	return t.changeSelf(c, func(ctx context.Context, id ident.UserID) (*registry.User, error) {
		return t.Registry.RequestErasure(ctx, id, t.SelfErase)
	})
}

func (t *userTable) keep(c echo.Context) error { return t.changeSelf(c, t.Registry.CancelErasure) }

func (t *userTable) changeSelf(c echo.Context, change userChange) error {
	ctx := c.Request().Context()
	id, err := resolvedParam(c, "id", t)
	if err != nil {
		return err
	}
	caller := ident.CallerOf(ctx)
	if err := acl.OnOwnCredentials(caller, ident.UserID(id)); err != nil {
		return err
	}
	user, err := change(ctx, caller.User)
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, user.Document())
}

// EraseWhenDue erases the users who have asked for it, until ctx ends. It also runs without
// SelfErase, though rarely, for those who asked while that was set.
func (o *Options) EraseWhenDue(ctx context.Context) {
	for ctx.Err() == nil {
		wait := time.Hour
		if o.SelfErase > 0 {
			wait = min(o.SelfErase, time.Minute)
		}
		next, err := o.Registry.EraseDue(ctx, o.eraseUser)
		if err != nil && ctx.Err() == nil {
			o.Logger.Warn("could not erase the users who asked for it; this is tried again", "error", err)
			wait = min(wait, time.Minute)
		}
		if !next.IsZero() {
			wait = min(wait, time.Until(next))
		}
		_ = limit.SleepContext(ctx, wait) // The loop ends with ctx.
	}
}
