package server_test

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func preflight(t *testing.T, client *harness.Client, origin string) *harness.Reply {
	t.Helper()
	return client.With("Origin", origin).With("Access-Control-Request-Method", "PUT").
		With("Access-Control-Request-Headers", "authorization,content-type").Do(t, "OPTIONS", "/notes/a", nil)
}

func TestCORS(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const app = "https://app.test"
	server := harness.Start(t, "--dev", "--cors-origin", app+"/,https://*.preview.test,capacitor://localhost")
	nobody, alice := server.Client(), server.User(t, "alice")

	t.Run("a preflight needs no token", func(t *testing.T) {
		header := preflight(t, nobody, app).Want(204).Header
		assert.Equal(t, app, header.Get("Access-Control-Allow-Origin"))
		assert.Equal(t, "true", header.Get("Access-Control-Allow-Credentials"))
		assert.Equal(t, "authorization,content-type", header.Get("Access-Control-Allow-Headers"))
		assert.Contains(t, header.Get("Access-Control-Allow-Methods"), "COPY")
	})
	t.Run("the origin is echoed on errors and feeds too", func(t *testing.T) {
		from := alice.With("Origin", app)
		for _, reply := range []*harness.Reply{
			from.Put(t, "/notes/a", "{}").Want(201),
			from.Get(t, "/notes/a").Want(200),
			from.Get(t, "/notes/missing").Want(404),
			from.Get(t, "/notes/_security").Want(403),
			from.Get(t, "/notes/_changes?feed=longpoll&since=now&timeout=1").Want(200),
			from.Get(t, "/__tenants").Want(200),
			from.WithToken("").Get(t, "/notes").Want(401),
		} {
			assert.Equal(t, []string{app}, reply.Header.Values("Access-Control-Allow-Origin"))
			assert.Equal(t, "true", reply.Header.Get("Access-Control-Allow-Credentials"))
			assert.Contains(t, reply.Header.Values("Vary"), "Origin")
			for _, name := range []string{"ETag", "Location", "Retry-After", "X-Clerk-Refresh-Required", "X-Request-Id"} {
				assert.Contains(t, reply.Header.Get("Access-Control-Expose-Headers"), name)
			}
		}
	})
	t.Run("only the named origins are let in", func(t *testing.T) {
		for _, origin := range []string{"https://pr-1.preview.test", "capacitor://localhost", "http://localhost:5173", "http://localhost", "http://[::1]:80"} {
			assert.Equal(t, origin, preflight(t, nobody, origin).Want(204).Header.Get("Access-Control-Allow-Origin"))
		}
		for _, origin := range []string{
			"null", "http://app.test", "https://app.test:8443", "https://app.test.other.test", "https://preview.test",
			"https://xpreview.test", "https://a.previewxtest", "http://localhost.other.test", "http://127.0.0.1.other.test",
		} {
			assert.Contains(t, preflight(t, nobody, origin).Want(403).String("reason"), "--cors-origin")
			header := alice.With("Origin", origin).Get(t, "/notes").Want(200).Header
			assert.Empty(t, header.Get("Access-Control-Allow-Origin"), origin)
			assert.Contains(t, header.Values("Vary"), "Origin")
		}
	})
	t.Run("localhost needs --dev, and * is any origin", func(t *testing.T) {
		server.RestartWithoutDev("--users-api")
		preflight(t, nobody, "http://localhost:5173").Want(403)
		server.Restart("--users-api", "--cors-origin", "*")
		assert.Equal(t, "https://any.test", preflight(t, nobody, "https://any.test").Want(204).Header.Get("Access-Control-Allow-Origin"))
	})
}

func TestBasePath(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--base-path", "/apps/sync/")
	alice := server.User(t, "auth0|alice")
	outside := harness.NewClient("http://" + server.Addr).WithToken(alice.Token)

	assert.Equal(t, alice.Get(t, "/").Want(200).String("uuid"), outside.Get(t, "/apps/sync").Want(200).String("uuid"))
	for _, path := range []string{"/", "/notes", "/apps", "/apps/syncnotes", "/apps%2Fsync/notes", "/__tenants"} {
		assert.Contains(t, outside.Get(t, path).Want(404).String("reason"), "/apps/sync/")
	}
	outside.Get(t, "/health").Want(200)
	alice.Get(t, "/health").Want(200)
	assert.Contains(t, alice.Put(t, "/notes/a%2Fb", "{}").Want(201).Header.Get("Location"), "/apps/sync/notes/a%2Fb")

	t.Run("escapes survive beside a raw bar", func(t *testing.T) {
		const tenant = "/t/tenant_auth0|alice_personal"
		for _, id := range []string{"x/y", "100%25", "é +?#"} {
			escaped := strings.ReplaceAll(url.PathEscape(id), "+", "%2B")
			assert.Equal(t, id, alice.Put(t, tenant+"/notes/"+escaped, "{}").Want(201).String("id"))
			assert.Equal(t, id, alice.Get(t, "/notes/"+escaped).Want(200).String("_id"))
		}
		percent := server.User(t, "a%41/b")
		assert.Equal(t, "user_a%41/b", percent.Get(t, "/__users/a%2541%2Fb").Want(200).String("_id"))
	})
	t.Run("PouchDB syncs below it", func(t *testing.T) {
		wantRoundTrip(t, harness.Doc{"url": server.URL + "/pouch", "token": alice.Token})
	})
}

// wantRoundTrip has one device write awkward ids and a large attachment, while another waits for them.
func wantRoundTrip(t *testing.T, input harness.Doc) {
	t.Helper()
	ids := []string{"100%", "a b+c", "a//b/../c", "what?#", "🛋"}
	input["ids"], input["attachmentSize"] = ids, 2<<20
	got := harness.Node(t, "roundtrip.mjs", input)
	assert.ElementsMatch(t, ids, got.Strings("ids"))
	assert.True(t, got.Bool("sameAttachment"))
}
