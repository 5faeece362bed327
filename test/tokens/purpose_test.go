package tokens

import (
	"testing"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jws"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

// verdict is a token's claims, and part of the reason for its 401, or "" if it signs in.
type verdict struct {
	claims doc
	reason string
}

func wantVerdict(t *testing.T, server *harness.Server, token, reason string, what any) {
	t.Helper()
	if reply := me(t, server, token); reason == "" {
		assert.Equal(t, 200, reply.Status, "%v: %s", what, reply.Text())
	} else if assert.Equal(t, 401, reply.Status, what) {
		assert.Contains(t, reply.String("reason"), reason, what)
	}
}

func TestATokenForAnotherAppDoesNotSignIn(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const app = "https://app.example.com"
	provider := quickIssuer(t)
	server := harness.Start(t, "--issuer", provider.URL, "--authorized-party", app)
	for _, c := range []verdict{
		{doc{}, ""},
		{doc{"azp": app, "aud": "anything"}, ""},
		{doc{"client_id": app, "aud": "an API"}, ""},
		{doc{"aud": []string{"an API", app}}, ""},
		{doc{"azp": "other", "client_id": app}, "(azp)"},
		{doc{"azp": 7}, "(azp)"},
		{doc{"azp": nil, "client_id": "other"}, "(client_id)"},
		{doc{"client_id": "other", "aud": app}, "(client_id)"},
		{doc{"cid": "other"}, "(cid)"},
		{doc{"appid": "other"}, "(appid)"},
		{doc{"aud": "other"}, "(aud)"},
	} {
		wantVerdict(t, server, provider.Token("ann", c.claims), c.reason, c.claims)
	}

	server.Restart("--issuer", provider.URL, "--authorized-party", app, "--audience", "api")
	for _, c := range []verdict{{doc{"aud": "api"}, ""}, {doc{"aud": "api", "client_id": "other"}, "(client_id)"}} {
		wantVerdict(t, server, provider.Token("ann", c.claims), c.reason, c.claims)
	}
}

func TestATokenWithAnAudienceNeedsASetting(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	unset, open := quickIssuer(t), quickIssuer(t)
	server := harness.Start(t, "--issuer", unset.URL, "--config", issuersFile(t, doc{"name": "open", "url": open.URL, "id-prefix": "open:", "audience": "*"}))
	for _, c := range []verdict{
		{doc{}, ""}, {doc{"aud": nil}, ""}, {doc{"client_id": "an app"}, ""},
		{doc{"aud": "an app"}, "--audience"}, {doc{"aud": []string{"an app", "an API"}}, "--audience"}, {doc{"aud": "*"}, "--audience"},
	} {
		wantVerdict(t, server, unset.Token("ann", c.claims), c.reason, c.claims)
		wantVerdict(t, server, open.Token("ann", c.claims), "", c.claims)
	}
}

func TestOnlyAccessTokensAndIDTokensSignIn(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const secret = "a secret that is longer than thirty-two bytes"
	server := harness.Start(t, "--issuer", "provider", "--jwt-secret", secret, "--audience", "app")
	sign := func(typ string, claims doc) string {
		header := jws.NewHeaders()
		require.NoError(t, header.Set(jws.TypeKey, typ))
		claims["aud"] = "app"
		token, err := jws.Sign(issuer.Payload("provider", "ann", claims), jws.WithKey(jwa.HS256, []byte(secret), jws.WithProtectedHeaders(header)))
		require.NoError(t, err)
		return string(token)
	}
	for _, typ := range []string{"", "JWT", "jwt", "at+jwt", "application/AT+JWT", "id_token+jwt"} {
		wantVerdict(t, server, sign(typ, doc{}), "", typ)
	}
	for _, typ := range []string{"logout+jwt", "application/Logout+JWT", "secevent+jwt", "token-introspection+jwt", "dc+sd-jwt"} {
		wantVerdict(t, server, sign(typ, doc{}), "(typ)", typ)
	}
	for _, c := range []verdict{
		{doc{"events": doc{"http://schemas.openid.net/event/backchannel-logout": doc{}}}, "(events)"},
		{doc{"events": doc{"concerts": 3}}, ""},
		{doc{"cnf": doc{"jkt": "a key's thumbprint"}}, "(cnf)"},
		{doc{"cnf": doc{"x5t#S256": "a certificate's thumbprint"}}, "(cnf)"},
		{doc{"cnf": nil}, ""},
		{doc{"sub": "AaiyAPdp@clients"}, "machine"},
		{doc{"sub": "reports", "client_id": "reports"}, "machine"},
		{doc{"idtyp": "app"}, "machine"},
		{doc{"sub": "ann@clients.example", "client_id": "reports", "idtyp": "user"}, ""},
	} {
		wantVerdict(t, server, sign("JWT", c.claims), c.reason, c.claims)
	}
}

func TestATokenMustMeetEveryRequiredClaim(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--issuer", provider.URL, "--require-claim", "sid,scp=sync", "--require-claim", "https://example.com/team=red wing",
		"--require-claim", "firebase.tenant=north,https://example.com/app.plan.paid")
	token := func(name string, value any) string {
		claims := doc{
			"sid": "s", "scp": "openid sync", "https://example.com/team": "red wing",
			"firebase": doc{"tenant": "north"}, "https://example.com/app": doc{"plan": doc{"paid": true}},
		}
		claims[name] = value
		return provider.Token("ann", claims)
	}
	for name, values := range map[string]struct{ accepted, refused []any }{
		"sid":                      {[]any{"s", true, 0, []string{"s"}}, []any{issuer.Omit{}, nil, "", false, "false", []string{}}},
		"scp":                      {[]any{"sync", []string{"openid", "sync"}}, []any{issuer.Omit{}, "syncing", "Sync", doc{"sync": true}}},
		"https://example.com/team": {[]any{[]any{1, "red wing"}}, []any{"red", "red wing blue"}},
	} {
		for _, value := range values.accepted {
			wantVerdict(t, server, token(name, value), "", value)
		}
		for _, value := range values.refused {
			wantVerdict(t, server, token(name, value), `claim "`+name+`"`, value)
		}
	}
	for _, value := range []any{issuer.Omit{}, "north", doc{}, doc{"tenant": "south"}, doc{"identities": doc{"tenant": "north"}}} {
		wantVerdict(t, server, token("firebase", value), `claim "firebase.tenant"`, value)
	}
	wantVerdict(t, server, token("https://example.com/app", doc{"plan": doc{"paid": false}}), "app.plan.paid", "two levels down")
	exchanged := exchange(t, server.Client().WithToken(token("sid", "s")), doc{})
	wantVerdict(t, server, exchanged, "", "couchgate's own token")
}
