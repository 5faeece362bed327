package backoffice

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/auth"
	"couchgate/internal/cache"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

const maxProvenPasswords = 100_000

// errIncorrect has CouchDB's words, which apps show to their users.
var errIncorrect = apierr.Unauthorized("Name or password is incorrect.")

// provenPasswords spares Basic authentication, which sends the password with every request, all hashes but the first.
type provenPasswords struct {
	salt string
	// known is keyed by a salted digest of the name and the password.
	known *cache.Cache[[sha256.Size]byte, provenLogin]
	// turns checks one password of a name at a time. Otherwise guesses could be tried
	// against known at full speed, while the first of them was still being hashed and had not been counted.
	turns *limit.KeyedSemaphore[[sha256.Size]byte]
}

// provenLogin is all of a user that a login rests on. A proof lasts until any of it changes.
type provenLogin struct {
	user            ident.UserID
	username, email string
	credentials     registry.Credentials
}

func loginOf(u *registry.User) provenLogin {
	return provenLogin{u.ID, u.BackOffice.Username, u.Email.Address, u.Credentials}
}

func newProvenPasswords() provenPasswords {
	return provenPasswords{
		rand.Text(), cache.New[[sha256.Size]byte, provenLogin](maxProvenPasswords), limit.NewKeyedSemaphore[[sha256.Size]byte](1, limit.MaxWaiting),
	}
}

// CouchLogin returns the token that a name and a password stand for in CouchDB's login, or a 401. It shares its throttles with Login.
func (s *Service) CouchLogin(c echo.Context, username, password string) (*ident.Token, error) {
	if username == "" || password == "" {
		return nil, errIncorrect
	}
	ctx, name := c.Request().Context(), sha256.Sum256([]byte(strings.ToLower(strings.TrimSpace(username))))
	if _, err := s.proven.turns.Acquire(ctx, name); errors.Is(err, limit.ErrQueueFull) {
		return nil, apierr.TooMany(1, "too many requests are waiting to have this name's password checked; try again shortly")
	} else if err != nil {
		return nil, err
	}
	defer s.proven.turns.Release(name)
	// This comes before the cache, which would otherwise tell a right guess from a wrong one without limit.
	if err := s.checkFailures(name, clientAddress(c.Request())); err != nil {
		return nil, err
	}
	exactName := sha256.Sum256([]byte(username))
	key := sha256.Sum256([]byte(s.proven.salt + string(exactName[:]) + password))
	login, known := s.proven.known.Get(key)
	if known {
		user, err := s.Registry.User(ctx, login.user)
		if err != nil {
			return nil, err
		}
		known = user != nil && !user.Deleted() && loginOf(user) == login
	}
	if !known {
		user, err := s.checkPassword(c, name, password, func() (candidates, error) { return s.candidatesFor(ctx, username, "") })
		if errors.Is(err, errBadLogin) {
			s.Metrics.TokenRefused("password")
			return nil, errIncorrect
		} else if err != nil {
			return nil, err
		}
		login = loginOf(user)
		s.proven.known.Set(key, login)
	}
	return &ident.Token{
		Sub: login.user.Sub(), Session: true, Epoch: login.credentials.TokenEpoch, Dev: login.credentials.Dev, ExpiresAt: time.Now().Add(s.TokenTTL),
	}, nil
}

// replaceImportedHash gives a user who has just proven an imported password a hash of ours, and returns them as they then are.
// The password stays the same, so it ends no token. If it fails, the login goes on, and the next one tries again.
func (s *Service) replaceImportedHash(ctx context.Context, proven *registry.User, password string) *registry.User {
	if _, imported := auth.DecodeCouchHash(proven.Credentials.PasswordHash); !imported {
		return proven
	}
	var user *registry.User
	hash, err := s.hasher.hash(ctx, password)
	if err == nil {
		user, _, err = s.Registry.UpdateAccount(ctx, proven.ID, func(u *registry.User) error {
			if u.Credentials == proven.Credentials {
				u.Credentials.PasswordHash = hash
			}
			return nil
		})
	}
	if err != nil {
		s.Logger.Warn("could not replace an imported password's hash", "user", proven.ID, "error", err)
		return proven
	}
	if user.Credentials.TokenEpoch != proven.Credentials.TokenEpoch {
		return proven // The password has changed meanwhile, and the new one has not been proven.
	}
	return user
}
