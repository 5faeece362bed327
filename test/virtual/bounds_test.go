package virtual_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestWhatAUserCanMakeTheRegistryKeep(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := tap.Start(t)
	server := store.Store.Start(t, "--dev", "--max-tenants-per-user", "2")
	registry, root := "/"+store.Store.Prefix+"_registry", server.Admin(t, "root")
	stored := func(prefix string) int {
		all := store.Direct.Get(t, registry+"/_local_docs").Want(200).Text() + store.Direct.Get(t, registry+"/_changes").Want(200).Text()
		return strings.Count(all, `"id":"`+prefix) + strings.Count(all, `"id":"_local/`+prefix)
	}

	t.Run("checkpoints keep the 200 in use, and go with their tenant", func(t *testing.T) {
		home := server.User(t, "device")
		team := newTeam(t, home)
		away := server.Client().WithToken(server.DevToken(t, doc{"sub": "device", "active_tenant_id": team}))
		checkpoint := func(i int) string { return fmt.Sprintf("/notes/_local/%022d==", i) }
		for i := range 210 {
			away.Get(t, checkpoint(i)).Want(404)
			if i%50 == 0 {
				away.Get(t, checkpoint(0)).Want(404)
			}
		}
		assert.Equal(t, 200, stored("checkpoint:"), "tombstones would count too")
		home.Get(t, checkpoint(0)).Want(403)
		home.Get(t, checkpoint(209)).Want(403)

		home.Delete(t, "/__tenants/"+team).Want(200)
		root.Post(t, "/__tenants/"+team+"/purge", nil).Want(200)
		assert.Zero(t, stored("checkpoint:"))
	})

	t.Run("_local documents are bounded in size and number", func(t *testing.T) {
		user := server.User(t, "hoarder")
		assert.Contains(t, user.Put(t, "/__users/_local/big", doc{"a": strings.Repeat("x", 64<<10)}).Want(413).String("reason"), "65536")
		for i := range 70 {
			user.Put(t, fmt.Sprint("/__users/_local/", i), doc{"n": i}).Want(201)
			if i%20 == 0 {
				user.Put(t, "/__users/_local/in-use", doc{"n": i}).Want(201)
			}
		}
		assert.Equal(t, 64, stored("local:"))
		assert.Equal(t, 60, user.Get(t, "/__users/_local/in-use").Want(200).Int("n"))
		user.Get(t, "/__users/_local/0").Want(404)
		user.Delete(t, "/__users/_local/69").Want(200)
		assert.Equal(t, 63, stored("local:"))
	})

	t.Run("deleted teams count, ten to one, until they are purged", func(t *testing.T) {
		user := server.User(t, "churner")
		var path string
		for range 20 {
			path = "/__tenants/" + newTeam(t, user)
			user.Delete(t, path).Want(200)
		}
		assert.Contains(t, user.Post(t, "/__tenants", doc{"name": "More"}).Want(403).String("reason"), "20 deleted teams")
		user.Post(t, path+"/restore", nil).Want(200)
		user.Delete(t, path).Want(200)
		root.Post(t, path+"/purge", nil).Want(200)
		newTeam(t, user)
	})

	t.Run("one's own changes of email run out", func(t *testing.T) {
		user := server.User(t, "restless")
		user.Put(t, "/__users/me", doc{"email": "first@example.com"}).Want(200)
		record := store.Direct.Get(t, registry+"/user:user_restless").Want(200).Doc("")
		assert.EqualValues(t, 1, record["ownEmailChanges"])
		record["ownEmailChanges"] = 999
		store.Direct.Put(t, registry+"/user:user_restless", record).Want(201)
		user.Put(t, "/__users/me", doc{"email": "last@example.com"}).Want(200)
		user.Put(t, "/__users/me", doc{"email": "more@example.com"}).Want(403)
		user.Put(t, "/__users/me", doc{"email": "last@example.com", "name": "Same address"}).Want(200)
		root.Put(t, "/__users/restless", doc{"email": "more@example.com"}).Want(200)
	})
}

func TestAPushDeniesOnlyTheDocumentsPastALimit(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-json-size", "100KiB", "--max-request-size", "4MiB")
	user := server.User(t, "pusher")
	team := newTeam(t, user)
	result := harness.Node(t, "oversize.mjs", doc{"url": server.URL + "/__tenants", "token": user.Token, "team": team})

	reasons := strings.Join(result.Strings("denied"), "\n")
	assert.Len(t, result.Strings("denied"), 4)
	assert.Equal(t, 2, strings.Count(reasons, "--max-json-size"), reasons)
	assert.Contains(t, reasons, "--max-json-depth")
	assert.Contains(t, reasons, "an id is at most")
	assert.Len(t, user.Get(t, "/__tenants").Items(""), 2+3, "the three that fit went through, though together they are past the limit")
	assert.Equal(t, user.Get(t, "/__tenants/"+team).Doc(""), result.Doc("team"), "the device is back at the server's document")

	large := doc{"docs": []doc{{"name": strings.Repeat("x", 200<<10)}}}
	assert.Contains(t, user.Post(t, "/__tenants/_bulk_docs", large).Want(413).String("reason"), "--max-json-size")
	huge := `{"new_edits":false,"docs":[{"a":"` + strings.Repeat("x", 5<<20) + `"}]}`
	assert.Contains(t, user.With("Content-Encoding", "gzip").Post(t, "/__tenants/_bulk_docs", gzipped(t, huge)).Want(413).String("reason"), "--max-request-size")
	for _, malformed := range []string{``, `[]`, `{"docs":[1]}`, `{"docs":[{"a":tru}]}`, `{"docs":[{"a":1,}]}`, `{"docs":[{"a" 1}]}`, `{"docs":[]} x`, `{"docs":[{"a":"`} {
		user.Post(t, "/__tenants/_bulk_docs", malformed).Want(400)
	}
}

func TestPathsReadAsInCouchDB(t *testing.T) {
	t.Parallel()
	user := harness.Start(t, "--dev").User(t, "a+b")
	for _, table := range []string{"/__users", "/__tenants"} {
		user.Put(t, table+"/_local%2Fk%2B+1", doc{"n": 1}).Want(201)
		for _, path := range []string{"/_local/k%2B%201", "/_local%2fk%2B%201", "//_local//k%2B+1/", "/%5Flocal/k%2B%201"} {
			assert.Equal(t, "_local/k+ 1", user.Get(t, table+path).Want(200).String("_id"), path)
		}
		user.Do(t, http.MethodHead, table+"/_local/k%2B%201", nil).Want(200)
		user.Delete(t, table+"/_local%2Fk%2B%201").Want(200)
		user.Get(t, table+"/_local/k%2B%201").Want(404)
		for _, path := range []string{"/%5Fchanges", "//_changes", "/_changes/"} {
			assert.Len(t, user.Get(t, table+path).Want(200).Items("results"), 1, path)
		}
		assert.Equal(t, 1, user.Get(t, table+"//").Want(200).Int("doc_count"))
	}
	assert.Equal(t, "user_a+b", user.Get(t, "/__users/a+b/").Want(200).String("_id"))
}

func TestAListedRecordThatTheStoreFailsToReadIsNotTakenForAMissingOne(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	store.Store.Run(t, "apikey", "create", "--name", "one").Want(0)
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if !strings.HasSuffix(r.URL.Path, "/_all_docs") {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = fmt.Fprint(w, `{"rows":[{"key":"apikey:a","error":"timeout"}]}`)
	})
	assert.Contains(t, store.Store.Run(t, "apikey", "list").Want(1).Stderr, "the store is unavailable")
}
