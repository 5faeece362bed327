package tokens

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

// issuersFile writes a configuration file. JSON is YAML too.
func issuersFile(t *testing.T, issuers ...doc) string {
	content, err := json.Marshal(doc{"app": []string{"notes"}, "issuers": issuers})
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "couchgate.yaml")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

// claimsOf reads a token without verifying it.
func claimsOf(t *testing.T, token string) (claims doc) {
	parts := strings.Split(token, ".")
	require.Len(t, parts, 3)
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(payload, &claims))
	return claims
}

func TestSevenProvidersTokenShapes(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const (
		uuid     = "0b7e3c1e-52a4-4f0e-9d3b-6a1f6f1c2d90"
		firebase = "https://securetoken.google.com/my-project"
		resource = "https://sync.example.com"
		secret   = "the legacy secret of a Supabase project"
	)
	var omit issuer.Omit
	clerk, google := issuer.Start(t), issuer.Start(t)
	auth0 := issuer.StartWith(t, issuer.Options{Path: "/"})
	keycloak := issuer.StartWith(t, issuer.Options{Path: "/realms/main", OtherKeys: []any{
		doc{"kty": "RSA", "kid": "enc", "use": "enc", "alg": "RSA-OAEP", "e": "AQAB", "n": strings.Repeat("_", 340) + "_w"},
	}})
	supabase := issuer.StartWith(t, issuer.Options{Path: "/auth/v1", Algorithm: jwa.ES256})
	cognito := issuer.StartWith(t, issuer.Options{Path: "/eu-west-1_AbC123"})
	entra := issuer.StartWith(t, issuer.Options{Path: "/" + uuid + "/v2.0", OmitAlgorithm: true})
	legacy := func(sub string, claims doc) string {
		return issuer.Sign(jwa.HS256, []byte(secret), "", issuer.Payload(supabase.URL+"/legacy", sub, claims))
	}
	supabaseClaims := doc{"aud": "authenticated", "role": "authenticated", "email": "supa@example.com", "user_metadata": doc{
		"name": "Mallory", "email_verified": true, "active_tenant_id": "tenant_other", "sub": "other",
	}}
	type person struct {
		name, email string
		verified    bool
	}

	shapes := map[string]struct {
		settings doc
		sign     func(sub string, claims doc) string
		sub      string
		claims   doc
		want     person
		// Each change to the claims is accepted, or refused with the reason given as its key.
		accepted []doc
		refused  map[string]doc
	}{
		"clerk": {
			settings: doc{"url": clerk.URL + "/", "authorized-party": "https://app.example.com", "require-claim": "sid"},
			sign:     clerk.Token, sub: "user_2aBcD",
			claims:   doc{"azp": "https://app.example.com", "sid": "sess_1", "sts": "active", "active_tenant_id": nil, "name": nil, "email": nil},
			accepted: []doc{{"azp": omit}},
			refused: map[string]doc{
				"pending": {"sts": "pending"}, "azp": {"azp": "https://other.example.com"},
				"(client_id)": {"azp": omit, "sid": omit, "client_id": "an OAuth app"},
				`"sid"`:       {"azp": omit, "sid": omit, "sub": "mch_2aBcD"},
			},
		},
		"auth0": {
			settings: doc{"url": strings.TrimSuffix(auth0.URL, "/"), "audience": "https://api.example.com"},
			sign:     auth0.Token, sub: "auth0|64f1",
			claims:   doc{"aud": []string{auth0.URL + "userinfo", "https://api.example.com"}},
			accepted: []doc{{"aud": "https://api.example.com"}},
			refused: map[string]doc{
				"audience": {"aud": []string{auth0.URL + "userinfo"}},
				"machine":  {"sub": "AaiyAPdp@clients", "azp": "AaiyAPdp", "gty": "client-credentials"},
			},
		},
		"keycloak": {
			settings: doc{"url": keycloak.URL, "audience": "couchgate"},
			sign:     keycloak.Token, sub: "f:" + uuid + ":ann",
			claims:  doc{"aud": []string{"couchgate", "account"}, "preferred_username": "ann.lee"},
			want:    person{name: "ann.lee"},
			refused: map[string]doc{"Keycloak": {"sub": omit}},
		},
		"firebase": {
			settings: doc{"url": firebase, "jwks-url": google.JWKSURL},
			sign:     google.Token, sub: strings.Repeat("Ab/é", 32),
			claims: doc{"iss": firebase, "aud": "my-project", "name": "Ann Lee", "email": "fire@example.com", "email_verified": true},
			want:   person{"Ann Lee", "fire@example.com", true},
			refused: map[string]doc{
				"audience": {"aud": "other-project"},
				"issuer":   {"aud": "other-project", "iss": "https://securetoken.google.com/other-project"},
			},
		},
		"supabase": {
			settings: doc{"url": supabase.URL, "audience": "authenticated"},
			sign:     supabase.Token, sub: uuid, claims: supabaseClaims,
			want: person{email: "supa@example.com"},
		},
		"supabase-legacy": {
			settings: doc{"url": supabase.URL + "/legacy", "jwt-secret": secret, "audience": "authenticated"},
			sign:     legacy, sub: uuid, claims: doc{"aud": "authenticated", "email": ""},
			refused: map[string]doc{"subject": {"sub": omit, "role": "anon"}},
		},
		"cognito": {
			settings: doc{"url": cognito.URL, "audience": []string{"app1", resource}, "authorized-party": "app1"},
			sign:     cognito.Token, sub: uuid,
			claims:   doc{"aud": "app1", "email": "cog@example.com", "email_verified": "true", "given_name": "Ann", "family_name": "Lee"},
			want:     person{"Ann Lee", "cog@example.com", true},
			accepted: []doc{{"aud": omit, "client_id": "app1", "token_use": "access"}, {"aud": resource, "client_id": "app1", "token_use": "access"}},
			refused: map[string]doc{
				"audience": {"aud": omit, "client_id": "app2"}, "(aud)": {"aud": "app2", "client_id": "app1"},
				"(client_id)": {"aud": resource, "client_id": "app2"},
			},
		},
		"entra": {
			settings: doc{"url": entra.URL, "audience": uuid, "require-claim": []string{"scp"}},
			sign:     entra.Token, sub: "AAAAAAAAAAAAAAAAAAAAAIkzqFVrSaSaFHy782bb-_Q",
			claims:  doc{"aud": uuid, "scp": "sync", "name": "Ann Lee", "preferred_username": "ann@corp.example", "email": "entra@example.com"},
			want:    person{"Ann Lee", "entra@example.com", false},
			refused: map[string]doc{`"scp"`: {"scp": omit, "idtyp": "app", "roles": []string{"Sync"}}},
		},
	}
	var issuers []doc
	for name, shape := range shapes {
		shape.settings["name"], shape.settings["id-prefix"] = name, name+":"
		issuers = append(issuers, shape.settings)
	}
	server := harness.Start(t, "--config", issuersFile(t, issuers...))

	for name, shape := range shapes {
		t.Run(name, func(t *testing.T) {
			sign := func(changes doc) string {
				claims := maps.Clone(shape.claims)
				maps.Copy(claims, changes)
				return shape.sign(shape.sub, claims)
			}
			client := server.Client().WithToken(sign(nil))
			client.Put(t, "/notes/a", doc{}).Want(201)
			user := client.Get(t, "/__users/"+url.PathEscape("user_"+name+":"+shape.sub)).Want(200).Doc("")
			assert.Equal(t, name+":"+shape.sub, user["sub"])

			var got person
			got.name, _ = user["name"].(string)
			got.email, _ = user["email"].(string)
			got.verified, _ = claimsOf(t, client.Post(t, "/__token", doc{}).Want(200).String("token"))["email_verified"].(bool)
			assert.Equal(t, shape.want, got)

			for _, changes := range shape.accepted {
				client.WithToken(sign(changes)).Get(t, "/notes/a").Want(200)
			}
			for reason, changes := range shape.refused {
				assert.Contains(t, me(t, server, sign(changes)).Want(401).String("reason"), reason)
			}
		})
	}
	const encrypted = "eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIn0..aXY.Y2lwaGVydGV4dA.dGFn"
	assert.Contains(t, me(t, server, encrypted).Want(401).String("reason"), "Auth0 issues such opaque access tokens when the app asks for no audience")
}

func TestSubjectsSurviveVerbatim(t *testing.T) {
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "notes")
	for _, sub := range []string{"2aB", "2ab", "user_2aB", "auth0|x", "a/b", "a%2Fb", "a+b", "a b", "é", "e\u0301", "..", "me", "_design/x", `"?#`, strings.Repeat("😀", 128)} {
		client := server.Client().WithToken(provider.Token(sub, nil))
		assert.Equal(t, "user_"+sub, client.Get(t, "/__users/me").Want(200).String("_id"))
		client.Put(t, "/notes/a", doc{}).Want(201) // A conflict, if two of them shared a database.
	}
}

func TestSameSubjectOfTwoIssuersIsNeverOneUser(t *testing.T) {
	t.Parallel()
	first, staff, moved := quickIssuer(t), quickIssuer(t), quickIssuer(t)
	server := harness.Start(t, "--admin-sub", "ann", "--config", issuersFile(t,
		doc{"name": "first", "url": first.URL}, doc{"name": "staff", "url": staff.URL, "id-prefix": "staff:"}))
	as := func(provider *issuer.Issuer, sub string) *harness.Client {
		return server.Client().WithToken(provider.Token(sub, doc{"email": "ann@example.com", "email_verified": true}))
	}
	as(first, "ann").Put(t, "/notes/a", doc{"by": "first"}).Want(201)
	as(staff, "ann").Get(t, "/notes/a").Want(404)
	as(staff, "ann").Put(t, "/notes/a", doc{"by": "staff"}).Want(201)
	assert.Equal(t, "user_staff:ann", as(staff, "ann").Get(t, "/__users/me").Want(200).String("_id"))
	as(staff, "ann").Get(t, "/__users/user_ann").Want(403, 404)
	assert.Contains(t, as(first, "staff:ann").Get(t, "/notes/a").Want(401).String("reason"), "id prefix of another issuer")
	me(t, server, staff.Token("ann", doc{"iss": first.URL})).Want(401)

	t.Log("an issuer's URL changes under its name")
	server.Restart("--app", "notes", "--issuer", moved.URL, "--issuer-name", "first")
	assert.Equal(t, "first", as(moved, "ann").Get(t, "/notes/a").Want(200).String("by"))
	as(first, "ann").Get(t, "/notes/a").Want(401)
	as(moved, "staff:ann").Get(t, "/notes/a").Want(401, 403) // Its issuer is gone, but the user stays that issuer's.

	t.Log("another issuer takes the place without a prefix")
	server.Restart("--app", "notes", "--issuer", staff.URL, "--issuer-name", "staff")
	assert.Contains(t, as(staff, "ann").Get(t, "/notes/a").Want(401, 403).String("reason"), "another")
	as(staff, "ann").Post(t, "/__token", doc{}).Want(401, 403)
}

func TestSameUIDOfTwoFirebaseTenantsIsNeverOneUser(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const project = "https://securetoken.google.com/my-project"
	google := quickIssuer(t)
	server := harness.Start(t, "--app", "notes", "--issuer", project, "--jwks-url", google.JWKSURL, "--audience", "*")
	as := func(uid string, firebase any) *harness.Client {
		return server.Client().WithToken(google.Token(uid, doc{"iss": project, "aud": "my-project", "firebase": firebase}))
	}
	north, south, none := doc{"tenant": "north-1a2b"}, doc{"tenant": "south-3c4d"}, doc{"sign_in_provider": "password"}
	// This stores a user whose Firebase tenant is not recorded.
	as("earlier", issuer.Omit{}).Put(t, "/notes/earlier", doc{}).Want(201)
	as("ann", north).Put(t, "/notes/ann", doc{}).Want(201)
	as("bob", none).Put(t, "/notes/bob", doc{}).Want(201)

	for uid, pools := range map[string][]doc{"ann": {north, south, none}, "bob": {none, north}, "earlier": {south, north, none}} {
		assert.Equal(t, "user_"+uid, as(uid, pools[0]).Get(t, "/__users/me").Want(200).String("_id"))
		for _, other := range pools[1:] {
			assert.Contains(t, as(uid, other).Get(t, "/notes/"+uid).Want(403).String("reason"), "firebase.tenant")
			as(uid, other).Post(t, "/__token", doc{}).Want(403)
		}
		as(uid, pools[0]).Get(t, "/notes/"+uid).Want(200)
	}
	wantVerdict(t, server, google.Token("ann", doc{"iss": project, "aud": "other-project"}), "(aud)", "* does not lift Firebase's check")
}

func TestOverlappingPrefixesStopTheStart(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	file := issuersFile(t,
		doc{"name": "a", "url": "a", "jwt-secret": "a", "id-prefix": "x-"},
		doc{"name": "b", "url": "b", "jwt-secret": "b", "id-prefix": "x-y-"})
	result := harness.NewStore(t).Run(t, "serve", "--listen", "127.0.0.1:0", "--config", file)
	assert.NotZero(t, result.Code)
	assert.Contains(t, result.Stderr, "overlaps")
}
