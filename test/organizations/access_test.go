package organizations

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestAClerkOrganization(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	provider := newIssuer(t)
	flags := []string{"--dev", "--app", "notes", "--issuer", provider.URL, "--organizations", "clerk", "--provider-webhook-secret", secret, "--max-members", "3"}
	server := harness.Start(t, flags...)
	root := server.Admin(t, "root")
	signIn := func(sub, org, role string) *harness.Client {
		claims := clerkClaims(org, role)
		claims["iat"] = at(10)
		user := server.Client().WithToken(provider.Token(sub, claims))
		user.Get(t, "/__users/me").Want(200)
		return user
	}
	post := func(event doc) *harness.Reply {
		body := encode(t, event)
		return asClerk(server.Client(), body, time.Now()).Post(t, "/__provider/default", body)
	}
	const notes, tenant = "/t/org:acme/notes", "/__tenants/org:acme"
	ann, bob, annElsewhere := signIn("ann", "acme", "admin"), signIn("bob", "acme", "member"), signIn("ann", "other", "admin")
	ann.Put(t, notes+"/a", doc{"_attachments": doc{"f": doc{"content_type": "text/plain", "data": "aGk="}}}).Want(201)
	exchange := func(user *harness.Client) *harness.Client {
		return user.WithToken(user.Post(t, "/__token", doc{"active_tenant_id": "org:acme"}).Want(200).String("token"))
	}

	t.Run("opens only to a token that names it", func(t *testing.T) {
		deviceKey := ann.WithToken(ann.Post(t, "/__users/me/device-keys", doc{"name": "Phone"}).Want(201).String("key"))
		paths := []string{notes + "/a", notes + "/_changes?feed=longpoll", "/t/tenant_org%3Aacme/_all_dbs", tenant + "/export", tenant + "/members", tenant + "/usage"}
		for _, path := range paths {
			ann.Get(t, path).Want(200)
			exchange(exchange(ann)).Get(t, path).Want(200)
			for _, other := range []*harness.Client{annElsewhere, exchange(annElsewhere), deviceKey, server.User(t, "ann")} {
				assert.Equal(t, "other_organization", other.Get(t, path).Want(403).String("error"), path)
			}
		}
		exchange(ann).Get(t, "/notes/a").Want(200)
		exchange(annElsewhere).Get(t, "/notes/a").Want(403)
		annElsewhere.Post(t, notes+"/_sign", doc{"id": "a", "attachment": "f"}).Want(403)
		bob.Get(t, tenant+"/export").Want(403)
		assert.Equal(t, "acme", annElsewhere.Get(t, tenant).Want(200).String("name"))
		root.Get(t, "/__inspect/org:acme/notes/a?as=bob").Want(200)
		assert.Equal(t, 2, root.Get(t, "/api/v1/admin/tenants/tenant_org:acme").Want(200).Int("data.memberCount"))

		feed := annElsewhere.Open(t, "POST", "/__changes", doc{"databases": []doc{
			{"tenant": "org:acme", "database": "notes", "since": 0}, {"tenant": "org:other", "database": "notes", "since": 0},
		}})
		defer feed.Body.Close()
		lines := bufio.NewScanner(feed.Body)
		next := func() string {
			for lines.Scan() && lines.Text() == "" {
			}
			return lines.Text()
		}
		assert.Contains(t, next(), `{"index":0,"status":403,"error":"other_organization"`)
		annElsewhere.Put(t, "/t/org:other/notes/b", doc{}).Want(201)
		assert.Contains(t, next(), `"id":"b"`)
	})

	t.Run("leaves its members to the provider", func(t *testing.T) {
		for _, caller := range []*harness.Client{ann, root} {
			caller.Post(t, tenant+"/invitations", doc{"role": "member"}).Want(403)
			caller.Put(t, tenant+"/members/bob", doc{"role": "admin"}).Want(403)
			caller.Post(t, tenant+"/transfer", doc{"userId": "bob"}).Want(403)
		}
		ann.Delete(t, tenant+"/members/bob").Want(403)
		bob.Delete(t, tenant+"/members/me").Want(403)
		bob.Post(t, "/__tenants", doc{"_id": "tenant_org:aaaaaaaaaaaaaaaaaaaa", "name": "Taken"}).Want(400)
		signIn("org:acme", "", "").Put(t, "/notes/own", doc{}).Want(201)

		signIn("third", "acme", "member")
		assert.Contains(t, signIn("fourth", "acme", "member").Get(t, notes).Want(403).String("reason"), "--max-members")
		root.Delete(t, tenant+"/members/third").Want(200)
	})

	t.Run("takes its name from the newest token", func(t *testing.T) {
		renamed := doc{"iat": at(20), "o": doc{"id": "acme", "slg": "acme-inc", "rol": "member"}}
		bob.WithToken(provider.Token("bob", renamed)).Get(t, notes).Want(200)
		assert.Equal(t, "acme-inc", ann.Get(t, tenant).String("name"))
	})

	t.Run("is shown by doctor", func(t *testing.T) {
		assert.Contains(t, server.Store.Run(t, append([]string{"doctor", "--token", ann.Token}, flags...)...).Stdout,
			`names the organization tenant_org:acme, as admin, with the groups ["admin"]`)
	})

	t.Run("ends a removed member's feed, URL and exchanged token", func(t *testing.T) {
		signed := strings.TrimPrefix(bob.Post(t, notes+"/_sign", doc{"id": "a", "attachment": "f"}).Want(200).String("url"), server.URL)
		assert.Equal(t, "hi", server.Client().Get(t, signed).Want(200).Text())
		exchanged := exchange(bob)
		feed := bob.Open(t, "GET", notes+"/_changes?feed=continuous&since=now&heartbeat=50", nil)
		defer feed.Body.Close()

		post(clerkRemoval("acme", "", at(30))).Want(400)
		post(clerkRemoval("acme", "bob", at(30))).Want(200)
		ann.Put(t, notes+"/later", doc{}).Want(201)
		rest, _ := io.ReadAll(feed.Body) // It may break off.
		assert.NotContains(t, string(rest), "later")
		server.Client().Get(t, signed).Want(403)
		exchanged.Get(t, notes).Want(403)
	})

	t.Run("follows bans in the order of their times", func(t *testing.T) {
		ban := func(banned bool, second int) int {
			post(clerkEvent("user.updated", at(second), doc{"id": "bob", "banned": banned})).Want(200)
			return bob.Get(t, "/notes").Status
		}
		assert.Equal(t, []int{403, 403, 200, 200}, []int{ban(true, 40), ban(false, 35), ban(false, 50), ban(true, 40)})
		root.Post(t, "/__users/bob/suspend", nil).Want(200)
		assert.Equal(t, []int{403, 403}, []int{ban(true, 60), ban(false, 70)}, "an administrator's suspension stays")

		cat := signIn("cat", "other", "member")
		for _, sub := range []string{"cat", "root", "unknown"} {
			post(clerkEvent("user.deleted", at(80), doc{"id": sub, "deleted": true})).Want(200)
		}
		cat.Get(t, "/notes").Want(403)
		root.Get(t, "/notes").Want(200)
		post(clerkEvent("session.created", at(80), doc{})).Want(200)
	})

	t.Run("is kept and lost by the client package", func(t *testing.T) {
		device := harness.StartNode(t, "device.mjs", doc{"url": server.URL, "here": signIn("dan", "north", "member").Token, "elsewhere": signIn("dan", "south", "member").Token})
		device.Receive()
		post(clerkRemoval("north", "dan", at(90))).Want(200)
		device.Send(doc{})
		assert.Equal(t, []string{"unsent"}, device.Result().Strings("lost"))
	})

	t.Run("is deleted and restored by an administrator alone", func(t *testing.T) {
		target := tenant + "?rev=" + ann.Get(t, tenant).String("_rev")
		ann.Delete(t, target).Want(403)
		root.Delete(t, target).Want(200)
		signIn("newcomer", "acme", "admin").Get(t, notes).Want(403)
		root.Post(t, tenant+"/restore", nil).Want(200)
		ann.Get(t, notes+"/a").Want(200)
	})

	t.Run("moves to another deployment as an archive", func(t *testing.T) {
		file, store := filepath.Join(t.TempDir(), "acme.tar.gz"), harness.NewStore(t)
		require.NoError(t, os.WriteFile(file, ann.Get(t, tenant+"/export").Want(200).Body, 0o600))
		store.Run(t, "import", file).Want(0)
		moved := store.Start(t, flags...)
		ann.At(moved).Get(t, notes+"/a").Want(200)
		annElsewhere.At(moved).Get(t, notes+"/a").Want(403)
	})

	t.Run("loses its members when it is deleted, and keeps its data", func(t *testing.T) {
		post(clerkEvent("organization.deleted", at(100), doc{"id": "acme", "deleted": true})).Want(200)
		ann.Get(t, notes).Want(403)
		signIn("late", "acme", "admin").Get(t, notes).Want(403)
		root.Get(t, "/__inspect/org:acme/notes/a").Want(200)
	})
}

func TestATokenThatChangesNothingCostsNoWrite(t *testing.T) {
	t.Parallel()
	provider, watched := newIssuer(t), tap.Start(t)
	server := watched.Store.Start(t, "--app", "notes", "--issuer", provider.URL, "--organizations", "clerk")
	use := func(role string, second int) {
		claims := clerkClaims("acme", role)
		claims["iat"] = at(second)
		server.Client().WithToken(provider.Token("ann", claims)).Get(t, "/t/org:acme/notes").Want(200)
	}
	const writes = `^(PUT|POST) .*_registry/(tenant|user|_bulk_docs)`
	use("member", 10)
	require.NotEmpty(t, watched.Seen(writes))
	watched.Forget()
	use("member", 20)
	use("admin", 5)
	assert.Empty(t, watched.Seen(writes))
}
