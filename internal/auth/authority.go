// Package auth verifies bearer tokens, and signs couchgate's own.
package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"couchgate/internal/cache"
	"couchgate/internal/config"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
)

const (
	defaultMaxTokenSize = 16 << 10
	sweepInterval       = 30 * time.Second
	// cacheBytes bounds the verified tokens kept: some 25,000 of the usual size.
	cacheBytes = 32 << 20
	// entryBytes is roughly what a cached token costs beside its text.
	entryBytes = 400
)

// Options configures an Authority.
type Options struct {
	Issuers []config.Issuer
	// Deployment tells this deployment's own tokens from another's.
	Deployment string
	// Key signs own tokens and DevKey signs dev tokens. Both come from NewKey.
	Key, DevKey []byte
	// Keys, if set, is asked for the keys of own tokens at each use, so that they can be rotated. Key is then the one known at the start.
	Keys KeySource
	// Dev accepts dev tokens.
	Dev bool
	// ClockSkew is how long after exp, and before nbf, any token is still accepted.
	ClockSkew time.Duration
	// MaxTokenSize is in bytes. The default is 16 KiB.
	MaxTokenSize int
	// NormalGroups checks and sorts a member's groups. Only issuers with organisations need it.
	NormalGroups func([]string) ([]string, error)
	// Logger defaults to none.
	Logger *slog.Logger
	// Refused, if set, is called for each token that fails, with one of a fixed set of labels.
	Refused func(reason string)

	// transport reaches the providers. Nil is the default one.
	transport http.RoundTripper
}

// Authority verifies tokens, and signs couchgate's own. It is safe for concurrent use.
type Authority struct {
	options Options
	// providers are keyed by URL without a trailing slash.
	providers map[string]*provider
	own, dev  *ownIssuer
	cache     *cache.Cache[string, verified]
}

// verified is a token that passed, with what could still end its validity.
type verified struct {
	token *ident.Token
	key   *key
	until time.Time
}

// New checks the options. It contacts no provider, so one that is down cannot stop a start.
func New(options Options) (*Authority, error) {
	if err := cmp.Or(config.CheckIssuers(options.Issuers), CheckOrganizations(options.Issuers)); err != nil {
		return nil, err
	}
	if options.Dev && len(options.DevKey) == 0 {
		return nil, errors.New("dev tokens need a key")
	}
	options.MaxTokenSize = cmp.Or(options.MaxTokenSize, defaultMaxTokenSize)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))

	a := &Authority{options: options, providers: map[string]*provider{}}
	var err error
	if a.own, err = newOwnIssuer(ident.OwnIssuerPrefix+options.Deployment, false, options.Key, options.Keys); err != nil {
		return nil, fmt.Errorf("reading the signing key: %w", err)
	}
	if len(options.DevKey) > 0 {
		if a.dev, err = newOwnIssuer(ident.DevIssuerPrefix+options.Deployment, true, options.DevKey, nil); err != nil {
			return nil, fmt.Errorf("reading the key for dev tokens: %w", err)
		}
	}
	for _, issuer := range options.Issuers {
		a.providers[trimSlash(issuer.URL)] = newProvider(issuer, options)
	}
	a.cache = newCache(cacheBytes)
	return a, nil
}

func newCache(bytes int) *cache.Cache[string, verified] {
	return cache.NewWeighted(bytes, func(raw string, _ verified) int { return len(raw) + entryBytes })
}

// Run keeps the providers' keys fresh, and the cache of tokens small, until ctx ends. Without it, keys are fetched on demand only.
func (a *Authority) Run(ctx context.Context) {
	var group sync.WaitGroup
	for _, p := range a.providers {
		for _, warning := range p.Warnings() {
			a.options.Logger.Warn(warning.Risk, "issuer", p.Name, "remedy", warning.Remedy)
		}
		if p.keys != nil {
			group.Go(func() { p.keys.run(ctx) })
		}
	}
	a.forgetExpired(ctx)
	group.Wait()
}

// forgetExpired keeps tokens that nobody will send again from filling the cache, until ctx ends.
func (a *Authority) forgetExpired(ctx context.Context) {
	for limit.SleepContext(ctx, sweepInterval) == nil {
		now := time.Now()
		a.cache.DropIf(func(v verified) bool { return now.After(v.until) })
	}
}

// Verify returns what the token in an Authorization header says. The error is
// an *apierr.Error: 401 with the reason, or 503 when it cannot be known yet.
func (a *Authority) Verify(ctx context.Context, authorization string) (*ident.Token, error) {
	token, refused := a.verifyHeader(ctx, authorization)
	if refused == nil {
		return token, nil
	}
	if a.options.Refused != nil {
		a.options.Refused(string(refused.label))
	}
	return nil, refused.public()
}

func (a *Authority) verifyHeader(ctx context.Context, authorization string) (*ident.Token, *refusal) {
	scheme, raw, _ := strings.Cut(authorization, " ")
	raw = strings.TrimSpace(raw)
	switch {
	case strings.EqualFold(scheme, "Basic"):
		return nil, refuse(missing, "the password of Basic authentication must be a device key, or with --users-api a user's; otherwise only bearer tokens are accepted")
	case authorization != "" && !strings.EqualFold(scheme, "Bearer"):
		return nil, refuse(missing, "only bearer tokens are accepted: send the header Authorization: Bearer TOKEN")
	case raw == "":
		return nil, refuse(missing, "no token: send the header Authorization: Bearer TOKEN (a token in a URL or cookie is not accepted)")
	case len(raw) > a.options.MaxTokenSize:
		return nil, refuse(tooLarge, "the token is larger than the limit of %d bytes (--max-token-size)", a.options.MaxTokenSize)
	}
	if hit, ok := a.cache.Get(raw); ok {
		if time.Now().Before(hit.until) && !hit.key.withdrawn.Load() && (hit.token.KeyGeneration == 0 || a.own.stillHas(ctx, hit.key)) {
			return hit.token, nil
		}
		a.cache.Drop(raw)
	}
	result, refused := a.verify(ctx, raw)
	if refused != nil {
		return nil, refused
	}
	a.cache.Set(strings.Clone(raw), result)
	return result.token, nil
}

func (a *Authority) verify(ctx context.Context, raw string) (verified, *refusal) {
	jwt, refused := parse(raw)
	if refused != nil {
		return verified{}, refused
	}
	source, refused := a.sourceOf(jwt.claims.text("iss"))
	if refused != nil {
		return verified{}, refused
	}
	// The times come before the signature: an expired token then needs no key,
	// and its holder learns to renew it even while the provider's keys are out of reach.
	expiresAt, refused := jwt.claims.lifetime(time.Now(), a.options.ClockSkew)
	if refused != nil {
		return verified{}, refused
	}
	key, refused := source.signedBy(ctx, jwt)
	if refused != nil {
		return verified{}, refused
	}
	token, refused := source.read(jwt.claims)
	if refused != nil {
		return verified{}, refused
	}
	token.ExpiresAt = expiresAt
	if !token.Dev {
		token.KeyGeneration = key.generation
	}
	return verified{token: token, key: key, until: expiresAt.Add(a.options.ClockSkew)}, nil
}

// source is where tokens come from: a provider, or couchgate itself.
type source interface {
	// signedBy returns the key that made the token's signature.
	signedBy(ctx context.Context, jwt *unverified) (*key, *refusal)
	// read checks and reads the claims of a token whose signature is good.
	read(c claims) (*ident.Token, *refusal)
}

func (a *Authority) sourceOf(iss string) (source, *refusal) {
	if p, ok := a.providers[trimSlash(iss)]; ok {
		return p, nil
	}
	switch {
	case iss == "":
		return nil, refuse(wrongIssuer, "the token names no issuer (iss)")
	case iss == a.own.name:
		return a.own, nil
	case strings.HasPrefix(iss, ident.DevIssuerPrefix) && !a.options.Dev:
		return nil, refuse(devToken, "this is a dev token, and the server runs without --dev")
	case a.options.Dev && iss == a.dev.name:
		return a.dev, nil
	case ident.IsOwnIssuer(iss):
		return nil, refuse(wrongIssuer, "the token's issuer (iss) is another couchgate deployment")
	}
	return nil, refuse(wrongIssuer, "the token's issuer (iss) is not one that this server trusts (--issuer)")
}
