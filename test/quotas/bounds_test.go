package quotas_test

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

const mebibyte = 1 << 20

// onDisk is the size of a deployment's files, once the store has dropped what it would drop by itself in time.
// compacted keeps each database's size from call to call, so that one that has not changed is left alone.
func onDisk(t *testing.T, server *harness.Server, root *harness.Client, compacted map[string]int) (size int) {
	t.Helper()
	store := server.Store
	direct, base := root, "/__couchdb/"
	if store.CouchDBURL != "" {
		direct, base = store.CouchDB(t), "/"
	}
	for _, name := range direct.Get(t, base+"_all_dbs").Want(200).Strings("") {
		if !strings.HasPrefix(name, store.Prefix) || store.CouchDBURL == "" && strings.HasSuffix(name, "_registry") {
			continue
		}
		path := base + url.QueryEscape(name)
		if store.CouchDBURL == "" || direct.Get(t, path).Int("sizes.file") != compacted[name] {
			direct.Post(t, path+"/_compact", doc{}).Want(202)
			harness.Until(t, "the database is compacted", func() bool { return !direct.Get(t, path).Bool("compact_running") })
			compacted[name] = direct.Get(t, path).Int("sizes.file")
		}
		size += compacted[name]
	}
	if store.CouchDBURL != "" {
		return size
	}
	// A compaction ends by emptying the write-ahead log into this file.
	file, err := os.Stat(filepath.Join(store.DataDir, "couchgate.db"))
	require.NoError(t, err)
	return int(file.Size())
}

// newCheckpoint returns a path that ends like that of a PouchDB checkpoint.
func newCheckpoint(db string) string { return db + "/_local/" + rand.Text()[:22] + "==" }

// Each route is sent more than its bound, which is that of docs/quotas.md or a tighter one.
func TestNoRouteLetsAUserGrowTheStorePastItsBound(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.NewStore(t)
	writable, readOnly := "/"+store.Prefix+"-rw", "/"+store.Prefix+"-ro"
	server := store.Start(t, "--dev", "--app", "jobs", "--max-tenant-size", "1MiB", "--max-tenants-per-user", "3",
		"--shared-db", writable[1:]+":rw", "--shared-db", readOnly[1:], "--app", "ruled", rulesFlag(t))
	root, compacted := server.Admin(t, "root"), map[string]int{}
	large, small := doc{"text": noise(900_000)}, doc{"text": noise(120_000)}
	putEach := func(count int, path func(int) string, body doc, statuses ...int) func(*testing.T, *harness.Client) {
		return func(t *testing.T, user *harness.Client) {
			var writers sync.WaitGroup
			for n := range count {
				writers.Go(func() {
					if reply, err := user.Try(t, "PUT", path(n), body); assert.NoError(t, err) {
						assert.Contains(t, statuses, reply.Status, reply.Text())
					}
				})
			}
			writers.Wait()
		}
	}
	numbered := func(prefix string) func(int) string { return func(n int) string { return fmt.Sprint(prefix, n) } }
	checkpoints := func(db string) func(int) string { return func(int) string { return newCheckpoint(db) } }
	push := func(batches int, document func(id string) doc) func(*testing.T, *harness.Client) {
		return func(t *testing.T, user *harness.Client) {
			for batch := range batches {
				var docs []doc
				for n := range 100 {
					docs = append(docs, document(fmt.Sprint(batch, "-", n)))
				}
				user.Post(t, "/jobs/_bulk_docs", doc{"new_edits": false, "docs": docs}).Want(201, 507)
			}
		}
	}

	for i, route := range []struct {
		name string
		// bound is in MiB.
		bound int
		use   func(*testing.T, *harness.Client)
	}{
		{"large _local documents", 2, putEach(8, numbered("/jobs/_local/"), large, 201, 507)},
		{"small _local documents", 3, putEach(40, numbered("/jobs/_local/"), small, 201, 507)},
		{"checkpoints", 3, putEach(40, checkpoints("/jobs"), small, 201)},
		{"checkpoints in a read-only shared database", 1, putEach(16, checkpoints(readOnly), small, 201)},
		{"_local documents there", 1, putEach(16, numbered(readOnly+"/_local/"), small, 201, 403)},
		{"documents in a shared database", 2, putEach(8, numbered(writable+"/"), large, 201, 507)},
		{"checkpoints in it, once it is full", 1, putEach(16, checkpoints(writable), small, 201)},
		{"_local documents in a bulk write, and by COPY", 2, func(t *testing.T, user *harness.Client) {
			user.Put(t, "/jobs/a", small).Want(201)
			for n := range 25 {
				user.With("Destination", fmt.Sprint("_local/", n)).Do(t, "COPY", "/jobs/a", nil).Want(201, 507)
				user.Post(t, "/jobs/_bulk_docs", doc{"docs": []doc{{"_id": fmt.Sprint("_local/b", n), "text": small["text"]}}}).Want(201, 507)
			}
		}},
		{"tombstones", 4, push(25, func(id string) doc { return doc{"_id": id, "_rev": "1-a", "_deleted": true, "text": noise(3500)} })},
		{"ids", 3, push(60, func(id string) doc { return doc{"_id": id + noise(800), "_rev": "1-a"} })},
		{"conflicts and their histories", 2, push(10, func(id string) doc {
			history := strings.Split(fmt.Sprintf("% x", noise(5)), " ")
			for n := range history {
				history[n] = id + noise(1000)
			}
			return doc{"_id": id[:1], "_rev": "5-" + history[0], "_revisions": doc{"start": 5, "ids": history}}
		})},
		{"the history and the index of an app with rules", 3, func(t *testing.T, user *harness.Client) {
			var revs []string
			for n := range 30 {
				edit := doc{"text": noise(100_000), "_attachments": doc{"photo": doc{"content_type": "image/png", "data": noise(100_000)}}}
				if n > 0 {
					edit["_rev"] = revs[n-1]
				}
				revs = append(revs, user.Put(t, "/ruled/a", edit).Want(201).String("rev"))
			}
			kept := user.Get(t, "/ruled/_history/a").Want(200).Pluck("rows", "rev")
			slices.Reverse(kept)
			require.Less(t, len(kept), 15)
			assert.Equal(t, revs[len(revs)-max(2, len(kept)):], kept, "the oldest go, and the newest stay")
			putEach(8, numbered("/ruled/"), large, 201, 507)(t, user)
		}},
		{"one large request", 0, func(t *testing.T, user *harness.Client) {
			user.Post(t, "/jobs/_bulk_docs", doc{"docs": slices.Repeat([]doc{large}, 4)}).Want(507)
			user.Post(t, "/jobs/_bulk_docs", doc{"docs": slices.Repeat([]doc{{}}, 20_000)}).Want(507)
			unknownLength := io.MultiReader(strings.NewReader(noise(2*mebibyte + 100_000)))
			user.With("Content-Type", "image/png").Put(t, "/jobs/a/photo", unknownLength).Want(507)
			user.Put(t, "/jobs/b", doc{}).Want(201)
		}},
		{"teams that are made, filled and deleted", 2, func(t *testing.T, user *harness.Client) {
			var last string
			for range 2 {
				last = user.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
				user.Put(t, "/t/"+last+"/jobs/a", large).Want(201)
				user.Delete(t, "/__tenants/"+last).Want(200)
			}
			assert.Contains(t, user.Post(t, "/__tenants", doc{"name": "Team"}).Want(403).String("reason"), "2 deleted teams count")
			user.Post(t, "/__tenants/"+last+"/restore", nil).Want(200)
			user.Delete(t, "/__tenants/"+last).Want(200)
			root.Post(t, "/__tenants/"+last+"/purge", nil).Want(200)
			user.Post(t, "/__tenants", doc{"name": "Team"}).Want(200)
		}},
		{"the virtual tables' _local documents", 4, putEach(90, numbered("/__users/_local/"), doc{"text": noise(60_000)}, 201)},
	} {
		t.Run(route.name, func(t *testing.T) {
			user := server.User(t, fmt.Sprint("user", i))
			user.Get(t, "/jobs").Want(200)
			before := onDisk(t, server, root, compacted)
			route.use(t, user)
			grown := onDisk(t, server, root, compacted) - before
			t.Logf("the store grew by %d KiB", grown>>10)
			// Half a MiB is for the store's own pages.
			assert.Less(t, grown, route.bound*mebibyte+mebibyte/2)

			checkpoint := newCheckpoint("/jobs")
			user.Put(t, checkpoint, doc{"last_seq": 1}).Want(201)
			assert.Equal(t, 1, user.Get(t, checkpoint).Want(200).Int("last_seq"))
			user.Get(t, "/jobs/_changes?limit=1").Want(200)
		})
	}

	t.Run("a flood of tombstones leaves a way to make room", func(t *testing.T) {
		user := server.User(t, "flood")
		rev := user.Put(t, "/jobs/a", large).Want(201).String("rev")
		push(10, func(id string) doc { return doc{"_id": id, "_rev": "1-a", "_deleted": true, "text": noise(3500)} })(t, user)
		user.Put(t, "/jobs/b", doc{"_deleted": true}).Want(507)
		user.Delete(t, "/jobs/a?rev="+rev).Want(200)
	})

	t.Run("a full tenant's own _local documents are never deleted to make room", func(t *testing.T) {
		user := server.User(t, "keeper")
		user.Put(t, "/jobs/a", doc{"text": noise(mebibyte + 1000)}).Want(201)
		user.Put(t, "/jobs/_local/settings", doc{}).Want(201)
		putEach(10, numbered("/jobs/_local/"), small, 201, 507)(t, user)
		putEach(10, checkpoints("/jobs"), small, 201)(t, user)
		user.Get(t, "/jobs/_local/settings").Want(200)
	})

	t.Run("indexes", func(t *testing.T) {
		user := server.User(t, "indexer")
		index := func(from, to int) doc {
			var fields []string
			for n := from; n < to; n++ {
				fields = append(fields, fmt.Sprint("field", n))
			}
			return doc{"index": doc{"fields": fields}}
		}
		user.Post(t, "/jobs/_index", index(0, 100)).Want(200)
		assert.Contains(t, user.Post(t, "/jobs/_index", index(100, 101)).Want(403).String("reason"), "100 fields")
		assert.Equal(t, "exists", user.Post(t, "/jobs/_index", index(0, 100)).Want(200).String("result"))
		assert.Len(t, user.Get(t, "/jobs/_index").Items("indexes"), 2, "the first, and _all_docs")
	})
}

func TestCouchDBIsMadeToDropFailedUploads(t *testing.T) {
	t.Parallel()
	harness.NeedCouchDB(t)
	server := harness.Start(t, "--dev", "--app", "jobs", "--max-tenant-size", "1MiB")
	ann, couch := server.User(t, "ann").With("Content-Type", "image/png"), server.Store.CouchDB(t)
	ann.Put(t, "/jobs/a/first", "x").Want(201)
	for range 6 {
		ann.Put(t, "/jobs/a/photo", noise(500_000)).Want(409)
	}
	harness.Until(t, "the file has shrunk", func() bool {
		ann.Get(t, usage).Want(200)
		return couch.Get(t, "/"+url.QueryEscape(server.Store.Prefix+"$ann_personal$jobs")).Int("sizes.file") < mebibyte+100_000
	})
}
