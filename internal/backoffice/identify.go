package backoffice

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/labstack/echo/v4"

	"couchgate/internal/backoffice/wire"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/precondition"
	"couchgate/internal/registry"
)

// upsertAttempts bounds how often an upsert starts again because another request created or deleted its user.
const upsertAttempts = 10

var errContended = apierr.Unavailable("this user", errors.New("created and deleted too often to update"))

// provision creates a user under an id, unless it is taken. fill must do the same each time that it runs.
func (s *Service) provision(ctx context.Context, id ident.UserID, fill func(*registry.User) error) (*registry.User, bool, error) {
	if err := fill(new(registry.User)); err != nil {
		return nil, false, err
	}
	return s.Registry.CreateUser(ctx, id, func(u *registry.User) {
		u.Provisioned = true
		_ = fill(u) // It has passed on a blank user above.
	})
}

// IdentifyUser creates or updates the user who has an address.
func (s *Service) IdentifyUser(c echo.Context) error {
	ctx := c.Request().Context()
	body, err := bodyOf[wire.Identification](c)
	if err != nil {
		return err
	}
	var found invalidFields
	if found.given("email", &body.Email, registry.CheckEmail); len(found) > 0 {
		return found.err()
	}
	change, err := s.profileChange(ctx, wire.PrincipalChange{
		Name: body.Name, Image: body.Image, EmailVerified: body.EmailVerified, Attributes: body.Attributes,
	})
	if err != nil {
		return err
	}
	user, created, err := s.upsertByEmail(ctx, body.Email, func(u *registry.User) error {
		var etag string
		if u.Stored() {
			etag = string(u.ID)
		}
		return cmp.Or(precondition.Check(c.Request().Header, "a user with this email address", etag), change(u))
	})
	if err != nil {
		return err
	}
	shown := shownPrincipal(user)
	shown.Created = &created
	return c.JSON(upsertStatus(created), wire.PrincipalReply{Data: shown})
}

func upsertStatus(created bool) int {
	if created {
		return http.StatusCreated
	}
	return http.StatusOK
}

func (s *Service) upsertByEmail(ctx context.Context, address string, change func(*registry.User) error) (user *registry.User, created bool, err error) {
	// Someone who merely claims the address is not the user meant, and loses it to the new one.
	owns := func(u *registry.User) bool { return u != nil && u.Email.Trusted && u.Email.Is(address) }
	for range upsertAttempts {
		if user, err = s.Registry.UserByEmail(ctx, address); err != nil {
			return nil, false, err
		}
		if owns(user) {
			user, _, err = s.Registry.UpdateAccount(ctx, user.ID, func(u *registry.User) error {
				if !owns(u) {
					return registry.ErrNoUser
				}
				return change(u)
			})
		} else {
			user, created, err = s.provision(ctx, registry.NewUserID(), func(u *registry.User) error {
				u.Email = vouchedEmail(address)
				return change(u)
			})
		}
		if !errors.Is(err, registry.ErrEmailTaken) && !errors.Is(err, registry.ErrNoUser) {
			return user, created, err
		}
	}
	return nil, false, errContended
}
