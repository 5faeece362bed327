package backoffice

import (
	"crypto/sha256"
	"errors"
	"unicode/utf8"

	"github.com/labstack/echo/v4"

	"couchgate/internal/backoffice/wire"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

// maxPasswordLength is in characters, as in the contract's schema Password.
const maxPasswordLength = 1024

// errWrongPassword is not a 401, which a client would take to mean that its token has expired.
var errWrongPassword = apierr.Forbidden(`field "currentPassword" is wrong`)

// ChangeOwnPassword serves POST /__users/me/password, to a signed-in user. The change ends
// their earlier tokens and device keys, the caller's too, so the reply is that of a login.
func (s *Service) ChangeOwnPassword(c echo.Context, id ident.UserID) error {
	ctx := c.Request().Context()
	var body struct {
		CurrentPassword string  `json:"currentPassword"`
		NewPassword     string  `json:"newPassword"`
		Remember        *bool   `json:"remember"`
		DeviceName      *string `json:"deviceName"`
	}
	if err := s.Body.Bind(c.Request(), &body); err != nil {
		return err
	}
	options := wire.LoginRequest{Remember: body.Remember, DeviceName: body.DeviceName}
	var found invalidFields
	found.check("currentPassword", checkPasswordLength("currentPassword", body.CurrentPassword))
	found.check("newPassword", checkPasswordLength("newPassword", body.NewPassword))
	if err := found.err(); err != nil {
		return err
	}
	if err := s.checkRemember(options); err != nil {
		return err
	}

	// The names of logins are in lower case, so no stranger can use up the attempts of this one.
	name := sha256.Sum256([]byte("Password of " + id))
	proven, err := s.checkPassword(c, name, body.CurrentPassword, func() (candidates, error) {
		user, err := s.Registry.FreshUser(ctx, id)
		if err == nil && (user == nil || user.Credentials.PasswordHash == "") {
			err = apierr.Forbidden("this user has no password; they sign in through an identity provider")
		}
		return candidates{{user}}, err
	})
	if errors.Is(err, errBadLogin) {
		return errWrongPassword
	}
	if err != nil {
		return err
	}
	hash, err := s.hasher.hash(ctx, body.NewPassword)
	if err != nil {
		return err
	}
	user, _, err := s.Registry.UpdateAccount(ctx, id, func(u *registry.User) error {
		if u.Credentials != proven.Credentials {
			return apierr.Conflict("the password was changed meanwhile")
		}
		u.SetPassword(hash, s.Dev)
		return nil
	})
	if err != nil {
		return err
	}
	return s.replyLoggedIn(c, user, options)
}

func checkPasswordLength(field, password string) error {
	if password == "" || utf8.RuneCountInString(password) > maxPasswordLength {
		return apierr.BadRequest("field %q must have 1 to %d characters", field, maxPasswordLength)
	}
	return nil
}
