package data

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// newSource returns a shared database with the teams red and blue, which ann and bob own.
func newSource(t *testing.T) *database {
	t.Helper()
	source := newCouch(t).newDatabase(t)
	source.add(t, user("user_ann", "ann"), user("user_bob", "bob"), team("tenant_red", "user_ann"), team("tenant_blue", "user_bob"))
	return source
}

func user(id, sub string) doc { return doc{"_id": id, "type": "user", "sub": sub} }

func team(id, owner string, members ...string) doc {
	return doc{"_id": id, "type": "tenant", "name": "Team " + id, "userId": owner, "userIds": append([]string{owner}, members...)}
}

func (d *database) importArgs(more ...string) []string {
	return append([]string{"import", "--from", d.url, "--into", "roady"}, more...)
}

const oddID = "a/b+c %?#é🎸"

func TestImportSplitsADatabaseWhileTheServerRuns(t *testing.T) {
	t.Parallel()
	source := newSource(t)
	source.graft(t,
		revision("edited", "abcde", doc{"tenant_id": "red", "text": "<a&b>"}),
		revision("long id form", "a", doc{"tenant_id": "tenant_red"}),
		revision("conflict", "ab", doc{"tenant_id": "red", "side": 1}),
		revision("conflict", "axy", doc{"tenant_id": "tenant_red", "side": 2}),
		revision("conflict", "az", doc{"_deleted": true}),
		revision(oddID, "ab", doc{"tenant_id": "red", "_attachments": doc{
			"z/notes +1.txt": attachment("text/plain", strings.Repeat("compressible ", 2000)),
			"empty":          attachment("application/octet-stream", ""),
			"a.bin":          attachment("image/png", "\x00\xff\r\n--\r\n"),
		}}),
		revision(oddID, "ac", doc{"tenant_id": "red", "_attachments": doc{"a.bin": attachment("image/png", "other side")}}),
		revision("says so", "ab", doc{"_deleted": true, "tenant_id": "blue"}),
		revision("has a parent", "a", doc{"tenant_id": "blue"}),
		revision("blue:by id", "ab", doc{"_deleted": true}),
		revision("band-info_tenant_blue", "ab", doc{"_deleted": true}),
		revision("tenant_blue:gig", "a", doc{"tenant_id": "blue"}),

		revision("no field", "a", doc{"text": "x"}),
		revision("odd field", "a", doc{"tenant_id": []string{"red"}}),
		revision("stranger", "a", doc{"tenant_id": "green"}),
		revision("contested", "ab", doc{"tenant_id": "red"}),
		revision("contested", "ac", doc{"tenant_id": "blue"}),
		revision("half named", "ab", doc{"tenant_id": "red"}),
		revision("half named", "ac", doc{}),
		revision("last words", "a", doc{"tenant_id": "red"}),
		revision("last words", "x", doc{"tenant_id": "blue"}),
		revision("gig:no trace", "ab", doc{"_deleted": true}),
		revision("_design/app", "a", doc{"tenant_id": "red"}),
	)
	source.graft(t, revision("has a parent", "abc", doc{"_deleted": true}), revision("last words", "xy", doc{"_deleted": true, "secret": "of blue"}))
	all, before := leaves(t, source.couch.Client, source.path), source.couch.Get(t, source.path).String("update_seq")
	server := harness.Start(t, "--dev")

	result := server.Store.Run(t, source.importArgs("--batch-size", "5")...).Want(1)

	unplaced := map[string]string{
		"no field": `no field "tenant_id"`, "odd field": "neither text nor", "stranger": `no tenant "tenant_green"`,
		"contested": `disagree on the tenant: ["tenant_blue" "tenant_red"]`, "half named": `no field "tenant_id"`,
		"last words": "disagree", "gig:no trace": "nothing that is left of it names its tenant",
	}
	requireFindings(t, result.Stdout, "unplaced", unplaced)
	requireFindings(t, result.Stdout, "skipped", map[string]string{"_design/app": "--design-docs"})
	assert.Contains(t, result.Stdout, "Documents: 9 (12 leaf revisions), in 2 databases named roady. Unplaced: 7.")
	assert.Contains(t, result.Stderr, "21 of 21 documents (100%)")
	ann, bob := server.User(t, "ann"), server.User(t, "bob")
	assert.Equal(t, only(t, all, "edited", "long id form", "conflict", oddID), leaves(t, ann, "/t/red/roady"))
	assert.Equal(t, only(t, all, "says so", "has a parent", "blue:by id", "band-info_tenant_blue", "tenant_blue:gig"), leaves(t, bob, "/t/blue/roady"))
	bob.Get(t, "/t/red/roady/edited").Want(403)

	requests := source.couch.seen()
	require.NotEmpty(t, requests)
	for _, request := range requests {
		assert.Regexp(t, `^GET |^POST /[^/]+/(_bulk_get|_changes)$`, request, "the source is only read")
	}
	assert.Equal(t, before, source.couch.Get(t, source.path).String("update_seq"))
	assert.Empty(t, source.couch.Get(t, source.path+"/_local_docs").Want(200).Items("rows"))
	assert.NotContains(t, result.Stdout+result.Stderr, ":"+source.couch.password)

	// A later run brings what is new, tries again what was left, and reports all that still stands.
	source.add(t, team("tenant_green", "user_bob"))
	source.graft(t,
		revision("no field", "ab", doc{"tenant_id": "red"}),
		revision("odd field", "ab", doc{"tenant_id": true}),
		revision("compacted", "a", doc{"tenant_id": "red"}))
	result = server.Store.Run(t, source.importArgs()...).Want(1)
	delete(unplaced, "no field")
	delete(unplaced, "stranger")
	requireFindings(t, result.Stdout, "unplaced", unplaced)
	assert.Contains(t, result.Stdout, "Documents: 3 ")
	ann.Get(t, "/t/red/roady/no%20field").Want(200)
	bob.Get(t, "/t/green/roady/stranger").Want(200)

	// Only the tenant's own copy still knows whose this deletion is.
	ann.Post(t, "/t/red/roady/_bulk_docs", doc{"new_edits": false, "docs": []doc{revision("gig:no trace", "a", doc{})}}).Want(201)
	ann.Get(t, "/t/red/roady/gig:no%20trace").Want(200)
	assert.NotContains(t, server.Store.Run(t, source.importArgs()...).Stdout, "gig:no trace")
	assert.Equal(t, "deleted", ann.Get(t, "/t/red/roady/gig:no%20trace").Want(404).String("reason"))
}

func TestImportByAnotherFieldWithoutTenantDocuments(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	source := newCouch(t).newDatabase(t)
	source.add(t, doc{"_id": "a", "org": 42}, doc{"_id": "b", "org": "tenant_ann_personal"})
	server := harness.Start(t, "--dev")

	server.Store.Run(t, "import", "--from", source.url, "--tenant-field", "org", "--create-tenants").Want(0)

	ann := server.User(t, "ann")
	ann.Get(t, source.path+"/b").Want(200)
	ann.Get(t, "/t/42"+source.path+"/a").Want(403)
	source.add(t, user("user_ann", "ann"), team("tenant_42", "user_ann"))
	server.Store.Run(t, "import", "--from", source.url, "--tenant-field", "org").Want(0)
	ann.Get(t, "/t/42"+source.path+"/a").Want(200)
}

func TestImportGivesNoDocumentsToWhoeverHasTakenTheirTenantsID(t *testing.T) {
	t.Parallel()
	const band = "tenant_0123456789abcdef"
	source, server := newCouch(t).newDatabase(t), harness.Start(t, "--dev")
	source.add(t, doc{"_id": "a", "tenant_id": band})
	eve := server.User(t, "eve")
	eve.Post(t, "/__tenants", doc{"_id": band, "name": "Mine"}).Want(200)

	said := server.Store.Run(t, source.importArgs("--create-tenants")...).Want(1).Stdout

	requireFindings(t, said, "unplaced", map[string]string{"a": `a team of "user_eve"`})
	eve.Get(t, "/t/"+band+"/roady/a").Want(404)
	server.Store.Run(t, source.importArgs("--into-existing-teams")...).Want(0)
	eve.Get(t, "/t/"+band+"/roady/a").Want(200)
}

func TestDryRunReportsAndWritesNothing(t *testing.T) {
	t.Parallel()
	source, store := newSource(t), harness.NewStore(t)
	source.add(t, doc{"_id": "a", "tenant_id": "red"}, doc{"_id": "b"})
	contents := func() any {
		if store.CouchDBURL == "" {
			file, err := os.ReadFile(filepath.Join(store.DataDir, "couchgate.db"))
			require.NoError(t, err)
			return file
		}
		seqs := map[string]any{}
		for _, name := range store.CouchDB(t).Get(t, "/_all_dbs").Strings("") {
			if strings.HasPrefix(name, store.Prefix) {
				seqs[name] = []string{store.CouchDB(t).Get(t, "/"+name).String("update_seq"), store.CouchDB(t).Get(t, "/"+name+"/_local_docs?include_docs=true").Text()}
			}
		}
		return seqs
	}

	dry := store.Run(t, source.importArgs("--dry-run")...).Want(1)

	requireFindings(t, dry.Stdout, "unplaced", map[string]string{"b": "no field"})
	assert.Contains(t, dry.Stdout, "Users: 2. Tenants: 4.\nDocuments: 1 ")
	assert.NoDirExists(t, store.DataDir)
	if store.CouchDBURL != "" {
		assert.Empty(t, contents())
	}

	store.Run(t, source.importArgs()...).Want(1)
	source.add(t, user("user_cy", "cy"), doc{"_id": "c", "tenant_id": "blue"}, doc{"_id": "d", "tenant_id": "new"})
	before := contents()
	assert.Contains(t, store.Run(t, source.importArgs("--dry-run", "--create-tenants")...).Want(1).Stdout, "Documents: 3 ")
	assert.True(t, assert.ObjectsAreEqual(before, contents()), "the store has changed")
}

func TestImportOutlastsAFailingSource(t *testing.T) {
	t.Parallel()
	source, server := newSource(t), harness.Start(t, "--dev")
	source.add(t, doc{"_id": "a", "tenant_id": "red"}, doc{"_id": "b", "tenant_id": "red", "_attachments": doc{"x": attachment("image/png", "whole")}})
	var cutList, cutAttachment atomic.Bool
	source.couch.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		switch {
		case strings.HasSuffix(r.URL.Path, "/_bulk_get") && !cutList.Swap(true):
			_, _ = w.Write([]byte(`{"results":[`))
		case strings.HasSuffix(r.URL.Path, "/b") && !cutAttachment.Swap(true):
			w.Header().Set("Content-Type", `multipart/related; boundary="b"`)
			_, _ = w.Write([]byte("--b\r\n\r\n" + `{"_id":"b","_rev":"` + r.URL.Query().Get("rev") +
				`","_attachments":{"x":{"follows":true,"length":5}}}` + "\r\n--b\r\n\r\nwh"))
		default:
			return false
		}
		return true
	})

	server.Store.Run(t, source.importArgs()...).Want(0)

	require.True(t, cutList.Load() && cutAttachment.Load())
	assert.Equal(t, only(t, leaves(t, source.couch.Client, source.path), "a", "b"), leaves(t, server.User(t, "ann"), "/t/red/roady"))
}

func TestImportAsksAgainWhenTheSourceStallsInAnAnswer(t *testing.T) {
	t.Parallel()
	source := newSource(t)
	source.add(t, doc{"_id": "a", "tenant_id": "red"})
	var stalled atomic.Bool
	source.couch.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.HasSuffix(r.URL.Path, "/_changes") || stalled.Swap(true) {
			return false
		}
		_, _ = w.Write([]byte(`{"results":[`))
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		return true
	})

	process := harness.EmbeddedStore(t).Spawn(t, source.importArgs("--dry-run", "--couchdb-timeout", "2s")...)

	harness.Until(t, "the import ends", func() bool { return !process.Running() })
	assert.True(t, stalled.Load())
	assert.Contains(t, process.Wait(t).Want(0).Stdout, "Documents: 1 ")
}

func TestARescanThatStopsForgetsNothingThatIsUnplaced(t *testing.T) {
	t.Parallel()
	source := newCouch(t).newDatabase(t)
	_, store, target := newMove(t)
	source.add(t, doc{"_id": "a"}, doc{"_id": "b"})
	store.Run(t, source.importArgs()...).Want(1)
	// The rescan stops between writing its first list of what it left and writing its place.
	var listed atomic.Bool
	target.intercept(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != "PUT" || !strings.Contains(r.URL.Path, "/_local/import-") {
			return false
		}
		if !listed.Load() {
			listed.Store(strings.HasSuffix(r.URL.Path, "-0"))
			return false
		}
		http.Error(w, `{"error":"stopped"}`, 400)
		return true
	})
	assert.Contains(t, store.Run(t, source.importArgs("--rescan", "--batch-size", "1")...).Want(1).Stderr, "the import stopped")
	target.intercept(nil)

	requireFindings(t, store.Run(t, source.importArgs()...).Want(1).Stdout, "unplaced", map[string]string{"a": "no field", "b": "no field"})
}

func TestImportNamesWhatIsWrongAndKeepsPasswordsOut(t *testing.T) {
	t.Parallel()
	source, store := newSource(t), harness.NewStore(t)
	host, server := source.couch.tapped.Host, source.couch.tapped.String()
	for _, c := range []struct {
		args []string
		code int
		want string
	}{
		{nil, 2, "--from"},
		{[]string{"--from", "http://admin:hunter2@" + host}, 2, "name of a database"},
		{[]string{"--from", "http://admin:hunter2/x@" + host + "/db"}, 2, "percent-encode"},
		{[]string{"--from", "admin:hunter2@" + host + "/db"}, 2, "expected a database's URL"},
		{[]string{"--from", source.url, "--users-from", "admin:hunter2@" + host + "/db"}, 2, "--users-from"},
		{[]string{"--from", source.url, "--into", "login"}, 2, "reserved"},
		{[]string{"--from", source.url, "--batch-size", "0"}, 2, "--batch-size"},
		{[]string{"--from", source.url, "--subs", filepath.Join(t.TempDir(), "none")}, 2, "--subs"},
		{[]string{"--from", "http://" + source.name + ":hunter2@" + host + source.path}, 1, "401 unauthorized"},
		{[]string{"--from", server + source.path + "-typo"}, 1, "404 not_found"},
		{[]string{"--from", source.url, "--users-from", source.name + "-typo"}, 1, "404 not_found"},
		{[]string{"--from", server + "/" + store.Prefix + "$red$roady", "--couchdb-url", server}, 1, "part of the deployment"},
	} {
		result := store.Run(t, append([]string{"import"}, c.args...)...).Want(c.code)
		assert.Contains(t, result.Stderr, c.want)
		assert.NotContains(t, result.Stdout+result.Stderr, "hunter2")
		assert.NotContains(t, result.Stdout+result.Stderr, source.couch.password)
	}
	assert.NoDirExists(t, store.DataDir)
}
