package server

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/cache"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/routes"
)

var errAPIKey = apierr.Unauthorized("this API key does not work on this route; send a user's token here").
	WithHeader("WWW-Authenticate", "Bearer")

// presentedKey returns the API key that a request is signed with, or "". Beside a
// token, X-API-Key does not count, since gateways add that header for their own ends.
func presentedKey(r *http.Request) string {
	authorization := r.Header.Get("Authorization")
	if authorization == "" {
		return r.Header.Get("X-API-Key")
	}
	scheme, credentials, _ := strings.Cut(authorization, " ")
	if credentials = strings.TrimSpace(credentials); strings.HasPrefix(credentials, registry.APIKeyPrefix) && strings.EqualFold(scheme, "Bearer") {
		return credentials
	}
	return ""
}

// Anyone can present a made-up key, and each costs a read of the store. So many such reads run at once, and so many wait.
const (
	newKeysAtOnce, newKeysWaiting = 8, 1000
	maxKnownKeys                  = 10_000
)

// keyLookups bounds the lookups of API keys. A key that has been found before does not queue behind the guesses.
type keyLookups struct {
	known *cache.Cache[[sha256.Size]byte, struct{}]
	slots *limit.KeyedSemaphore[struct{}]
}

func newKeyLookups() keyLookups {
	return keyLookups{cache.New[[sha256.Size]byte, struct{}](maxKnownKeys), limit.NewKeyedSemaphore[struct{}](newKeysAtOnce, newKeysWaiting)}
}

// find returns the API key with this text, or nil. It always asks the store, so that revoking takes effect at once.
func (k keyLookups) find(ctx context.Context, reg *registry.Registry, text string) (*registry.APIKey, error) {
	digest := sha256.Sum256([]byte(text))
	if _, known := k.known.Get(digest); known {
		return reg.APIKeyByText(ctx, text)
	}
	if _, err := k.slots.Acquire(ctx, struct{}{}); errors.Is(err, limit.ErrQueueFull) {
		return nil, apierr.TooMany(1, "too many unknown API keys are waiting to be checked")
	} else if err != nil {
		return nil, err
	}
	defer k.slots.Release(struct{}{})
	key, err := reg.APIKeyByText(ctx, text)
	if key != nil {
		k.known.Set(digest, struct{}{})
	}
	return key, err
}

// authenticateKey puts an API key into the request's context as its caller, if the route takes one.
func (a *app) authenticateKey(c echo.Context, text string) (*ident.Caller, error) {
	request := c.Request()
	access := routes.AccessOf(request.Method, c.Path())
	if access != routes.SignedInOrKey && access != routes.KeyOnly {
		return nil, errAPIKey
	}
	stored, err := a.keyLookups.find(request.Context(), a.backend.Registry, text)
	if err != nil {
		return nil, err
	}
	if stored == nil {
		a.metrics.TokenRefused("api_key")
		return nil, registry.ErrBadAPIKey
	}
	caller := stored.Key().Caller()
	if access == routes.SignedInOrKey && !acl.IsBackEndKey(caller.Key) {
		return nil, errAPIKey
	}
	c.SetRequest(request.WithContext(ident.WithCaller(request.Context(), caller)))
	return caller, nil
}
