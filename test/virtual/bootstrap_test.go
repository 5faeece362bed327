package virtual_test

import (
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

type doc = harness.Doc

func signIn(t *testing.T, server *harness.Server, claims doc) *harness.Client {
	t.Helper()
	return server.Client().WithToken(server.DevToken(t, claims))
}

func TestBootstrap(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "roady", "--app", "notes")

	t.Run("links a user to a personal tenant, once", func(t *testing.T) {
		user := signIn(t, server, doc{"sub": "abc123", "name": "John Doe", "email": "user@example.com"})
		first := user.Post(t, "/__bootstrap", nil).Want(200)
		at := first.String("user_doc.createdAt")
		assert.Regexp(t, `^\d{4}-\d\d-\d\dT[\d:.]+Z$`, at)
		assert.True(t, first.Bool("bootstrapped"))
		assert.Equal(t, "tenant_abc123_personal", first.String("active_tenant_id"))
		assert.Equal(t, doc{
			"_id": "user_abc123", "_rev": first.String("user_doc._rev"), "type": "user", "sub": "abc123",
			"email": "user@example.com", "name": "John Doe",
			"personalTenantId": "tenant_abc123_personal", "active_tenant_id": "tenant_abc123_personal",
			"tenantIds": []any{"tenant_abc123_personal"},
			"tenants":   []any{doc{"tenantId": "tenant_abc123_personal", "role": "owner", "personal": true, "joinedAt": at}},
			"createdAt": at, "updatedAt": at,
		}, first.Doc("user_doc"))
		made := first.String("tenant_doc.createdAt")
		assert.Equal(t, doc{
			"_id": "tenant_abc123_personal", "_rev": first.String("tenant_doc._rev"), "type": "tenant", "name": "John's Workspace",
			"userId": "user_abc123", "userIds": []any{"user_abc123"}, "applicationId": "roady",
			"metadata": doc{"isPersonal": true, "autoCreated": true}, "createdAt": made, "updatedAt": made,
		}, first.Doc("tenant_doc"))

		again := user.Post(t, "/__bootstrap", "{}").Want(200)
		assert.False(t, again.Bool("bootstrapped"))
		assert.Equal(t, first.Doc("user_doc"), again.Doc("user_doc"))
	})

	t.Run("a first request succeeds, and records its app", func(t *testing.T) {
		user := server.User(t, "implicit")
		user.Put(t, "/notes/a", doc{}).Want(201)
		reply := user.Post(t, "/__bootstrap", nil).Want(200)
		assert.False(t, reply.Bool("bootstrapped"))
		assert.Equal(t, "notes", reply.String("tenant_doc.applicationId"))
	})

	t.Run("names the workspace from what the token has", func(t *testing.T) {
		for want, claims := range map[string]doc{
			"My Workspace":        {"sub": "n1"},
			"mailbox's Workspace": {"sub": "n2", "email": "mailbox@example.com"},
			"inbox's Workspace":   {"sub": "n3", "name": "inbox@example.com"},
			"Tab's Workspace":     {"sub": "n4", "name": " Tab\tSeparated ", "email": "not an address"},
		} {
			assert.Equal(t, want, signIn(t, server, claims).Get(t, "/__tenants").Want(200).String("0.name"))
		}
	})

	t.Run("keeps any subject verbatim", func(t *testing.T) {
		for _, sub := range []string{"user_2aB", "user_2ab", "2aB", "auth0|x", "a/b", "é", "a+b c", "100%", "..", "tenant_x", "_design/x", strings.Repeat("Z", 255)} {
			user := server.User(t, sub)
			assert.Equal(t, sub, user.Get(t, "/__users/me").Want(200).String("sub"))
			for _, id := range []string{sub, "user_" + sub} {
				assert.Equal(t, "user_"+sub, user.Get(t, "/__users/"+url.PathEscape(id)).Want(200).String("_id"))
			}
			for _, id := range []string{sub + "_personal", "tenant_" + sub + "_personal"} {
				assert.Equal(t, []string{"user_" + sub}, user.Get(t, "/__tenants/"+url.PathEscape(id)).Want(200).Strings("userIds"))
			}
		}
	})

	t.Run("an address that is taken does not stop a sign-in", func(t *testing.T) {
		claims := func(sub string, verified bool) doc {
			return doc{"sub": sub, "email": "Shared@example.com", "email_verified": verified}
		}
		squatter := signIn(t, server, claims("squatter", false))
		assert.True(t, squatter.Get(t, "/__users/me").Want(200).Has("email"))
		assert.True(t, signIn(t, server, claims("holder", true)).Get(t, "/__users/me").Want(200).Has("email"))
		assert.False(t, squatter.Get(t, "/__users/me").Want(200).Has("email"), "a verified address is taken from an unverified holder")
		assert.False(t, signIn(t, server, claims("latecomer", true)).Get(t, "/__users/me").Want(200).Has("email"))
		squatter.Put(t, "/__users/me", doc{"email": "shared@EXAMPLE.com"}).Want(409)

		moved := doc{"email": "moved@example.com"}
		squatter.Put(t, "/__users/me", moved).Want(200)
		signIn(t, server, doc{"sub": "holder", "email": moved["email"]}).Put(t, "/__users/me", moved).Want(200)
	})
}

func TestFiftyFirstRequestsMakeOneUser(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	first := harness.Start(t, "--dev")
	instances := []*harness.Server{first, first.Store.Start(t, "--dev")}

	race := func(sub string, request func(i int) (method, path string)) (bootstrapped int) {
		user := signIn(t, first, doc{"sub": sub, "email": sub + "@example.com"})
		replies := make([]*harness.Reply, 50)
		var racers sync.WaitGroup
		for i := range replies {
			racers.Go(func() {
				method, path := request(i)
				replies[i], _ = user.At(instances[i%2]).Try(t, method, path, nil)
			})
		}
		racers.Wait()
		for _, reply := range replies {
			require.NotNil(t, reply)
			if reply.Want(200).Has("bootstrapped") && reply.Bool("bootstrapped") {
				bootstrapped++
			}
		}
		me := user.Get(t, "/__users/me").Want(200)
		assert.Equal(t, sub+"@example.com", me.String("email"))
		assert.Regexp(t, "^1-", me.String("_rev"))
		assert.Equal(t, []string{"tenant_" + sub + "_personal"}, user.Get(t, "/__tenants").Pluck("", "_id"))
		return bootstrapped
	}
	assert.Equal(t, 1, race("explicit", func(int) (string, string) { return "POST", "/__bootstrap" }))
	race("implicit", func(i int) (string, string) {
		return "GET", []string{"/notes/_all_docs", "/__users/me", "/__tenants/_changes"}[i%3]
	})
}
