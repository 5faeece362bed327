package tokens

import (
	"encoding/hex"
	"encoding/json"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// withCookieOf returns a client that sends the cookie that a reply has set.
func withCookieOf(client *harness.Client, reply *harness.Reply) *harness.Client {
	cookie, _, _ := strings.Cut(reply.Header.Get("Set-Cookie"), ";")
	return client.With("Cookie", cookie)
}

func TestCouchDBsLogin(t *testing.T) {
	t.Parallel()
	flags := []string{"--users-api", "--app", "notes", "--app", "restored", "--userdb", "notes", "--admin-sub", "root", "--base-path", "/sync"}
	server := harness.Start(t, append(flags, "--login-attempts", "3", "--cors-origin", "https://app.example.com")...)
	anyone := server.Client()
	root := anyone.WithToken(strings.TrimSpace(server.Store.Run(t, "token", "--sub", "root").Want(0).Stdout))
	// newUser returns their id, and the reply to their login. Their password is "pass:" and their name.
	newUser := func(t *testing.T, name string) (string, *harness.Reply) {
		root.Post(t, "/users", doc{"username": name, "name": name, "emailAddress": name + "@example.com", "password": "pass:" + name}).Want(201)
		reply := anyone.Post(t, "/_session", doc{"name": name, "password": "pass:" + name}).Want(200)
		return withCookieOf(anyone, reply).Get(t, "/__users/me").Want(200).String("_id"), reply
	}

	t.Run("answers as CouchDB does", func(t *testing.T) {
		_, login := newUser(t, "ann")
		assert.Equal(t, "ann", login.String("name"))
		assert.Regexp(t, `^AuthSession=[^;]+; Path=/sync; Max-Age=3600; HttpOnly; SameSite=Lax$`, login.Header.Get("Set-Cookie"))
		form := anyone.With("Content-Type", "application/x-www-form-urlencoded").With("X-Forwarded-Proto", "https")
		assert.Contains(t, form.Post(t, "/t/any/_session", "name=ann&password=pass%3Aann").Want(200).Header.Get("Set-Cookie"), "; Secure")

		own := "/userdb-" + hex.EncodeToString([]byte("ann"))
		for _, ann := range []*harness.Client{withCookieOf(anyone, login), withBasic(anyone, "ann", "pass:ann")} {
			assert.Equal(t, "ann", ann.Get(t, "/_session").Want(200).String("userCtx.name"))
			ann.Put(t, own, nil).Want(412)
			assert.Contains(t, ann.Post(t, own, doc{}).Want(201).Header.Get("Location"), "/sync"+own+"/")
			ann.Get(t, "/userdb-"+hex.EncodeToString([]byte("root"))).Want(403)
			ann.Get(t, "/userdb-zz").Want(404)
			followed := doc{"tenant": ann.Get(t, "/__users/me").String("personalTenantId"), "database": "notes", "since": 0}
			var first struct{ Results []doc }
			require.NoError(t, json.NewDecoder(ann.Open(t, "POST", "/__changes", doc{"databases": []doc{followed}}).Body).Decode(&first))
			assert.NotEmpty(t, first.Results)
		}
		assert.Equal(t, 2, withCookieOf(anyone, login).Get(t, "/notes").Want(200).Int("doc_count"))
		assert.Contains(t, anyone.Get(t, "/_session").Want(200).Text(), `"name":null`)
		anyone.WithToken("wrong").Get(t, "/_session").Want(401)
		assert.Contains(t, anyone.Delete(t, "/_session").Want(200).Header.Get("Set-Cookie"), "AuthSession=; Path=/sync; Max-Age=0")

		assert.Equal(t, "Name or password is incorrect.", anyone.Post(t, "/_session", doc{"name": "admin", "password": "x"}).Want(401).String("reason"))
		anyone.Post(t, "/_session", doc{"name": 1, "password": "x"}).Want(400)
		anyone.Post(t, "/_session", doc{"name": "ann", "password": strings.Repeat("x", 20_000)}).Want(413)
		anyone.With("Content-Type", "text/plain").Post(t, "/_session", "{}").Want(415)
		anyone.With("Cookie", "AuthSession="+root.Token).Get(t, "/notes").Want(401)
	})

	t.Run("takes the cookie from no page of another origin", func(t *testing.T) {
		_, login := newUser(t, "bo")
		bo := withCookieOf(anyone, login)
		for _, header := range []string{"Origin", "Referer"} {
			for page, status := range map[string]int{
				"http://" + server.Addr: 200, "https://app.example.com": 200,
				"null": 403, "http://app.example.com": 403, "https://app.example.com.example.org": 403, "http://127.0.0.1:1": 403,
			} {
				bo.With(header, page).Get(t, "/notes").Want(status)
			}
		}
		bo.With("Sec-Fetch-Site", "same-site").Get(t, "/notes").Want(403)
		bo.With("Sec-Fetch-Site", "same-origin").With("Origin", "https://behind.a.proxy").Post(t, "/notes", doc{}).Want(201)
	})

	t.Run("ends with a suspension, and with the password", func(t *testing.T) {
		id, login := newUser(t, "cy")
		both := []*harness.Client{withCookieOf(anyone, login), withBasic(anyone, "cy", "pass:cy")}
		want := func(statuses ...int) {
			for i, client := range both {
				client.Get(t, "/notes").Want(statuses[i])
			}
		}
		want(200, 200)
		root.Post(t, "/__users/"+id+"/suspend", nil).Want(200)
		want(403, 403)
		anyone.Post(t, "/_session", doc{"name": "cy", "password": "pass:cy"}).Want(403)
		root.Post(t, "/__users/"+id+"/resume", nil).Want(200)
		both[1].Post(t, "/__users/me/password", doc{"currentPassword": "pass:cy", "newPassword": "pass:cy"}).Want(200)
		want(401, 200)
		both[1].Post(t, "/__users/me/password", doc{"currentPassword": "pass:cy", "newPassword": "another"}).Want(200)
		want(401, 401)
	})

	t.Run("shares the throttle of /login, which a remembered password does not pass", func(t *testing.T) {
		_, login := newUser(t, "di")
		right := withBasic(anyone, "di", "pass:di")
		right.Get(t, "/notes").Want(200)
		anyone.Post(t, "/login", doc{"username": "di", "password": "one"}).Want(400)
		anyone.Post(t, "/_session", doc{"name": "di", "password": "two"}).Want(401)
		withBasic(anyone, "di", "three").Get(t, "/notes").Want(401)
		assert.NotEmpty(t, right.Get(t, "/notes").Want(429).Header.Get("Retry-After"))
		anyone.Post(t, "/_session", doc{"name": "di", "password": "pass:di"}).Want(429)
		withCookieOf(anyone, login).Get(t, "/notes").Want(200)
	})

	t.Run("renews a cookie that is past half its life", func(t *testing.T) {
		_, login := newUser(t, "ed")
		assert.Empty(t, withCookieOf(anyone, login).Get(t, "/notes").Want(200).Header.Get("Set-Cookie"))
		// To an instance whose cookies last three hours, one with an hour left is old.
		second := server.Store.Start(t, append(flags, "--token-ttl", "3h")...).Client()
		renewal := withCookieOf(second, login).Get(t, "/notes").Want(200)
		require.Contains(t, renewal.Header.Get("Set-Cookie"), "Max-Age=10800")
		assert.Empty(t, withCookieOf(second, renewal).Get(t, "/notes").Want(200).Header.Get("Set-Cookie"))
	})

	t.Run("lets couchbackup back a team's database up with a password, and restore it with a device key", func(t *testing.T) {
		_, login := newUser(t, "flo")
		flo := withCookieOf(anyone, login)
		team := "/t/" + flo.Post(t, "/__tenants", doc{"name": "Band"}).Want(200, 201).String("_id")
		flo.Post(t, team+"/notes/_bulk_docs", doc{"new_edits": false, "docs": []doc{
			{"_id": "a/b é", "_rev": "1-a", "side": 1}, {"_id": "a/b é", "_rev": "1-b", "side": 2}, {"_id": "plain", "_rev": "1-c"},
		}}).Want(201)
		key := flo.Post(t, deviceKeys, doc{"name": "Backup"}).Want(201)
		run := func(program, password, database, stdin string) string {
			address := strings.Replace(server.URL, "://", "://"+url.UserPassword("flo", password).String()+"@", 1) + team
			cmd := exec.CommandContext(t.Context(), filepath.Join(harness.Root(t), "node_modules", ".bin", program), "--url", address, "--db", database)
			cmd.Stdin, cmd.Env = strings.NewReader(stdin), append(cmd.Environ(), "TMPDIR="+t.TempDir())
			return harness.Spawn(t, cmd).Wait(t).Want(0).Stdout
		}
		run("couchrestore", key.String("key"), "restored", run("couchbackup", "pass:flo", "notes", ""))
		const all = "/_all_docs?include_docs=true&conflicts=true"
		restored := flo.Get(t, team+"/restored"+all).Want(200)
		assert.Equal(t, []string{"1-a"}, restored.Strings("rows.0.doc._conflicts"))
		assert.JSONEq(t, flo.Get(t, team+"/notes"+all).At("rows").Text(), restored.At("rows").Text())

		device := withCookieOf(anyone, anyone.Post(t, "/_session", doc{"name": "any", "password": key.String("key")}).Want(200))
		device.Post(t, deviceKeys, doc{"name": "Another"}).Want(403)
		flo.Delete(t, deviceKeys+"/"+key.String("id")).Want(200)
		device.Get(t, "/notes").Want(401)
	})
	assert.NotContains(t, server.Log(), "pass:")
}

func TestAskingToBeErasedEndsCouchDBsLogin(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--users-api", "--self-erase", "1h", "--token-ttl", "6s")
	anyone, root := server.Client(), server.Admin(t, "root")
	for _, name := range []string{"kim", "lee"} {
		root.Post(t, "/users", doc{"username": name, "name": name, "emailAddress": name + "@example.com", "password": "a password"}).Want(201)
	}
	logIn := func(name string) *harness.Reply {
		return anyone.Post(t, "/_session", doc{"name": name, "password": "a password"})
	}
	basic := withBasic(anyone, "kim", "a password")
	basic.Put(t, "/notes/a", doc{}).Want(201)
	kim, lee := withCookieOf(anyone, logIn("kim").Want(200)), withCookieOf(anyone, logIn("lee").Want(200))
	kim.Post(t, "/__users/me/erase", nil).Want(200)
	harness.Until(t, "a cookie of the same age is renewed", func() bool { return lee.Get(t, "/notes").Header.Get("Set-Cookie") != "" })
	assert.Empty(t, kim.Get(t, "/notes/a").Want(401).Header.Get("Set-Cookie"))
	assert.Contains(t, basic.Get(t, "/notes/a").Want(403).String("reason"), "/keep")
	assert.Empty(t, logIn("kim").Want(403).Header.Get("Set-Cookie"))

	basic.Post(t, "/__users/me/keep", nil).Want(200)
	kim.Get(t, "/notes/a").Want(401)
	withCookieOf(anyone, logIn("kim").Want(200)).Get(t, "/notes/a").Want(200)
}
