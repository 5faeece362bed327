package data

import (
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func userDB(name string) string { return "/userdb-" + hex.EncodeToString([]byte(name)) }

func couchUser(name string, fields doc) doc {
	fields["_id"], fields["name"], fields["type"] = "org.couchdb.user:"+name, name, "user"
	if fields["roles"] == nil {
		fields["roles"] = []string{}
	}
	return fields
}

func (c *couch) database(name string) *database {
	return &database{c, name, "/" + url.QueryEscape(name), ""}
}

// logIn returns a client with the cookie of a login that must answer with this status.
func logIn(t *testing.T, server *harness.Server, name, password string, status int) *harness.Client {
	t.Helper()
	reply := server.Client().Post(t, "/_session", doc{"name": name, "password": password}).Want(status)
	cookie, _, _ := strings.Cut(reply.Header.Get("Set-Cookie"), ";")
	return server.Client().With("Cookie", cookie)
}

// newPerUserApp returns a server with these users, whose password is their name in capitals. On CouchDB, couch_peruser
// makes their databases. The embedded store has no such thing, so there the test does.
func newPerUserApp(t *testing.T, names []string) *couch {
	t.Helper()
	onCouchDB, address := harness.CouchDBURL() != "", ""
	if onCouchDB {
		address = harness.StartCluster(t, 1).Nodes[0].URL
	}
	old := tapCouch(t, address)
	old.Put(t, "/_users", nil).Want(201, 202, 412)
	if onCouchDB {
		old.Put(t, "/_node/_local/_config/couch_peruser/enable", `"true"`).Want(200)
	}
	var users []doc
	for _, name := range names {
		users = append(users, couchUser(name, doc{"password": strings.ToUpper(name)}))
	}
	old.database("_users").add(t, users...)
	for _, name := range names {
		if !onCouchDB {
			old.Put(t, userDB(name), nil).Want(201)
			old.Put(t, userDB(name)+"/_security", doc{"members": doc{"names": []string{name}}}).Want(200)
		}
		harness.Until(t, "the user has a database", func() bool { return old.Get(t, userDB(name)+"/_security").Has("members.names") })
		old.database(userDB(name)[1:]).graft(t,
			revision("contested", "ab", doc{"by": name, "tenant_id": "other", "_attachments": doc{"a.bin": attachment("image/png", "\x00\xff"+name)}}),
			revision("contested", "ac", doc{"by": name, "_attachments": doc{"b.txt": attachment("text/plain", name)}}),
			revision(oddID, "abc", doc{"type": "user"}),
			revision("gone", "ab", doc{"_deleted": true}),
		)
	}
	return old
}

// appOrigin serves an empty page, and the packages that an app would bundle.
func appOrigin(t *testing.T) string {
	pages := http.NewServeMux()
	pages.Handle("/", http.FileServer(http.Dir(filepath.Join(harness.Root(t), "node_modules"))))
	pages.HandleFunc("/blank", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<!doctype html>") })
	server := httptest.NewServer(pages)
	t.Cleanup(server.Close)
	return server.URL
}

// publicAddress leads to the old server, with the CORS headers that CouchDB can be set to send, until it is given a new one.
func publicAddress(t *testing.T, old *couch) (address string, moveTo func(*harness.Server)) {
	var moved atomic.Pointer[harness.Server]
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := old.tapped.Host
		if server := moved.Load(); server != nil {
			host = server.Addr
		} else {
			w.Header().Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
			w.Header().Set("Access-Control-Allow-Credentials", "true")
			w.Header().Set("Access-Control-Allow-Headers", "content-type")
			w.Header().Set("Access-Control-Allow-Methods", "PUT, DELETE")
			if r.Method == http.MethodOptions {
				return
			}
		}
		httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: host}).ServeHTTP(w, r)
	}))
	t.Cleanup(front.Close)
	return front.URL, moved.Store
}

func TestACouchPerUserAppMovesInAndItsClientCarriesOn(t *testing.T) {
	t.Parallel()
	names := []string{"ann", "bé@example.com", "c/d e"}
	for i := len(names); i < 12 || harness.Soak() && i < 1000; i++ {
		names = append(names, fmt.Sprint("user", i))
	}
	old := newPerUserApp(t, names)
	address, moveTo := publicAddress(t, old)
	app := appOrigin(t)
	otherSite := strings.Replace(app, "127.0.0.1", "localhost", 1)
	browser := harness.StartNode(t, "per_user.mjs", doc{
		"chromium": harness.Chromium(t), "url": address, "database": userDB("ann"), "app": app, "otherSite": otherSite, "stranger": appOrigin(t),
	})
	require.Equal(t, "edited offline", browser.Receive().String(""))

	store, args := harness.NewStore(t), []string{"import", "--per-user", "--from", old.tapped.String(), "--into", "notes"}
	totals := fmt.Sprintf("Documents: %d (%d leaf revisions), in %d databases", 3*len(names)+1, 4*len(names)+1, len(names))
	assert.Contains(t, store.Run(t, append(args, "--dry-run")...).Want(0).Stdout, totals)
	old.killAt(t, "/_bulk_get", 3, func() *harness.Process { return store.Spawn(t, args...) })
	began := time.Now()
	running := store.Spawn(t, args...)
	for seen := ""; running.Running(); seen = running.Stderr() {
		harness.Until(t, "the import comes further", func() bool { return !running.Running() || running.Stderr() != seen })
	}
	assert.Contains(t, running.Wait(t).Want(0).Stderr, fmt.Sprintf("%[1]d of %[1]d users", len(names)))
	t.Logf("importing %d users took %s", len(names), time.Since(began))

	// With *, any page may call the server with a token. None of them may use the cookie.
	server := store.Start(t, "--users-api", "--app", "notes", "--userdb", "notes", "--cors-origin", app, "--cors-origin", otherSite, "--cors-origin", "*")
	for _, name := range names {
		user := logIn(t, server, name, strings.ToUpper(name), 200)
		require.Equal(t, leaves(t, old.Client, userDB(name)), leaves(t, user, userDB(name)), name)
	}
	moveTo(server)
	browser.Send(nil)
	browser.Result()

	ann := logIn(t, server, "ann", "ANN", 200)
	assert.Equal(t, "edited offline", ann.Get(t, "/t/ann_personal/notes/mine").Want(200).String("text"))
	assert.False(t, ann.Get(t, "/notes/mine?conflicts=true").Has("_conflicts"))
	assert.ElementsMatch(t, []string{"contested", oddID, "mine", "from another site"}, ann.Get(t, "/notes/_all_docs").Want(200).Pluck("rows", "id"))
	ann.Get(t, userDB(names[1])).Want(403)
}

// The hashes of oldPassword were made by couch-pwd, the library of superlogin and couch-auth. Its accent is not composed.
const (
	oldPassword = "cafe\u0301 pass"
	oldSalt     = "5e11b9a9228414ab92541beeeacbf125"
	simpleHash  = "1494a6c608a23ec2ca2e20b0170e6a8de25acd38"
	sha1Of10    = "4d5526df35a75822fd2f4f3912fd5d4f936752c3"
	sha1Of1000  = "18f44cee994770a0047abacf42a04850845bb92b"
	sha256Hash  = "2a1921d4d5cd655f430e78ecf64e973c6c218f1660f9a01778e9fbd660ca2fab"
	wrappedHash = "f1326e96cd2f483d6c1b2b16244868fe2d477ba10e98eba94280c7390fc993f5"
)

func pbkdf2(prf string, iterations int, key string) doc {
	return doc{"password_scheme": "pbkdf2", "pbkdf2_prf": prf, "iterations": iterations, "salt": oldSalt, "derived_key": key}
}

func TestCouchDBsUsersKeepTheirPasswordsOrAreReported(t *testing.T) {
	t.Parallel()
	old := tapCouch(t, "")
	old.Put(t, "/_users", nil).Want(201, 412)
	users, wrapped := old.database("_users"), pbkdf2("sha256", 1000, wrappedHash)
	wrapped["password_scheme"] = "simple+pbkdf2"
	// A user can write anything into their own document.
	greedy := pbkdf2("sha256", 1000, sha256Hash)
	greedy["personalDBs"], greedy["key"], greedy["email"] = doc{userDB("simple")[1:]: doc{"name": ""}}, "simple", 7
	users.add(t,
		couchUser("simple", doc{"salt": oldSalt, "password_sha": simpleHash}),
		couchUser("sha1", doc{"password_scheme": "pbkdf2", "iterations": 10, "salt": oldSalt, "derived_key": sha1Of10, "roles": []string{"editor"}}),
		couchUser("sha256", greedy), couchUser("wrapped", wrapped), couchUser("leaver", pbkdf2("sha", 10, sha1Of10)),
		couchUser("costly", pbkdf2("sha256", 1e9, sha256Hash)), couchUser("none", doc{}), couchUser("taken", pbkdf2("sha", 10, sha1Of10)),
	)
	for _, name := range []string{"simple", "sha1", "sha256", "leaver", "costly", "none", "taken", "nobody"} {
		old.Put(t, userDB(name), nil).Want(201)
		old.database(userDB(name)[1:]).add(t, doc{"_id": "of " + name}, doc{"_id": "_design/app"})
	}
	server := harness.Start(t, "--dev", "--app", "notes", "--userdb", "notes")
	taken := server.User(t, "taken")
	taken.Put(t, "/notes/own", doc{}).Want(201)
	args := []string{"import", "--per-user", "--from", old.tapped.String(), "--into", "notes"}

	for _, more := range [][]string{{"--dry-run"}, nil} {
		logIn(t, server, "simple", oldPassword, 401)
		report := server.Store.Run(t, append(args, more...)...).Want(1).Stdout
		requireFindings(t, report, "unplaced", map[string]string{"taken": "exists here"})
		requireFindings(t, report, "skipped", map[string]string{userDB("nobody")[1:]: "no user", "_design/app": "--design-docs"})
		requireFindings(t, report, "adjusted", map[string]string{
			"sha1": "editor", "wrapped": "no database", "costly": "cannot sign in", "none": "cannot sign in",
		})
	}
	assert.Equal(t, []string{"own"}, taken.Get(t, "/notes/_all_docs").Pluck("rows", "id"))
	for _, name := range []string{"taken", "costly", "none"} {
		logIn(t, server, name, oldPassword, 401)
	}
	sessions := map[string]*harness.Client{}
	for _, name := range []string{"simple", "sha1", "sha256", "wrapped"} {
		// Only our own hash takes both spellings of the accent, so this shows when it has replaced the old one.
		logIn(t, server, name, "caf\u00e9 pass", 401)
		sessions[name] = logIn(t, server, name, oldPassword, 200)
		logIn(t, server, name, "caf\u00e9 pass", 200)
	}
	assert.Equal(t, []string{"of sha256"}, sessions["sha256"].Get(t, userDB("sha256")+"/_all_docs").Want(200).Pluck("rows", "id"))
	assert.Empty(t, server.Logged("user_password_changed"))

	t.Run("a later run follows the source, but for a password that was changed here", func(t *testing.T) {
		sessions["sha1"].Post(t, "/__users/me/password", doc{"currentPassword": oldPassword, "newPassword": "set here"}).Want(200)
		for _, name := range []string{"simple", "sha1"} {
			users.edit(t, "org.couchdb.user:"+name, doc{"password": "set there"})
		}
		const leaver = "/_users/org.couchdb.user:leaver"
		old.Delete(t, leaver+"?rev="+old.Get(t, leaver).Want(200).String("_rev")).Want(200)
		old.database(userDB("simple")[1:]).add(t, doc{"_id": "later"})
		assert.Contains(t, server.Store.Run(t, args...).Want(1).Stdout, "Documents: 1 (")

		logIn(t, server, "simple", "set there", 200).Get(t, "/notes/later").Want(200)
		logIn(t, server, "simple", oldPassword, 401)
		logIn(t, server, "sha1", "set here", 200)
		logIn(t, server, "leaver", oldPassword, 401)
		sessions["sha256"].Get(t, "/notes").Want(200)
	})

	t.Run("the import of a shared database makes no user of them", func(t *testing.T) {
		report := harness.NewStore(t).Run(t, old.newDatabase(t).importArgs("--users-from", "_users")...).Want(1).Stdout
		assert.Contains(t, findings(t, report, "unplaced")["org.couchdb.user:simple"], "--per-user")
		assert.Contains(t, report, "Users: 0")
	})
}

func TestUsersOfCouchAuthAndSuperloginMoveIn(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	old := tapCouch(t, "")
	person := func(id string, local, fields doc) doc {
		databases := doc{"board": doc{"name": "board", "type": "shared"}}
		for _, name := range []string{"notes", "photos"} {
			db := old.database("app_" + name + "$" + id)
			old.Put(t, db.path, nil).Want(201)
			db.add(t, doc{"_id": name + " of " + id})
			databases[db.name] = doc{"name": name, "type": "private"}
		}
		fields["_id"], fields["type"], fields["roles"], fields["personalDBs"] = id, "user", []string{"user"}, databases
		fields["signUp"], fields["providers"] = doc{"provider": "local"}, []string{"local"}
		if local != nil {
			fields["local"] = local
		}
		return fields
	}
	old.Put(t, "/sl-users", nil).Want(201)
	old.database("sl-users").add(t, doc{"_id": "_design/auth"},
		person("superlogin", doc{"salt": oldSalt, "derived_key": sha1Of10}, doc{"name": "Sue"}),
		person("0a1b", pbkdf2("sha256", 1000, sha256Hash), doc{"key": "k3y", "unverifiedEmail": doc{"email": "new@example.com"}}),
		person("2c3d", doc{"salt": oldSalt, "derived_key": sha1Of1000, "created": 1_700_000_000_000}, doc{"key": "dated"}),
		person("4e5f", nil, doc{"key": "social"}),
	)
	server := harness.Start(t, "--users-api", "--app", "notes", "--app", "photos")
	run := func(more ...string) harness.Result {
		return server.Store.Run(t, append([]string{"import", "--per-user", "--from", old.tapped.String(), "--users-from", "sl-users"}, more...)...)
	}
	assert.Contains(t, run().Want(2).Stderr, "--into")
	assert.Contains(t, run("--into", "other").Want(1).Stderr, `["notes" "photos"]`)
	report := run("--into", "notes").Want(0).Stdout
	requireFindings(t, report, "skipped", map[string]string{"board": "--shared-db", "photos": "--into"})
	requireFindings(t, report, "adjusted", map[string]string{"social": "cannot sign in"})
	assert.Contains(t, report, "--hash-iterations")
	run("--into", "photos", "--hash-iterations", "[[1600000000000,1000],[1800000000000,5000]]").Want(0)

	for name, id := range map[string]string{"superlogin": "superlogin", "k3y": "0a1b", "new@example.com": "0a1b", "dated": "2c3d"} {
		user := server.Client().WithToken(server.Client().Post(t, "/login", doc{"username": name, "password": oldPassword}).Want(200).String("token"))
		for _, app := range []string{"notes", "photos"} {
			assert.Equal(t, []string{app + " of " + id}, user.Get(t, "/"+app+"/_all_docs").Want(200).Pluck("rows", "id"))
		}
	}
}
