// Package tokens tests sign-in from outside: providers' tokens, couchgate's own, and the push to Clerk.
package tokens

import (
	"strings"
	"testing"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

type doc = harness.Doc

// quickIssuer spares a test the making of an RSA key.
func quickIssuer(t *testing.T) *issuer.Issuer {
	return issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
}

// me asks who a token is.
func me(t *testing.T, server *harness.Server, token string) *harness.Reply {
	t.Helper()
	return server.Client().WithToken(token).Get(t, "/__users/me")
}

func TestBadTokensGet401WithTheReasonAndChangeNothing(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider, stranger := issuer.Start(t), issuer.Start(t)
	server := harness.Start(t, "--app", "notes", "--issuer", provider.URL, "--audience", "api", "--admin-sub", "root", "--log-level", "debug")
	good := doc{"aud": "api"}
	with := func(name string, value any) string {
		claims := doc{"aud": "api"}
		claims[name] = value
		return provider.Token("ann", claims)
	}
	payload, asProvider := issuer.Payload(provider.URL, "ann", good), doc{"aud": "api", "iss": provider.URL}

	cases := []struct{ name, token, reason string }{
		{"expired", with("exp", time.Now().Add(-time.Minute)), "expired"},
		{"not yet valid", with("nbf", time.Now().Add(time.Hour)), "not yet valid"},
		{"without expiry", with("exp", issuer.Omit{}), "(exp)"},
		{"without subject", with("sub", issuer.Omit{}), "(sub)"},
		{"unsigned", issuer.Sign(jwa.NoSignature, nil, provider.KeyID(), payload), "unsigned"},
		{"by another key", stranger.Token("ann", asProvider), "does not publish"},
		{"by another key under the right id", stranger.TokenAs(jwa.RS256, provider.KeyID(), "ann", asProvider), "does not match"},
		{"public key as HMAC secret", issuer.Sign(jwa.HS256, provider.PublicKeyPEM(), provider.KeyID(), payload), "HS256"},
		{"algorithm of the token's choice", provider.TokenAs(jwa.PS256, provider.KeyID(), "ann", good), "algorithm"},
		{"of another issuer", stranger.Token("ann", good), "issuer"},
		{"for another audience", with("aud", "other"), "audience"},
		{"for no audience", with("aud", issuer.Omit{}), "audience"},
		{"over the size limit", with("filler", strings.Repeat("x", 16<<10)), "16384 bytes (--max-token-size)"},
		{"opaque", "an-opaque-access-token", "not a signed JWT"},
	}
	for _, c := range cases {
		client := server.Client().WithToken(c.token)
		for _, reply := range []*harness.Reply{
			client.Put(t, "/notes/a", doc{}), client.Post(t, "/__bootstrap", nil), client.Post(t, "/__token", doc{}), client.Get(t, "/__tenants"),
		} {
			assert.Equal(t, "unauthorized", reply.Want(401).String("error"), c.name)
			assert.Contains(t, reply.String("reason"), c.reason, c.name)
			assert.Contains(t, reply.Header.Get("WWW-Authenticate"), "Bearer", c.name)
			assert.NotContains(t, reply.Text(), c.token[len(c.token)-16:], c.name)
		}
	}

	token := with("filler", strings.Repeat("x", 11<<10))
	for _, query := range []string{"access_token", "token", "jwt", "authorization"} {
		reply := server.Client().Get(t, "/notes/_changes?"+query+"="+provider.Token("ann", good)).Want(401)
		assert.Contains(t, reply.String("reason"), "a token in a URL")
	}
	server.Client().With("Cookie", "__session="+token).Get(t, "/notes/").Want(401)

	server.Client().WithToken(provider.Token("root", good)).Get(t, "/__users/ann").Want(404)
	assert.Equal(t, "user_ann", me(t, server, token).Want(200).String("_id"))
	assert.NotContains(t, server.Log(), "eyJ", "every JWT begins so")
	assert.Zero(t, stranger.Fetches(), "a token cannot make the server contact its issuer")
}

func TestTokenSizeAndClockSkewAreSettings(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "notes", "--max-token-size", "64KiB", "--clock-skew", "10m")
	filled := func(size int) string { return provider.Token("ann", doc{"filler": strings.Repeat("x", size)}) }
	me(t, server, filled(45<<10)).Want(200)
	assert.Contains(t, me(t, server, filled(49<<10)).Want(401).String("reason"), "65536 bytes")

	me(t, server, provider.Token("ann", doc{"exp": time.Now().Add(-5 * time.Minute)})).Want(200)
	me(t, server, provider.Token("ann", doc{"exp": time.Now().Add(-11 * time.Minute)})).Want(401)
}

// A feed that ended at exp, while the token still passes, would make PouchDB ask again and again without a pause.
func TestFeedEndsWhenItsTokenStopsWorking(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "notes", "--clock-skew", "1m")
	server.Client().WithToken(provider.Token("ann", nil)).Get(t, "/notes/").Want(200)
	for _, table := range []string{"notes", "__tenants"} {
		t.Run(table, func(t *testing.T) {
			t.Parallel()
			client := server.Client().WithToken(provider.Token("ann", doc{"exp": time.Now().Add(3*time.Second - time.Minute)}))
			if poll := client.Get(t, "/"+table+"/_changes?feed=longpoll&since=now").Want(200, 401); poll.Status == 200 {
				assert.Empty(t, poll.Items("results"))
			}
			assert.Contains(t, client.Get(t, "/"+table+"/").Want(401).String("reason"), "expired")
		})
	}
}
