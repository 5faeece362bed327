package data

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// newMove returns an embedded store, and the same settings with a CouchDB added.
func newMove(t *testing.T) (from, to *harness.Store, target *couch) {
	t.Helper()
	target = newCouch(t)
	base := harness.NewStore(t)
	from = &harness.Store{DataDir: base.DataDir, Prefix: base.Prefix}
	return from, &harness.Store{DataDir: base.DataDir, Prefix: base.Prefix, CouchDBURL: target.tapped.String()}, target
}

func TestDevicesSyncOnAfterTheMove(t *testing.T) {
	t.Parallel()
	from, to, _ := newMove(t)
	server := from.Start(t, "--dev")
	ann, bob := server.User(t, "ann"), server.User(t, "bob")
	bob.Post(t, "/__bootstrap", nil).Want(200)
	d := newDevices(t, ann)
	server.Admin(t, "root").Put(t, "/__tenants/"+d.team+"/members/bob", doc{"role": "viewer"}).Want(200)
	d.do("write", doc{"id": "synced"})
	require.Positive(t, d.sync(t))
	keys := server.Client().Get(t, "/.well-known/jwks.json").Want(200).Text()

	server.Stop()
	to.Run(t, "move").Want(0)
	server.Store = to
	server.Restart()

	assert.Zero(t, d.sync(t), "a rescan finds nothing to send")
	assert.Equal(t, keys, server.Client().Get(t, "/.well-known/jwks.json").Text())
	bob.Get(t, d.notes()+"/synced-both").Want(200)
	bob.Put(t, d.notes()+"/x", doc{}).Want(403)

	d.do("write", doc{"id": "later"})
	d.do("rename", doc{"name": "Renamed"})
	ann.Put(t, d.notes()+"/server", doc{}).Want(201)
	ann.Put(t, "/__users/me", doc{"name": "Ann"}).Want(200)
	d.sync(t)
	assert.Equal(t, []string{"later-both", "later-source", "later-target", "server", "synced-both", "synced-source", "synced-target"}, d.idsOnServer(t))
	assert.Equal(t, "Renamed", bob.Get(t, "/__tenants/"+d.team).String("name"))

	// A move that is repeated by mistake undoes nothing.
	before := leaves(t, ann, d.notes())
	assert.Contains(t, to.Run(t, "move").Want(0).Stdout, "Revisions copied: 0.")
	assert.Equal(t, before, leaves(t, ann, d.notes()))
	assert.Equal(t, "Renamed", bob.Get(t, "/__tenants/"+d.team).String("name"))
}

func TestMoveCopiesEverythingThroughAKill(t *testing.T) {
	t.Parallel()
	from, to, target := newMove(t)
	shared := from.Prefix + "-news"
	server := from.Start(t, "--dev", "--self-service", "*", "--shared-db", shared+":rw")
	ann, root := server.User(t, "ann"), server.Admin(t, "root")
	for _, db := range []string{"/notes", "/a%2Fb", "/empty", "/zero", "/doomed"} {
		ann.Put(t, db, nil).Want(201)
	}
	for _, db := range []string{"/notes", "/a%2Fb", "/" + shared} {
		ann.Post(t, db+"/_bulk_docs", doc{"new_edits": false, "docs": []doc{
			revision("conflict", "abc", doc{}), revision("conflict", "ax", doc{}), revision("gone", "ab", doc{"_deleted": true}),
			revision(oddID, "ab", doc{"_attachments": doc{"a/b.txt": attachment("text/plain", strings.Repeat("text ", 999)), "none": attachment("image/png", "")}}),
		}}).Want(201)
	}
	ann.Put(t, "/notes/numbers", `{"a":1.10,"b":1e3,"d":12345678901234567890123}`).Want(201)
	ann.Put(t, "/zero/minus", `{"a":-0}`).Want(201) // CouchDB drops the sign, which is no difference.
	ann.Put(t, "/notes/_local/settings", doc{"theme": "dark"}).Want(201)
	ann.Post(t, "/notes/_index", doc{"index": doc{"fields": []string{"a"}}, "ddoc": "by-a"}).Want(200)
	root.Put(t, "/__couchdb/"+shared+"/_revs_limit", "77").Want(200)
	security := root.Get(t, "/__couchdb/"+shared+"/_security").Want(200).Text()

	// The server still runs, so the first whole run cannot be the last.
	target.killAt(t, "🎸", 2, func() *harness.Process { return to.Spawn(t, "move") })
	var wrote atomic.Bool
	target.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasSuffix(r.URL.Path, "/_revs_diff") && !wrote.Swap(true) {
			_, err := ann.Try(t, "PUT", "/notes/late", doc{})
			assert.NoError(t, err)
		}
		return false
	})
	assert.Contains(t, to.Run(t, "move").Want(1).Stderr, "stop the server")
	ann.Delete(t, "/doomed").Want(200)
	want := map[string]map[string]string{}
	for _, db := range []string{"/notes", "/a%2Fb", "/empty", "/" + shared} {
		want[db] = leaves(t, ann, db)
	}
	server.Stop()
	stray := findings(t, to.Run(t, "move").Want(1).Stdout, "differs")
	require.Len(t, stray, 1)
	for name := range stray {
		require.Contains(t, name, "doomed")
		target.Delete(t, "/"+name).Want(200)
	}
	result := to.Run(t, "move").Want(0)

	assert.Contains(t, result.Stdout, "Revisions copied: 0. Differences: 0.")
	assert.NotContains(t, result.Stdout+result.Stderr, target.password)
	assert.JSONEq(t, security, target.Get(t, "/"+shared+"/_security").Text())
	assert.JSONEq(t, "77", target.Get(t, "/"+shared+"/_revs_limit").Text())
	server.Store = to
	server.Restart()
	for db, leavesBefore := range want {
		assert.Equal(t, leavesBefore, leaves(t, ann, db), db)
	}
	ann.Get(t, "/notes/late").Want(200)
	assert.Equal(t, "dark", ann.Get(t, "/notes/_local/settings").Want(200).String("theme"))
	assert.Equal(t, "_design/by-a", ann.Post(t, "/notes/_explain", doc{"selector": doc{"a": 1}}).Want(200).String("index.ddoc"))
}

func TestMoveFindsACopyThatDiffers(t *testing.T) {
	t.Parallel()
	from, to, target := newMove(t)
	server := from.Start(t, "--dev")
	ann := server.User(t, "ann")
	ann.Put(t, "/notes/first", doc{}).Want(201)
	to.Run(t, "move").Want(0)
	with := func(text string) []doc {
		return []doc{revision("body", "a", doc{"text": text}), revision("file", "a", doc{"_attachments": doc{"f": attachment("image/png", text)}})}
	}
	ann.Post(t, "/notes/_bulk_docs", doc{"new_edits": false, "docs": with("right")}).Want(201)
	server.Stop()
	var name string
	for _, candidate := range target.Get(t, "/_all_dbs").Strings("") {
		if strings.HasPrefix(candidate, from.Prefix+"$") {
			name = candidate
		}
	}
	(&database{couch: target, path: "/" + name}).graft(t, append(with("wrong"), revision("extra", "a", doc{}))...)

	requireFindings(t, to.Run(t, "move").Want(1).Stdout, "differs", map[string]string{
		name + "/body": "other content", name + "/file": `attachment "f"`, name + "/extra": "no longer has",
	})
}

func TestMoveRefusesWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	from, to, target := newMove(t)
	assert.Contains(t, from.Run(t, "move").Want(2).Stderr, "--couchdb-url")
	assert.Contains(t, to.Run(t, "move").Want(1).Stderr, "no embedded store")
	require.NoDirExists(t, from.DataDir)

	theirs := target.newDatabase(t)
	theirs.add(t, doc{"_id": "theirs"})
	server := from.Start(t, "--dev", "--shared-db", theirs.name+":rw")
	server.User(t, "ann").Put(t, theirs.path+"/ours", doc{}).Want(201)
	server.Stop()
	assert.Contains(t, to.Run(t, "move").Want(1).Stderr, "not this deployment's")
	target.Get(t, "/"+from.Prefix+"_registry").Want(404)

	to.Start(t, "--dev").Stop()
	target.seen()
	assert.Contains(t, to.Run(t, "move").Want(1).Stderr, "holds another deployment")
	for _, request := range target.seen() {
		assert.Regexp(t, `^(GET|HEAD) |/_session$`, request)
	}
}

func TestOneRefusedDocumentDoesNotHoldUpItsBatch(t *testing.T) {
	t.Parallel()
	from, to, target := newMove(t)
	server := from.Start(t, "--dev")
	server.User(t, "ann").Post(t, "/notes/_bulk_docs", doc{"docs": []doc{{"_id": "a"}, {"_id": "huge"}, {"_id": "z"}}}).Want(201)
	server.Stop()
	// This is how CouchDB answers a batch with one document over its max_document_size.
	target.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		body, _ := io.ReadAll(r.Body) // A cut body fails further on.
		r.Body = io.NopCloser(bytes.NewReader(body))
		if !strings.HasSuffix(r.URL.Path, "/_bulk_docs") || !bytes.Contains(body, []byte(`"huge"`)) {
			return false
		}
		http.Error(w, `{"error":"document_too_large","reason":"huge"}`, http.StatusRequestEntityTooLarge)
		return true
	})

	requireFindings(t, to.Run(t, "move").Want(1).Stdout, "differs",
		map[string]string{from.Prefix + "$ann_personal$notes/huge": "CouchDB refuses it: document_too_large"})

	target.intercept(nil)
	assert.Contains(t, to.Run(t, "move").Want(0).Stdout, "Revisions copied: 1.")
}

func TestMoveLeavesCouchDBsOwnUsersAlone(t *testing.T) {
	t.Parallel()
	from, to, target := newMove(t)
	server := from.Start(t, "--dev")
	account := func(name, history, owner string) doc {
		return revision("org.couchdb.user:"+from.Prefix+name, history, doc{"type": "user", "name": from.Prefix + name, "roles": []string{}, "owner": owner})
	}
	store := func(client *harness.Client, path string, accounts ...doc) {
		require.JSONEq(t, `[]`, client.Post(t, path+"/_users/_bulk_docs", doc{"new_edits": false, "docs": accounts}).Want(201, 202).Text())
	}
	root := server.Admin(t, "root")
	store(root, "/__couchdb", account("-both", "ab", "embedded"), account("-ours", "a", "first"))
	target.Put(t, "/_users", nil).Want(201, 202, 412)
	store(target.Client, "", account("-both", "x", "couchdb"))
	path := "_users/org.couchdb.user:" + from.Prefix

	for _, owner := range []string{"first", "second"} {
		requireFindings(t, to.Run(t, "move").Want(1).Stdout, "differs", map[string]string{path + "-both": "another user of this name"})
		assert.Equal(t, "couchdb", target.Get(t, "/"+path+"-both").Want(200).String("owner"))
		assert.Equal(t, owner, target.Get(t, "/"+path+"-ours").Want(200).String("owner"))
		store(root, "/__couchdb", account("-ours", "ab", "second"))
	}

	target.Delete(t, "/"+path+"-both?rev="+target.Get(t, "/"+path+"-both").String("_rev")).Want(200, 202)
	to.Run(t, "move").Want(0)
	assert.Equal(t, "embedded", target.Get(t, "/"+path+"-both").Want(200).String("owner"))
}
