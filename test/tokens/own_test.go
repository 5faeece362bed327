package tokens

import (
	"strings"
	"testing"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwk"
	"github.com/lestrrat-go/jwx/v2/jwt"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// verifyAsAnotherService uses nothing but the published keys.
func verifyAsAnotherService(t *testing.T, server *harness.Server, token string) (jwt.Token, error) {
	published := server.Client().Get(t, "/.well-known/jwks.json").Want(200)
	require.False(t, published.Has("keys.0.d"), "the private key is published")
	keys, err := jwk.Parse(published.Body)
	require.NoError(t, err)
	return jwt.ParseString(token, jwt.WithKeySet(keys))
}

func exchange(t *testing.T, client *harness.Client, body any) string {
	t.Helper()
	return client.Post(t, "/__token", body).Want(200).String("token")
}

func mint(t *testing.T, store *harness.Store, args ...string) string {
	t.Helper()
	return strings.TrimSpace(store.Run(t, append([]string{"token"}, args...)...).Want(0).Stdout)
}

func TestDevTokensAreWorthlessWithoutDev(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--dev", "--issuer", provider.URL)
	admin := server.Admin(t, "ann")
	exchanged := exchange(t, admin, doc{})
	devTokens := []string{admin.Token, exchanged, exchange(t, admin.WithToken(exchanged), doc{})}
	fromProvider := exchange(t, server.Client().WithToken(provider.Token("bob", nil)), doc{})
	for _, token := range devTokens {
		me(t, server, token).Want(200)
		_, err := verifyAsAnotherService(t, server, token)
		require.Error(t, err)
	}
	assert.Contains(t, me(t, harness.Start(t, "--dev"), admin.Token).Want(401).String("reason"), "another couchgate deployment")

	server.RestartWithoutDev("--issuer", provider.URL, "--app", "notes")
	for _, token := range devTokens {
		assert.Contains(t, me(t, server, token).Want(401).String("reason"), "runs without --dev")
	}
	server.Client().Post(t, "/__dev/token", doc{"sub": "ann"}).Want(401, 403, 404)
	me(t, server, fromProvider).Want(200)
}

func TestDevTokenRefusesASubjectThatCouldNotSignIn(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev")
	for _, sub := range []string{"", "a\nb", strings.Repeat("x", 513)} {
		assert.Contains(t, server.Client().Post(t, "/__dev/token", doc{"sub": sub}).Want(400).String("reason"), "sub")
	}
}

func TestTokenCommandSignsForEveryInstanceOfItsStore(t *testing.T) {
	t.Parallel()
	provider, store := quickIssuer(t), harness.NewStore(t)
	early := mint(t, store, "--sub", "ann", "--name", "Ann Lee", "--ttl", "10m")
	server := store.Start(t, "--issuer", provider.URL, "--app", "notes")
	ann := server.Client().WithToken(early)
	assert.Equal(t, "Ann Lee", ann.Get(t, "/__users/me").Want(200).String("name"))
	verified, err := verifyAsAnotherService(t, server, early)
	require.NoError(t, err)
	assert.Equal(t, "ann", verified.Subject())
	assert.WithinDuration(t, verified.IssuedAt().Add(10*time.Minute), verified.Expiration(), 30*time.Second)

	team := ann.Post(t, "/__tenants", doc{"name": "Team"}).Want(200, 201).String("_id")
	ann.Put(t, "/__users/me", doc{"active_tenant_id": team}).Want(200)
	later := mint(t, store, "--sub", "ann")
	assert.Equal(t, team, claimsOf(t, later)["active_tenant_id"])
	second := store.Start(t, "--users-api", "--app", "notes")
	second.Client().WithToken(later).Put(t, "/notes/a", doc{}).Want(201)
	ann.Get(t, "/t/"+team+"/notes/a").Want(200)

	foreign := mint(t, harness.NewStore(t), "--sub", "ann")
	assert.Contains(t, me(t, server, foreign).Want(401).String("reason"), "another couchgate deployment")
	refused := store.Run(t, "token", "--sub", "a\tb")
	assert.NotZero(t, refused.Code)
	assert.Empty(t, refused.Stdout)
	assert.Contains(t, refused.Stderr, "control character")
}

func TestExchangeAddsTheClaimAndNothingElse(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--config", issuersFile(t, doc{"name": "corp", "url": provider.URL, "id-prefix": "corp:"}))
	as := func(sub string, claims doc) *harness.Client {
		return server.Client().WithToken(provider.Token(sub, claims))
	}
	exp := time.Now().Add(5 * time.Minute).Truncate(time.Second)
	ann, bob := as("ann", doc{"exp": exp, "admin": true}), as("bob", nil)
	team := ann.Post(t, "/__tenants", doc{"name": "Team"}).Want(200, 201).String("_id")
	personal := ann.Get(t, "/__users/me").Want(200).String("personalTenantId")
	bob.Get(t, "/__users/me").Want(200)

	reply := ann.Post(t, "/__token", doc{"active_tenant_id": strings.TrimPrefix(team, "tenant_")}).Want(200)
	assert.Equal(t, "no-store", reply.Header.Get("Cache-Control"))
	assert.True(t, reply.Has("expires_at"))
	inTeam := ann.WithToken(reply.String("token"))
	inTeam.Put(t, "/notes/a", doc{}).Want(201)
	ann.Get(t, "/t/"+team+"/notes/a").Want(200)
	ann.Get(t, "/notes/a").Want(404)
	assert.Equal(t, "user_corp:ann", inTeam.Get(t, "/__users/me").Want(200).String("_id"))
	inTeam.Get(t, "/__users/user_corp:bob").Want(403, 404)

	t.Log("it never outlives the token presented, however often it is exchanged")
	for _, token := range []string{inTeam.Token, exchange(t, inTeam, doc{})} {
		assert.EqualValues(t, exp.Unix(), claimsOf(t, token)["exp"])
	}
	lasting := exchange(t, as("ann", doc{"exp": time.Now().AddDate(1, 0, 0)}), doc{})
	assert.LessOrEqual(t, claimsOf(t, lasting)["exp"], float64(time.Now().Add(time.Hour).Unix()))

	t.Log("without a choice it carries the stored tenant, whatever the claim presented")
	stale := as("ann", doc{"active_tenant_id": "tenant_gone"})
	stale.Get(t, "/notes/a").Want(403)
	assert.Equal(t, personal, claimsOf(t, exchange(t, stale, nil))["active_tenant_id"])

	bob.Post(t, "/__token", doc{"active_tenant_id": team}).Want(403)
	for field, body := range map[string]doc{"active_tenant_id": {"active_tenant_id": 7}, "sub": {"sub": "corp:ann"}, "admin": {"admin": true}} {
		assert.Contains(t, bob.Post(t, "/__token", body).Want(400).String("reason"), field)
	}
}
