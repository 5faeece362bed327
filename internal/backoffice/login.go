package backoffice

import (
	"cmp"
	"crypto/sha256"
	"math"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/backoffice/wire"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit"
)

// Login trades a password for a token.
func (s *Service) Login(c echo.Context) error {
	ctx := c.Request().Context()
	body, err := bodyOf[wire.LoginRequest](c)
	if err != nil {
		return err
	}
	username, email := strings.TrimSpace(valueOf(body.Username)), registry.NormalEmail(valueOf(body.EmailAddress))
	if username == "" && email == "" {
		return invalidFields{{Key: "username", Reason: `field "username" or "emailAddress" is required`}}.err()
	}
	if err := s.checkRemember(body); err != nil {
		return err
	}
	name := sha256.Sum256([]byte(cmp.Or(email, strings.ToLower(username))))
	user, err := s.checkPassword(c, name, body.Password, func() (candidates, error) { return s.candidatesFor(ctx, username, email) })
	if err != nil {
		return err
	}
	return s.replyLoggedIn(c, user, body)
}

// checkRemember refuses a request for a device key that could not be met, before any password is checked or changed.
func (s *Service) checkRemember(options wire.LoginRequest) error {
	var found invalidFields
	found.given("deviceName", options.DeviceName, registry.CheckName)
	if valueOf(options.Remember) && found == nil {
		return acl.CreateDeviceKey(new(ident.Token), s.MaxDeviceKeys)
	}
	return found.err()
}

// checkPassword returns the one among find's users whose password this is, and else errBadLogin. A failure counts
// against the name and the client's address.
func (s *Service) checkPassword(c echo.Context, name [sha256.Size]byte, password string, find func() (candidates, error)) (*registry.User, error) {
	ctx, client := c.Request().Context(), clientAddress(c.Request())
	if err := s.checkFailures(name, client); err != nil {
		return nil, err
	}
	// An address has only a few logins in the queue for hashing, so another address's login never waits behind more.
	if _, err := s.logins.Acquire(ctx, client); err != nil {
		return nil, addressQueueError(err)
	}
	defer s.logins.Release(client)
	found, err := find()
	if err != nil {
		return nil, err
	}
	var user *registry.User
	// The failures are checked again here. Otherwise a burst of guesses would all pass the check before the first had failed.
	err = s.hasher.withSlot(ctx, func() error {
		if err := s.checkFailures(name, client); err != nil {
			return err
		}
		var tried int
		if user, tried = found.withPassword(password); user == nil {
			s.countFailure(name, client)
			return errBadLogin
		}
		// This login also showed that the password is not a namesake's. Uncounted, it would allow guesses without end.
		if tried > 1 {
			s.nameFailures.Allow(name)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if user.Credentials.Dev && !s.Dev {
		s.logFor(c).Warn("dev_password_refused", "user", user.ID, "remedy", "The password was set under --dev. Set a new one.")
		return nil, errBadLogin
	}
	return s.replaceImportedHash(ctx, user, password), nil
}

// replyLoggedIn answers a user who has proven their password: with a token, and a device key if they asked to be remembered.
func (s *Service) replyLoggedIn(c echo.Context, proven *registry.User, options wire.LoginRequest) error {
	ctx := audit.WithActor(c.Request().Context(), string(proven.ID))
	user, err := s.Registry.FreshProfile(ctx, proven.ID)
	if err != nil {
		return err
	}
	// The epoch is that of the password that was proven, so a change since then has ended this token too.
	token := ident.Token{
		Sub: user.ID.Sub(), ActiveTenant: string(user.ActiveTenant), Epoch: proven.Credentials.TokenEpoch, Dev: proven.Credentials.Dev,
		ExpiresAt: time.Now().Add(s.TokenTTL).Truncate(time.Second),
	}
	if err := acl.OnSignIn(&token, user.Account(&token)); err != nil {
		return err
	}
	reply := wire.LoginResponse{TokenType: "Bearer", ExpiresAt: registry.Timestamp(token.ExpiresAt), UserID: string(user.ID)}
	if reply.Token, err = s.Sign(ctx, token); err != nil {
		return err
	}
	if valueOf(options.Remember) {
		wanted := registry.NewDeviceKey{Name: cmp.Or(valueOf(options.DeviceName), "Remembered login"), Token: &token, Remembered: true}
		reply.DeviceKey = new(wire.NewDeviceKeyReply)
		if reply.DeviceKey.ID, reply.DeviceKey.Key, err = s.Registry.CreateDeviceKey(ctx, user.ID, wanted); err != nil {
			return err
		}
	}
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSON(http.StatusOK, reply)
}

// ReadLogin returns the body of a login at /_session.
func (s *Service) ReadLogin(r *http.Request) (body []byte, err error) {
	err = s.withLoginLimits(func(limits strictjson.Limits) (err error) {
		body, err = limits.Read(r)
		return err
	})
	return body, err
}

// withLoginLimits runs read with the smaller limit on the size of a body that a stranger can send.
func (s *Service) withLoginLimits(read func(strictjson.Limits) error) error {
	limits := s.Body
	limits.Size = min(limits.Size, maxLoginSize)
	err := read(limits)
	if limits.Size < s.Body.Size && apierr.HasStatus(err, http.StatusRequestEntityTooLarge) {
		return apierr.TooLarge("the body of a login is at most %d bytes", maxLoginSize)
	}
	return err
}

// checkFailures returns the 429 for a name or an address that has used up its failed logins.
func (s *Service) checkFailures(name [sha256.Size]byte, client netip.Prefix) error {
	wait, whose := s.nameFailures.RetryAfter(name), "for this name"
	if wait == 0 {
		wait, whose = s.addressFailures.RetryAfter(client), "from this address"
	}
	if wait == 0 {
		return nil
	}
	return apierr.TooMany(int(math.Ceil(wait.Seconds())), "too many failed logins %s (--login-attempts); try again later", whose)
}

func (s *Service) countFailure(name [sha256.Size]byte, client netip.Prefix) {
	s.nameFailures.Allow(name)
	// To lock out a proxy that does not send X-Forwarded-For would lock out everyone.
	if isPublic(client) {
		s.addressFailures.Allow(client)
	}
}
