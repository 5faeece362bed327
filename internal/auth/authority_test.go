package auth

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwk"
	"github.com/lestrrat-go/jwx/v2/jwt"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/config"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/test/issuer"
)

const secret = "a secret of more than thirty-two bytes"

// inMemory answers every request itself, so that no test here reaches a network.
type inMemory struct{ http.Handler }

func (m inMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	reply := httptest.NewRecorder()
	m.ServeHTTP(reply, r)
	return reply.Result(), r.Context().Err()
}

func newAuthority(t testing.TB, provider http.Handler, options Options) *Authority {
	t.Helper()
	var err error
	if options.Key == nil {
		options.Key, err = NewKey()
		require.NoError(t, err)
		options.DevKey, err = NewKey()
		require.NoError(t, err)
	}
	options.Deployment = cmp.Or(options.Deployment, "one")
	options.transport = inMemory{cmp.Or(provider, http.Handler(http.NewServeMux()))}
	a, err := New(options)
	require.NoError(t, err)
	return a
}

func trusting(t testing.TB, provider *issuer.Issuer) *Authority {
	return newAuthority(t, provider, Options{Issuers: []config.Issuer{{Name: "main", URL: provider.URL}}})
}

// outcome is the label of the refusal, or accepted.
func outcome(a *Authority, token string) label {
	if _, refused := a.verifyHeader(context.Background(), "Bearer "+token); refused != nil {
		return refused.label
	}
	return accepted
}

const accepted label = "accepted"

func encode(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }

func mustVerify(t testing.TB, a *Authority, token string) ident.Token {
	t.Helper()
	verified, err := a.Verify(t.Context(), "Bearer "+token)
	require.NoError(t, err)
	return *verified
}

func TestEachRefusalHasALabelAndAReasonWithoutTheToken(t *testing.T) {
	provider := issuer.Start(t)
	var labels []string
	a := newAuthority(t, provider, Options{
		Issuers: []config.Issuer{{Name: "main", URL: provider.URL, AuthorizedParties: []string{"https://app.test/"}}},
		Refused: func(reason string) { labels = append(labels, reason) },
	})
	with := func(name string, value any) string {
		return "Bearer " + provider.Token("ann", map[string]any{name: value})
	}
	rawSub := func(text string) string { return with("sub", json.RawMessage(text)) }
	good := provider.Token("ann", nil)
	parts := strings.Split(good, ".")

	for _, c := range []struct {
		header string
		label  label
		reason string
	}{
		{"", missing, "no token"},
		{"Bearer", missing, "no token"},
		{"Basic YW5uOnB3", missing, "only bearer"},
		{good, missing, "only bearer"},
		{"Bearer " + strings.Repeat("x", 16<<10+1), tooLarge, "16384 bytes"},
		{"Bearer " + good + "=", malformed, "signature is not base64url"},
		{"Bearer bnVsbA." + parts[1] + "." + parts[2], malformed, "header"},
		{"Bearer " + parts[0] + ".W10." + parts[2], malformed, "payload"},
		{"Bearer " + encode(`{"alg":"RS256","crit":["b64"]}`) + "." + parts[1] + "." + parts[2], malformed, "crit"},
		{"Bearer " + encode(`{"alg":"MARKER"}`) + "." + parts[1] + "." + parts[2], wrongAlgorithm, "none of"},
		{"Bearer " + parts[0] + "." + parts[1] + ".", wrongAlgorithm, "unsigned"},
		{"Bearer " + provider.TokenAs(jwa.PS256, provider.KeyID(), "ann", nil), wrongAlgorithm, "its key is for [RS256]"},
		{"Bearer " + provider.TokenAs(jwa.RS256, "MARKER", "ann", nil), unknownKey, "does not publish"},
		{"Bearer " + parts[0] + "." + encode(string(issuer.Payload(provider.URL, "bob", nil))) + "." + parts[2], wrongSignature, "does not match"},
		{with("iss", issuer.Omit{}), wrongIssuer, "names no issuer"},
		{with("iss", provider.URL+"/MARKER"), wrongIssuer, "trusts"},
		{with("exp", issuer.Omit{}), malformed, "exp"},
		{with("exp", "4102444800"), malformed, "exp"},
		{with("exp", 0), expired, "expired at 1970"},
		{with("exp", -1e30), expired, "expired"},
		{with("nbf", 1e30), notYetValid, "not yet valid"},
		{with("nbf", "MARKER"), malformed, "nbf"},
		{with("azp", "https://MARKER.test"), wrongParty, "azp"},
		{with("azp", 7), wrongParty, "azp"},
		{with("active_tenant_id", []string{"MARKER"}), malformed, "active_tenant_id"},
		{with("sub", ""), badSubject, "needs a subject"},
		{with("sub", 7), badSubject, "needs a subject"},
		{with("sub", strings.Repeat("é", 257)), badSubject, "512 bytes"},
		{with("sub", "a\x00MARKER"), badSubject, "control"},
		{with("sub", "a\u0085"), badSubject, "control"},
		{rawSub("\"a\xff\""), badSubject, "UTF-8"},
		{rawSub(`"a\ud800"`), badSubject, "UTF-8"},
		{rawSub(`"\\ufffd\ud800"`), badSubject, "UTF-8"},
	} {
		labels = nil
		_, err := a.Verify(t.Context(), c.header)
		require.Error(t, err, c.reason)
		refused := apierr.From(err)
		assert.Equal(t, http.StatusUnauthorized, refused.Status, c.reason)
		assert.Contains(t, refused.Reason, c.reason)
		assert.Contains(t, refused.Header.Get("WWW-Authenticate"), "Bearer")
		assert.NotRegexp(t, "MARKER|eyJ", err.Error())
		assert.Equal(t, []string{string(c.label)}, labels, c.reason)
	}
	for _, header := range []string{"bearer  " + good, with("azp", "https://app.test"), with("exp", 1e30), with("nbf", nil)} {
		_, err := a.Verify(t.Context(), header)
		assert.NoError(t, err)
	}
}

func TestSubjectsAreKeptVerbatim(t *testing.T) {
	provider := issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
	a := trusting(t, provider)
	for _, sub := range []string{"user_2aB", "auth0|x", "a/b", "é", "e\u0301", " a ", "😀", "\uFFFD", strings.Repeat("x", 512)} {
		assert.Equal(t, sub, mustVerify(t, a, provider.Token(sub, map[string]any{"Sub": "other", "suB": "other"})).Sub)
	}
}

func TestProviderCannotClaimWhatOnlyOwnTokensCarry(t *testing.T) {
	provider := issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
	exp := time.Now().Add(time.Minute).Truncate(time.Second).UTC()
	issued := exp.Add(-time.Hour)
	token := provider.Token("ann", map[string]any{"admin": true, "dev": true, "epoch": 3, "exchanged": true, "iat": issued, "exp": exp, "email_verified": true})
	assert.Equal(t, ident.Token{Issuer: "main", Sub: "ann", ProviderSub: "ann", IssuedAt: issued, ExpiresAt: exp}, mustVerify(t, trusting(t, provider), token))
}

func TestSkewAppliesToBothEndsAndToCachedTokens(t *testing.T) {
	provider := issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
	synctest.Test(t, func(t *testing.T) {
		a := newAuthority(t, provider, Options{Issuers: []config.Issuer{{Name: "main", URL: provider.URL}}, ClockSkew: 5 * time.Second})
		start := time.Now()
		token := provider.Token("ann", map[string]any{"nbf": start.Add(10 * time.Second), "exp": start.Add(time.Minute)})
		for _, step := range []struct {
			at   int
			want label
		}{{4999, notYetValid}, {5000, accepted}, {64999, accepted}, {65000, expired}} {
			time.Sleep(time.Until(start.Add(time.Duration(step.at) * time.Millisecond)))
			assert.Equal(t, step.want, outcome(a, token), "after %d ms", step.at)
		}
	})
}

func TestCacheHitNeedsNoKeyAndOneAllocationAtMost(t *testing.T) {
	provider := issuer.Start(t)
	a := trusting(t, provider)
	header := "Bearer " + provider.Token("ann", nil)
	first, err := a.Verify(t.Context(), header)
	require.NoError(t, err)
	a.providers[provider.URL].keys.keys[0].material = nil

	var again *ident.Token
	allocations := testing.AllocsPerRun(1000, func() { again, _ = a.Verify(t.Context(), header) })
	assert.Same(t, first, again)
	assert.LessOrEqual(t, allocations, 1.0)
}

func TestCacheIsBounded(t *testing.T) {
	a := newAuthority(t, nil, Options{Issuers: []config.Issuer{{Name: "main", URL: "app", Secret: secret}}})
	a.cache = newCache(20_000)
	for n := range 200 {
		mustVerify(t, a, issuer.Sign(jwa.HS256, []byte(secret), "", issuer.Payload("app", "ann", map[string]any{"jti": n})))
	}
	assert.Less(t, a.cache.Len(), 50)
}

func TestOwnAndDevTokens(t *testing.T) {
	dev := newAuthority(t, nil, Options{Dev: true})
	keys := Options{Key: dev.options.Key, DevKey: dev.options.DevKey}
	production := newAuthority(t, nil, keys)
	keys.Deployment, keys.Dev = "two", true
	other := newAuthority(t, nil, keys)
	sign := func(token ident.Token) string {
		signed, err := dev.Sign(t.Context(), token)
		require.NoError(t, err)
		return signed
	}
	verifyUndated := func(a *Authority, signed string) ident.Token {
		token := mustVerify(t, a, signed)
		assert.False(t, token.IssuedAt.IsZero())
		token.IssuedAt = time.Time{}
		return token
	}
	own := ident.Token{
		Sub: "corp:é", Name: "Ann Lee", GivenName: "Ann", Email: "ann@example.com", EmailVerified: true,
		ActiveTenant: "tenant_a", Epoch: 2, KeyGeneration: 1, ExpiresAt: time.Now().Add(time.Hour).Truncate(time.Second).UTC(),
	}
	assert.Equal(t, own, verifyUndated(production, sign(own)))
	assert.Equal(t, wrongIssuer, outcome(other, sign(own)))

	admin := own
	admin.Admin, admin.ExpiresAt = true, own.ExpiresAt.Add(999*time.Millisecond)
	assert.Equal(t, own, verifyUndated(dev, sign(admin)), "only a dev token carries admin, and exp rounds down")
	admin.Dev, admin.KeyGeneration, admin.ExpiresAt = true, 0, own.ExpiresAt
	assert.Equal(t, admin, verifyUndated(dev, sign(admin)))
	assert.Equal(t, devToken, outcome(production, sign(admin)))

	var devKey any
	require.NoError(t, dev.dev.latest.Load().private.Raw(&devKey))
	assert.Equal(t, wrongSignature, outcome(dev, issuer.Sign(jwa.ES256, devKey, "", issuer.Payload(dev.own.name, "ann", nil))))

	published, err := jwk.Parse(dev.JWKS(t.Context()))
	require.NoError(t, err)
	assert.NotContains(t, string(dev.JWKS(t.Context())), `"d"`)
	_, err = jwt.ParseString(sign(own), jwt.WithKeySet(published))
	require.NoError(t, err)
	_, err = jwt.ParseString(sign(admin), jwt.WithKeySet(published))
	require.Error(t, err)

	for _, bad := range []ident.Token{{}, {Sub: "a\n"}, {Sub: "\xff"}, {Sub: "a", Name: strings.Repeat("x", 16<<10)}} {
		bad.ExpiresAt = own.ExpiresAt
		_, err := dev.Sign(t.Context(), bad)
		assert.True(t, apierr.HasStatus(err, http.StatusBadRequest), "%q: %v", bad.Sub, err)
	}
}

func BenchmarkVerify(b *testing.B) {
	provider := issuer.Start(b)
	a := trusting(b, provider)
	token := provider.Token("ann", nil)
	mustVerify(b, a, token)
	b.Run("cached", func(b *testing.B) {
		for header := "Bearer " + token; b.Loop(); {
			_, _ = a.Verify(b.Context(), header)
		}
	})
	b.Run("uncached", func(b *testing.B) {
		for b.Loop() {
			_, _ = a.verify(b.Context(), token)
		}
	})
}

func TestAnExpiredTokenLeavesTheCacheUnasked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAuthority(t, nil, Options{})
		go a.Run(t.Context())
		for _, life := range []time.Duration{time.Minute, time.Hour} {
			token, err := a.Sign(t.Context(), ident.Token{Sub: "alice", ExpiresAt: time.Now().Add(life)})
			require.NoError(t, err)
			mustVerify(t, a, token)
		}
		require.Equal(t, 2, a.cache.Len())
		time.Sleep(time.Minute + 2*sweepInterval)
		assert.Equal(t, 1, a.cache.Len())
	})
}
