package proxy_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// sharedName is a name for a shared database, which no prefix keeps apart from other runs' on one CouchDB.
func sharedName(t *testing.T) string {
	t.Helper()
	name := "shared-" + strings.ToLower(rand.Text())
	if harness.CouchDBURL() != "" {
		couch := (&harness.Store{CouchDBURL: harness.CouchDBURL()}).CouchDB(t)
		t.Cleanup(func() { couch.Delete(t, "/"+name).Want(200, 404) })
	}
	return name
}

func TestAnAppsDatabaseIsThereFromTheFirstRequest(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "roady", "--app", "a/b+c")
	ann := server.User(t, "ann")
	var crowd sync.WaitGroup
	for i := range 20 {
		crowd.Go(func() {
			if reply, err := ann.Try(t, http.MethodPut, fmt.Sprint("/roady/", i), doc{}); assert.NoError(t, err) {
				assert.Equal(t, 201, reply.Status, reply.Text())
			}
		})
	}
	crowd.Wait()
	assert.Equal(t, 20, ann.Get(t, "/roady/").Want(200).Int("doc_count"))
	assert.Equal(t, "file_exists", ann.Put(t, "/a%2Fb%2Bc", nil).Want(412).String("error"))
	assert.Equal(t, "a/b+c", ann.Get(t, "/a%2Fb%2Bc").Want(200).String("db_name"))
	assert.Contains(t, ann.Get(t, "/other").Want(404).String("reason"), "--app")
	ann.Put(t, "/other", nil).Want(404)
}

func TestAnOwnerManagesSelfServiceDatabases(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--self-service", "*")
	band := newTeam(t, server)
	db := band.root + "/scratch"

	wantStatuses(t, band.owner, db, map[string]int{"GET ": 404, "HEAD ": 404, "PUT /a {}": 404, "DELETE ": 404, "GET /_changes?feed=longpoll": 404, "PUT ?partitioned=true": 400})
	band.admin.Put(t, db, nil).Want(403)
	assert.Equal(t, db, band.owner.Put(t, db+"?q=64", nil).Want(201).Header.Get("Location"))
	band.owner.Put(t, db, nil).Want(412)
	band.viewer.Put(t, db, nil).Want(412)
	band.member.Put(t, db+"/a", doc{}).Want(201)
	band.owner.Get(t, "/t/owner_personal/scratch").Want(404)

	band.admin.Delete(t, db).Want(403)
	band.owner.Delete(t, db+"/?rev=1-a").Want(400)
	band.owner.Delete(t, db).Want(200)
	band.member.Get(t, db+"/a").Want(404)
	band.owner.Put(t, db, nil).Want(201)
	assert.Equal(t, 0, band.member.Get(t, db).Want(200).Int("doc_count"))

	for _, name := range []string{"Upper", "9lives", "a.b", "users", "t", strings.Repeat("a", 117)} {
		assert.Equal(t, "illegal_database_name", band.owner.Put(t, band.root+"/"+name, nil).Want(400).String("error"), name)
	}
}

func TestATenantCannotRacePastItsLimitOfDatabases(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "*", "--app", "roady", "--self-service", "own*", "--max-databases", "3")
	ann := server.User(t, "ann")
	var made atomic.Int32
	var crowd sync.WaitGroup
	for i := range 8 {
		crowd.Go(func() {
			if reply, err := ann.Try(t, http.MethodPut, fmt.Sprint("/own", i), nil); assert.NoError(t, err) && reply.Status == 201 {
				made.Add(1)
			}
		})
	}
	crowd.Wait()
	assert.EqualValues(t, 3, made.Load())
	assert.Contains(t, ann.Get(t, "/any").Want(403).String("reason"), "--max-databases")
	server.User(t, "bob").Get(t, "/any").Want(200)

	first := ann.Get(t, "/_all_dbs").Strings("")[0]
	ann.Put(t, "/"+first, nil).Want(412)
	ann.Delete(t, "/"+first).Want(200)
	ann.Get(t, "/any").Want(200)
	ann.Get(t, "/roady").Want(200) // Every tenant is promised this one.
}

func TestCreatingADatabaseWaitsForNoOtherTenant(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	// The held tenants leave some of couchgate's own 24 connections free. There are many of
	// each kind, so that two tenants would also meet if their locks were spread over a table.
	const held, others = 16, 24
	upstream := tap.Start(t)
	server := upstream.Store.Start(t, "--dev", "--self-service", "own")
	var users []*harness.Client
	for i := range held + others {
		user := server.User(t, fmt.Sprint("member", i))
		user.Get(t, "/__users/me").Want(200)
		users = append(users, user)
	}

	var arrived, answered atomic.Int32
	holding, release := context.WithCancel(t.Context())
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.Method != http.MethodPut || !strings.HasSuffix(r.URL.Path, "$own") {
			store.ServeHTTP(w, r)
			return
		}
		if arrived.Add(1) <= held {
			<-holding.Done()
		}
		// Refusing spares the store from making so many databases.
		http.Error(w, `{"error":"unavailable"}`, http.StatusServiceUnavailable)
	})
	var crowd sync.WaitGroup
	defer crowd.Wait()
	defer release()
	for i, user := range users {
		if i == held {
			harness.Until(t, "the first tenants are held in the store", func() bool { return arrived.Load() == held })
		}
		crowd.Go(func() {
			if reply, err := user.Try(t, http.MethodPut, "/own", nil); assert.NoError(t, err) {
				assert.Equal(t, 503, reply.Status)
				answered.Add(1)
			}
		})
	}
	harness.Until(t, "the other tenants are answered meanwhile", func() bool { return answered.Load() == others })
}

func TestSharedDatabasesAreOneForEverybody(t *testing.T) {
	t.Parallel()
	catalog, board := sharedName(t), sharedName(t)
	server := harness.Start(t, "--dev", "--shared-db", catalog, "--shared-db", board+":rw")
	root, ann, bob := server.Admin(t, "root"), server.User(t, "ann"), claiming(t, server, "bob", "tenant_stale")
	root.Put(t, "/__couchdb/"+catalog, nil).Want(201)
	root.Put(t, "/__couchdb/"+catalog+"/_security", doc{"members": doc{"names": []string{"editor"}}}).Want(200)
	root.Put(t, "/__couchdb/"+catalog+"/item", doc{}).Want(201)

	wantStatuses(t, ann, "/"+catalog, map[string]int{"GET /item": 200, "PUT /x {}": 403, "PUT /_local/k {}": 201, "GET /_security": 403, "DELETE ": 403, "PUT ": 412})
	wantStatuses(t, bob, "/"+catalog, map[string]int{"GET /item": 200, "GET /_local/k": 404, "GET /_changes?feed=longpoll": 200})
	assert.Equal(t, "forbidden", ann.Post(t, "/"+catalog+"/_bulk_docs", `{"docs":[{}]}`).Want(201).String("0.error"))
	assert.Contains(t, root.Get(t, "/__couchdb/"+catalog+"/_security").Strings("members.names"), "editor")

	wantStatuses(t, ann, "/"+board, map[string]int{"PUT /note {}": 201, "PUT /_design/x {}": 403, "POST /_compact {}": 403, "DELETE ": 403})
	wantStatuses(t, bob, "", map[string]int{"GET /" + board + "/note": 200, "GET /t/bob_personal/" + board + "/note": 200, "GET /t/ann_personal/" + board: 403})
	server.Client().Get(t, "/"+board+"/note").Want(401)
}

func TestAdministratorsReachTheWholeStore(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--base-path", "/sync")
	root, ann := server.Admin(t, "root"), server.User(t, "ann")
	ann.Put(t, "/notes/a", doc{}).Want(201)
	db := "/__couchdb/" + server.Store.Prefix + "$ann_personal$notes"

	assert.Equal(t, "Welcome", root.Get(t, "/__couchdb").Want(200).String("couchdb"))
	assert.Contains(t, root.Get(t, "/__couchdb/_session").Want(200).Strings("userCtx.roles"), "_admin")
	copied := root.With("Destination", "b").Do(t, "COPY", db+"/a", nil).Want(201)
	assert.Regexp(t, "^/sync/__couchdb/.*notes/b$", copied.Header.Get("Location"))
	assert.NotContains(t, everything(copied), "AuthSession")
	ann.Get(t, "/notes/b").Want(200)
	ann.Get(t, db).Want(403)
	server.Client().Get(t, db).Want(401)

	registry := server.Store.Prefix + "_registry"
	wantStatuses(t, root, "/__couchdb/", map[string]int{
		"GET " + registry + "/": 200, "DELETE " + registry: 403, "POST " + registry + " {}": 403, "GET /" + registry + "//_changes": 403,
		"GET " + server.Store.Prefix + "%5Fregistry/_all_docs": 403, "GET _node/_local/shards%2F00000000-ffffffff%2F" + registry + ".1/_all_docs": 403,
	})
}
