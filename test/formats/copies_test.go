package formats_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

const (
	copiesPath = "testdata/copies-2.json"
	jobs       = "/t/" + team + "/jobs"
)

// copiesSample is a store of format 2 with a read rule, and two devices of ann that have synced with her copy.
type copiesSample struct {
	Databases map[string]struct{ Leaves, Locals []doc } `json:"databases"`
	Devices   doc                                       `json:"devices"`
	// Refused is what ann's _refused gave.
	Refused any `json:"refused"`
}

type devices struct{ *harness.Script }

func (d devices) do(device string, user *harness.Client, step doc) harness.JSON {
	step["device"], step["url"], step["token"] = device, user.URL+jobs, user.Token
	d.Send(step)
	return d.Receive()
}

func job(id, worker, text string) doc {
	return doc{"_id": id, "worker": "user_" + worker, "text": text}
}

func assign(t *testing.T, boss *harness.Client, worker, text string, ids ...string) {
	for _, id := range ids {
		fields := job(id, worker, text)
		if current := boss.Get(t, jobs+"/"+id).Want(200, 404); current.Status == 200 {
			fields["_rev"] = current.String("_rev")
		}
		boss.Put(t, jobs+"/"+id, fields).Want(201)
	}
}

func loadCopies(t *testing.T) (store *tap.Tap, s copiesSample) {
	text, err := os.ReadFile(copiesPath)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &s))
	store = tap.Start(t)
	for name, db := range s.Databases {
		for _, leaf := range db.Leaves {
			// A refused edit expires by the time that its id begins with.
			if id := leaf["_id"].(string); strings.Contains(name, "$refused$") {
				leaf["_id"] = fmt.Sprintf("%010d%s", time.Now().Unix(), id[10:])
			}
		}
		path := "/" + url.QueryEscape(store.Store.Prefix+name)
		store.Direct.Put(t, path+"?q=1", nil).Want(201)
		assert.Empty(t, store.Direct.Post(t, path+"/_bulk_docs", doc{"docs": db.Leaves, "new_edits": false}).Want(201).Items(""))
		assert.NotContains(t, store.Direct.Post(t, path+"/_bulk_docs", doc{"docs": db.Locals}).Want(201).Text(), "error")
	}
	return store, s
}

func TestDevicesThatSyncedWithCopiesCarryOn(t *testing.T) {
	t.Parallel()
	flags := []string{"--dev", "--app", "jobs"}
	t.Run("after a kill, with two instances", func(t *testing.T) {
		t.Parallel()
		store, s := loadCopies(t)
		var reached atomic.Bool
		store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Method != http.MethodDelete || !strings.Contains(r.URL.Path, "$copy$") {
				next.ServeHTTP(w, r)
				return
			}
			reached.Store(true)
			<-r.Context().Done()
		})
		killed := store.Store.Launch(t, flags...)
		killed.WaitListening()
		harness.Until(t, "a copy is about to be deleted", reached.Load)
		killed.Client().Get(t, jobs).Want(503)
		killed.Kill()
		store.Intercept(nil)

		first, second := store.Store.Launch(t, flags...), store.Store.Launch(t, flags...)
		first.WaitReady()
		second.WaitReady()
		assert.Contains(t, first.Log()+second.Log(), "migrating users' copies")
		assertDevicesCarryOn(t, second, s, false)
	})
	t.Run("after their backup is restored", func(t *testing.T) {
		t.Parallel()
		store, s := loadCopies(t)
		path, to := filepath.Join(t.TempDir(), "backup.tar.gz"), harness.NewStore(t)
		store.Store.Run(t, "backup", path).Want(0)
		to.Run(t, "import", path).Want(0)
		assertDevicesCarryOn(t, to.Start(t, flags...), s, true)
	})
}

func assertDevicesCarryOn(t *testing.T, server *harness.Server, s copiesSample, recovering bool) {
	root, boss, ann := server.Admin(t, "root"), server.User(t, "boss"), server.User(t, "ann")
	assert.False(t, slices.ContainsFunc(root.Get(t, "/__couchdb/_all_dbs").Want(200).Strings(""), func(name string) bool {
		return strings.HasPrefix(name, server.Store.Prefix+"$") && strings.Contains(name, "$copy$")
	}), "a copy is left")
	assert.Equal(t, recovering, root.Get(t, "/api/v1/admin/tenants/"+team+"/databases").Want(200).Has("data.0.recoveringUntil"))
	assert.Equal(t, "hers", ann.Get(t, jobs+"/_local/settings").Want(200).String("text"))
	boss.Get(t, jobs+"/_local/settings").Want(404)
	var refused any
	ann.Get(t, jobs+"/_refused").Want(200).Decode(&refused)
	assertHolds(t, s.Refused, refused, "_refused")

	d := devices{harness.StartNode(t, "devices.mjs", doc{"saved": s.Devices})}
	want := []string{"back: first", "draft: unpushed", "edited: unpushed", "kept: first", "newer: second", "plain: first", "refused: first"}
	phone := d.do("phone", ann, doc{})
	assert.Equal(t, want, phone.Strings("held"))
	assert.Equal(t, []string{"deleted-late", "edited", "lost-late", "newer"}, phone.Strings("downloaded"), "only what has changed since it last synced, and what its edit of a stand-in has become")
	assert.Equal(t, want, d.do("asleep", ann, doc{}).Strings("held"))
	assert.NotContains(t, ann.Get(t, jobs+"/_changes").Want(200).Text(), "hidden")
	for id, text := range map[string]string{"edited": "unpushed", "lost": "secret", "lost-late": "secret", "refused": "first"} {
		stored := boss.Get(t, jobs+"/"+id+"?conflicts=true").Want(200)
		assert.Equal(t, text, stored.String("text"))
		assert.False(t, stored.Has("_conflicts"), id)
	}

	assign(t, boss, "ann", "second", "lost")
	assign(t, boss, "boss", "secret", "back")
	for _, id := range []string{"plain", "refused"} {
		server.Store.Run(t, "refused", "accept", "--tenant", team, "--doc", id).Want(0)
		assert.False(t, boss.Get(t, jobs+"/"+id+"?conflicts=true").Want(200).Has("_conflicts"), id)
	}
	assert.Equal(t, []string{"edited"}, ann.Get(t, jobs+"/_refused").Want(200).Pluck("rows", "id"))
	assert.Equal(t, []string{"draft: unpushed", "edited: unpushed", "kept: first", "lost: second", "newer: second", "plain: not allowed", "refused: not allowed"},
		d.do("phone", ann, doc{}).Strings("held"))
}

// TestWriteCopiesSample made the sample, with COUCHGATE_TEST_BINARY naming the release that wrote format 2.
func TestWriteCopiesSample(t *testing.T) {
	if os.Getenv("COUCHGATE_WRITE_SAMPLE") == "" {
		t.Skip("needs COUCHGATE_WRITE_SAMPLE=1")
	}
	require.NoFileExists(t, copiesPath)
	store, rules := tap.Private(t), t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(rules, "jobs.yaml"), []byte("read: user.role == 'owner' || doc.worker == user.id\nupdate: doc.text != 'not allowed'\n"), 0o600))
	server := store.Store.Start(t, "--dev", "--app", "jobs", "--rules", rules)
	boss, ann := server.User(t, "boss"), server.User(t, "ann")
	boss.Post(t, "/__tenants", doc{"_id": team, "name": "Team"}).Want(200)
	ann.Post(t, "/__bootstrap", nil).Want(200)
	server.Admin(t, "root").Put(t, "/__tenants/"+team+"/members/ann", doc{"role": "member"}).Want(200)
	remove := func(id string) {
		boss.Delete(t, jobs+"/"+id+"?rev="+boss.Get(t, jobs+"/"+id).Want(200).String("_rev")).Want(200)
	}
	d := devices{harness.StartNode(t, "devices.mjs", doc{})}
	s := copiesSample{Databases: map[string]struct{ Leaves, Locals []doc }{}, Devices: doc{}}

	assign(t, boss, "ann", "first", "back", "deleted", "deleted-late", "edited", "kept", "lost", "lost-late", "newer", "plain", "refused")
	assign(t, boss, "boss", "secret", "hidden")
	s.Devices["asleep"] = d.do("asleep", ann, doc{}).Doc("saved")
	d.do("phone", ann, doc{})
	assign(t, boss, "boss", "secret", "back", "lost")
	remove("deleted")
	d.do("phone", ann, doc{"write": []doc{job("refused", "ann", "not allowed")}})
	assign(t, boss, "ann", "first", "back")
	for _, id := range []string{"edited", "plain"} {
		// RxDB pushes so, and the copy answers with a stand-in.
		edit := job(id, "ann", "not allowed")
		edit["_rev"] = ann.Get(t, jobs+"/"+id).Want(200).String("_rev")
		require.Equal(t, "forbidden", ann.Post(t, jobs+"/_bulk_docs", doc{"docs": []doc{edit}}).Want(201).String("0.error"))
	}
	d.do("phone", ann, doc{})
	ann.Put(t, jobs+"/_local/settings", doc{"text": "hers"}).Want(201)
	ann.Get(t, jobs+"/_refused").Want(200).Decode(&s.Refused)
	// Her copy does not hear of these.
	assign(t, boss, "ann", "second", "newer")
	assign(t, boss, "boss", "secret", "lost-late")
	remove("deleted-late")
	s.Devices["phone"] = d.do("phone", ann, doc{"offline": true, "write": []doc{job("draft", "ann", "unpushed"), job("edited", "ann", "unpushed")}}).Doc("saved")
	server.Stop()

	for _, name := range store.Direct.Get(t, "/_all_dbs").Strings("") {
		suffix, ours := strings.CutPrefix(name, store.Store.Prefix)
		if !ours || suffix != "_registry" && !strings.HasSuffix(suffix, "$jobs") {
			continue
		}
		path, db := "/"+url.QueryEscape(name), struct{ Leaves, Locals []doc }{[]doc{}, []doc{}}
		for _, id := range store.Direct.Get(t, path+"/_changes").Want(200).Pluck("results", "id") {
			all := store.Direct.With("Accept", "application/json").Get(t, path+"/"+url.QueryEscape(id)+"?open_revs=all&revs=true&attachments=true")
			for _, leaf := range all.Want(200).Items("") {
				db.Leaves = append(db.Leaves, leaf.Doc("ok"))
			}
		}
		for _, row := range store.Direct.Get(t, path+"/_local_docs?include_docs=true").Want(200).Items("rows") {
			db.Locals = append(db.Locals, lasting(row.Doc("doc")))
		}
		s.Databases[suffix] = db
	}
	text, err := json.Marshal(s)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(copiesPath, append(text, '\n'), 0o600))
}
