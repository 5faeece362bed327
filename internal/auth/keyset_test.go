package auth

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/config"
	"couchgate/internal/protocol/apierr"
	"couchgate/test/issuer"
)

// onFakeClock runs a test in which sleeping takes no time.
func onFakeClock(t *testing.T, test func(t *testing.T, provider *issuer.Issuer)) {
	provider := issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
	synctest.Test(t, func(t *testing.T) { test(t, provider) })
}

func running(t *testing.T, a *Authority) *Authority {
	go a.Run(t.Context())
	synctest.Wait()
	return a
}

func TestRotatedKeyWorksAtOnce(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		a := running(t, trusting(t, provider))
		old := provider.Token("ann", nil)
		provider.Rotate()
		assert.Equal(t, accepted, outcome(a, provider.Token("ann", nil)))
		assert.Equal(t, accepted, outcome(a, old))
		assert.Equal(t, 2, provider.Fetches())
	})
}

func TestTokenWithoutKeyIDFollowsARotation(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		a := running(t, trusting(t, provider))
		provider.Rotate()
		assert.Equal(t, accepted, outcome(a, provider.TokenAs(jwa.ES256, "", "ann", nil)))
	})
}

func TestFloodOfUnknownKeysIsBoundedAndNeverRefusesANewKey(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		a := running(t, trusting(t, provider))
		madeUp := func(n int) string { return provider.TokenAs(jwa.ES256, fmt.Sprint(n), "ann", nil) }
		for n := range 300 {
			assert.NotEqual(t, accepted, outcome(a, madeUp(n)))
			time.Sleep(time.Second)
		}
		assert.LessOrEqual(t, provider.Fetches(), 2+refetchBurst+int(300*time.Second/refetchEvery))
		assert.Len(t, a.providers[provider.URL].keys.absent, maxAbsent)

		time.Sleep(refetchEvery)
		require.Equal(t, unknownKey, outcome(a, madeUp(-1)))
		outcome(a, madeUp(-2))
		assert.Equal(t, unknownKey, outcome(a, madeUp(-1)), "the provider has answered for this key")
		provider.Rotate()
		fresh := provider.Token("ann", nil)
		_, err := a.Verify(t.Context(), "Bearer "+fresh)
		require.True(t, apierr.HasStatus(err, http.StatusServiceUnavailable), "a 401 would end the sync: %v", err)
		assert.Equal(t, "3", apierr.From(err).Header.Get("Retry-After"))
		time.Sleep(refetchEvery)
		assert.Equal(t, accepted, outcome(a, fresh))
	})
}

func TestFetchThatPredatesAKeyDoesNotRefuseIt(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		slow := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			provider.ServeHTTP(w, r)
			time.Sleep(time.Second)
		})
		a := running(t, newAuthority(t, slow, Options{Issuers: []config.Issuer{{Name: "main", URL: provider.URL, JWKSURL: provider.JWKSURL}}}))
		provider.Rotate()
		var group sync.WaitGroup
		for range 20 {
			group.Go(func() { assert.Equal(t, accepted, outcome(a, provider.Token("ann", nil))) })
		}
		group.Wait()
		assert.Equal(t, 2, provider.Fetches())
	})
}

func TestRefreshDropsWithdrawnKeysAndTheirCachedTokens(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		a := running(t, trusting(t, provider))
		old := provider.Token("ann", nil)
		provider.Rotate()
		fresh := provider.Token("ann", nil)
		cached, err := a.Verify(t.Context(), "Bearer "+fresh)
		require.NoError(t, err)
		provider.Withdraw()
		require.Equal(t, accepted, outcome(a, old))

		time.Sleep(refreshEvery + time.Second)
		for range 10 {
			assert.Equal(t, unknownKey, outcome(a, old))
		}
		again, _ := a.Verify(t.Context(), "Bearer "+fresh)
		assert.Same(t, cached, again, "a refresh keeps the tokens of unchanged keys")
	})
}

func TestLastKeysOutliveTheProvider(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		a := running(t, trusting(t, provider))
		provider.SetDown(true)
		time.Sleep(3 * time.Hour)
		assert.Equal(t, accepted, outcome(a, provider.Token("ann", nil)))
		assert.Less(t, provider.Fetches(), 200)
		provider.Rotate()
		assert.Equal(t, keysUnavailable, outcome(a, provider.Token("ann", nil)))
	})
}

func TestProviderDownAtStart(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		provider.SetDown(true)
		a := running(t, trusting(t, provider))
		for range 10 {
			assert.Equal(t, keysUnavailable, outcome(a, provider.Token("ann", nil)))
		}
		assert.Equal(t, expired, outcome(a, provider.Token("ann", map[string]any{"exp": 1})))
		provider.SetDown(false)
		time.Sleep(1500 * time.Millisecond)
		assert.Equal(t, accepted, outcome(a, provider.Token("ann", nil)))
	})
}

func TestHungProviderHoldsUpOnlyUnknownKeys(t *testing.T) {
	onFakeClock(t, func(t *testing.T, provider *issuer.Issuer) {
		var hung atomic.Bool
		a := running(t, newAuthority(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if hung.Load() {
				<-r.Context().Done()
			}
			provider.ServeHTTP(w, r)
		}), Options{Issuers: []config.Issuer{{Name: "main", URL: provider.URL}}}))
		hung.Store(true)
		time.Sleep(refreshEvery + time.Second)
		start := time.Now()
		assert.Equal(t, accepted, outcome(a, provider.Token("ann", nil)))
		assert.Zero(t, time.Since(start))
		assert.Equal(t, keysUnavailable, outcome(a, provider.TokenAs(jwa.ES256, "new", "ann", nil)))
		assert.LessOrEqual(t, time.Since(start), fetchTimeout)
	})
}

func TestBadAnswersFromAProviderAreExplained(t *testing.T) {
	const discovery = `{"issuer": "https://id.test/", "jwks_uri": "https://id.test/keys"}`
	for _, c := range []struct{ discovery, keys, want string }{
		{`<html>`, ``, "expected JSON"},
		{`{"issuer": "https://other.test"}`, ``, `the issuer is "https://other.test"`},
		{`{"issuer": "https://id.test"}`, ``, "jwks_uri"},
		{strings.Replace(discovery, "https://id.test/keys", "http://id.test/keys", 1), ``, "not https"},
		{discovery, `redirect`, "not https"},
		{discovery, `{"error": "busy"}`, "not a key set"},
		{discovery, `{"keys": []}`, "--jwt-secret"},
		{discovery, `{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}`, "key 1: it is not an RSA"},
		{discovery, `{"keys": [{"kty": "RSA", "e": "AQAB", "n": "` + encode(strings.Repeat("\xff", 128)) + `"}]}`, "key 1:"},
		{discovery, `{"keys": [` + strings.Repeat(" ", maxDocumentBytes) + `]}`, "within 1048576 bytes"},
	} {
		a := newAuthority(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.URL.Path == config.DiscoveryPath:
				_, _ = io.WriteString(w, c.discovery)
			case c.keys == "redirect":
				http.Redirect(w, r, "http://id.test/keys", http.StatusFound)
			default:
				_, _ = io.WriteString(w, c.keys)
			}
		}), Options{Issuers: []config.Issuer{{Name: "main", URL: "https://id.test"}}})
		token := encode(`{"alg":"RS256"}`) + "." + encode(string(issuer.Payload("https://id.test", "ann", nil))) + ".AAAA"
		_, err := a.Verify(t.Context(), "Bearer "+token)
		assert.True(t, apierr.HasStatus(err, http.StatusServiceUnavailable), c.want)
		assert.ErrorContains(t, err, c.want)
	}
}

func TestKeysThatMovedAreFoundAgain(t *testing.T) {
	provider := issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
	f := newFetcher(config.Issuer{URL: provider.URL}, inMemory{provider})
	f.url, f.confirmed = provider.URL+"/gone", true
	_, _, err := f.fetch(t.Context())
	require.ErrorContains(t, err, "404")
	keys, _, err := f.fetch(t.Context())
	require.NoError(t, err)
	assert.Len(t, keys, 1)
}
