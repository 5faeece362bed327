package organizations

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestOrganizationsWithAccountsAndCouchDBsLogin(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := newIssuer(t)
	server := harness.Start(t, "--dev", "--app", "notes", "--issuer", provider.URL, "--organizations", "clerk",
		"--provider-webhook-secret", secret, "--self-erase", "1s", "--users-api")
	anyone, root := server.Client(), server.Admin(t, "root")
	key := anyone.WithToken(strings.TrimSpace(server.Store.Run(t, "apikey", "create", "--name", "glue", "--permission", "TENANT_MANAGE,USER_DELETE").Want(0).Stdout))
	tokenOf := func(sub, org string) *harness.Client {
		claims := clerkClaims(org, "admin")
		claims["email"], claims["email_verified"] = sub+"@example.com", true
		return anyone.WithToken(provider.Token(sub, claims))
	}
	post := func(t *testing.T, event doc) {
		body := encode(t, event)
		asClerk(anyone, body, time.Now()).Post(t, "/__provider/default", body).Want(200)
	}

	t.Run("a removal finds someone who erased themselves", func(t *testing.T) {
		const notes = "/t/org:acme/notes"
		subs, old := []string{"user_A", "user_B", "user_C", "user_D"}, []*harness.Client{}
		for _, sub := range subs {
			user := tokenOf(sub, "acme")
			user.Get(t, notes).Want(200)
			user.Post(t, "/__users/me/erase", nil).Want(200)
			old = append(old, user)
		}
		for _, user := range old {
			harness.Until(t, "the user is erased", func() bool { return user.Get(t, notes).Status == 401 })
		}
		assert.Empty(t, key.Get(t, "/__tenants/org:acme/members").Want(200).Pluck("", "userId"))

		for i, sub := range subs {
			again := tokenOf(sub, "acme")
			if signsUpFirst := i < 2; signsUpFirst {
				again.Get(t, notes).Want(200)
			}
			if i%2 == 0 {
				post(t, clerkRemoval("acme", sub, time.Now()))
			} else {
				key.Delete(t, "/__tenants/org:acme/members/"+sub).Want(200)
			}
			again.Get(t, notes).Want(403)
			again.Get(t, "/notes").Want(200)
			post(t, clerkEvent("user.deleted", time.Now(), doc{"id": sub}))
			again.Get(t, "/notes").Want(403)
		}
	})

	t.Run("groups and a key's powers over teams are refused", func(t *testing.T) {
		const tenant = "/__tenants/org:north"
		ann := tokenOf("ann", "north")
		ann.Put(t, "/t/org:north/notes/a", doc{}).Want(201)
		for _, caller := range []*harness.Client{ann, root, key} {
			caller.Put(t, tenant+"/members/ann/groups/billing", nil).Want(403)
			caller.Delete(t, tenant+"/members/ann/groups/admin").Want(403)
			caller.Post(t, tenant+"/transfer", doc{"userId": "ann"}).Want(403)
		}
		key.Put(t, tenant, doc{"name": "Renamed"}).Want(403)
		key.Delete(t, tenant).Want(403)
		assert.Equal(t, []string{"admin"}, key.Get(t, tenant+"/members").Want(200).Strings("0.groups"))
		root.Delete(t, tenant).Want(200)
		key.Post(t, tenant+"/purge", nil).Want(403)
		root.Post(t, tenant+"/purge", nil).Want(200)
	})

	t.Run("a cookie or a password opens none", func(t *testing.T) {
		const notes = "/t/org:south/notes"
		id := root.Post(t, "/users", doc{"username": "kim", "name": "Kim", "emailAddress": "kim@example.com", "password": "ended by the link"}).Want(201).String("id")
		kim := tokenOf("kim", "south")
		kim.Get(t, notes).Want(200)
		root.Patch(t, "/users/"+id, doc{"password": "her password"}).Want(200)
		cookie, _, _ := strings.Cut(anyone.Post(t, "/_session", doc{"name": "kim", "password": "her password"}).Want(200).Header.Get("Set-Cookie"), ";")
		basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("kim:her password"))
		for _, client := range []*harness.Client{anyone.With("Cookie", cookie), anyone.With("Authorization", basic)} {
			assert.Contains(t, client.Get(t, "/__users/me").Want(200).Strings("tenantIds"), "tenant_org:south")
			assert.Equal(t, "other_organization", client.Get(t, notes).Want(403).String("error"))
		}
		for _, token := range []string{kim.Token, kim.Post(t, "/__token", nil).Want(200).String("token")} {
			anyone.With("Cookie", "AuthSession="+token).Get(t, notes).Want(401)
		}
	})
}
