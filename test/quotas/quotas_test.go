// Package quotas_test fills tenants up to --max-tenant-size, and past it.
package quotas_test

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

type doc = harness.Doc

const usage, quota = "/__tenants/ann_personal/usage", "/__tenants/ann_personal/quota"

// noise returns so many characters that hardly compress.
func noise(length int) string {
	raw := make([]byte, length)
	_, _ = rand.Read(raw)
	return base64.StdEncoding.EncodeToString(raw)[:length]
}

func rulesFlag(t *testing.T) string {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "ruled.yaml"), []byte("read: user.role == 'owner'\n"), 0o600))
	return "--rules=" + dir
}

func TestAFullTenantTakesOnlyWhatAddsNoData(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "jobs,ruled", "--shared-db", "news:rw", "--max-tenant-size", "100KiB", rulesFlag(t))
	for _, app := range []string{"jobs", "ruled"} {
		t.Run(app, func(t *testing.T) {
			user, db := server.User(t, app), "/"+app
			revs := map[string]string{}
			for _, id := range []string{"a", "b", "c", "d", "e", "large"} {
				revs[id] = user.Put(t, db+"/"+id, doc{"text": noise(map[bool]int{true: 150_000}[id == "large"])}).Want(201).String("rev")
			}
			refusal := user.Put(t, db+"/new", doc{}).Want(507)
			assert.Equal(t, "quota_exceeded", refusal.String("error"))
			assert.Contains(t, refusal.String("reason"), "102400 bytes (--max-tenant-size)")
			assert.True(t, user.Get(t, "/__tenants/"+app+"_personal/usage").Want(200).Bool("full"))

			tombstone := func(id string) doc { return doc{"_id": id, "_rev": revs[id], "_deleted": true} }
			user.Post(t, db, doc{}).Want(507)
			user.Put(t, db+"/a", doc{"_rev": revs["a"]}).Want(507)
			user.With("Content-Type", "text/plain").Put(t, db+"/a/file?rev="+revs["a"], "text").Want(507)
			user.With("Destination", "new").Do(t, "COPY", db+"/a", nil).Want(507)
			user.Post(t, db+"/_bulk_docs", doc{"docs": []doc{tombstone("a"), {"_id": "new"}}}).Want(507)
			user.Put(t, db+"/a", doc{"_rev": revs["a"], "_deleted": true, "text": noise(5000)}).Want(507)
			user.Put(t, db+"/new", `{"_deleted":true,"_deleted":false}`).Want(400, 507)
			user.Put(t, db+"/_local/large", doc{"text": noise(200_000)}).Want(413, 507)
			assert.Equal(t, 6, user.Get(t, db).Want(200).Int("doc_count"), "nothing was stored")

			user.Put(t, db+"/_local/checkpoint", doc{"last_seq": 1}).Want(201)
			user.Put(t, "/news/"+app, doc{}).Want(201)
			user.Post(t, db+"/_find", doc{"selector": doc{}}).Want(200)
			user.Delete(t, db+"/a?rev="+revs["a"]).Want(200)
			user.Put(t, db+"/b", tombstone("b")).Want(200, 201)
			user.Post(t, db+"/_bulk_docs", doc{"docs": []doc{tombstone("c")}}).Want(201)
			assert.Equal(t, 3, user.Get(t, db).Int("doc_count"))

			// A device's deletion makes room for the edit that waits in the same batch.
			push := doc{"new_edits": false, "docs": []doc{{"_id": "new", "_rev": "1-a"}, {
				"_id": "large", "_rev": "2-b", "_deleted": true, "_revisions": doc{"start": 2, "ids": []string{"b", revs["large"][2:]}},
			}}}
			user.Post(t, db+"/_bulk_docs", push).Want(507)
			user.Get(t, db+"/new").Want(404)
			harness.Until(t, "there is room again", func() bool { return user.Post(t, db+"/_bulk_docs", push).Want(201, 507).Status == 201 })
			user.Get(t, db+"/new").Want(200)
		})
	}

	t.Run("a bulk write that rules store in parts is not refused halfway", func(t *testing.T) {
		docs := slices.Repeat([]doc{{"text": noise(400)}}, 510)
		assert.Len(t, server.User(t, "parts").Post(t, "/ruled/_bulk_docs", doc{"docs": docs}).Want(201).Items(""), len(docs))
	})

	t.Run("an upload without a length counts", func(t *testing.T) {
		user := server.User(t, "chunks").With("Content-Type", "image/png")
		user.Put(t, "/jobs/a/p", io.MultiReader(strings.NewReader(noise(150_000)))).Want(201)
		user.Put(t, "/jobs/b/p", "x").Want(507)
	})

	t.Run("rewriting one document never fills a tenant for good", func(t *testing.T) {
		user, body := server.User(t, "editor"), doc{}
		for range 12 {
			body["text"] = noise(20_000)
			harness.Until(t, "the edit is stored", func() bool {
				reply := user.Put(t, "/jobs/a", body).Want(201, 507)
				if reply.Status == 201 {
					body["_rev"] = reply.String("rev")
				}
				return reply.Status == 201
			})
		}
	})
}

func TestATenantsOwnQuota(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "jobs,notes")
	ann, bob, root := server.User(t, "ann"), server.User(t, "bob"), server.Admin(t, "root")
	ann.Put(t, "/jobs/a", doc{"text": noise(30_000)}).Want(201)
	ann.Put(t, "/notes/a", doc{"text": noise(10_000)}).Want(201)
	bob.Put(t, "/jobs/a", doc{"text": noise(60_000)}).Want(201)
	used := ann.Get(t, usage).Want(200)
	assert.InDelta(t, 40_000, used.Int("size"), 2000)
	assert.Equal(t, []string{"jobs", "notes"}, used.Pluck("databases", "name"))
	assert.Contains(t, used.Text(), `"maxSize":null`)
	bob.Get(t, usage).Want(403)
	ann.Put(t, quota, doc{"maxSize": 0}).Want(403)
	ann.Put(t, "/__tenants/ann_personal", doc{"maxSize": 0}).Want(400, 403)

	for _, bad := range []any{nil, -1, 1.5, "lots", "1,000", true, []int{1}} {
		assert.Contains(t, root.Put(t, quota, doc{"maxSize": bad}).Want(400).String("reason"), "maxSize")
	}
	assert.Equal(t, 35_000, root.Put(t, quota, doc{"maxSize": "35 kB"}).Want(200).Int("maxSize"))
	assert.Contains(t, ann.Put(t, "/notes/b", doc{}).Want(507).String("reason"), "35000 bytes (its own, which an administrator has set)")
	bob.Put(t, "/notes/b", doc{}).Want(201)
	assert.Contains(t, server.Log(), `"action":"tenant_quota_set","actor":"user_root","tenant":"tenant_ann_personal","max_size":35000`)

	server.Restart("--dev", "--app", "jobs,notes", "--max-tenant-size", "50000")
	ann.Put(t, "/notes/b", doc{}).Want(507)
	bob.Put(t, "/notes/c", doc{}).Want(507)
	list := root.Get(t, "/api/v1/admin/tenant-sizes?pageSize=2").Want(200)
	assert.Equal(t, []string{"tenant_bob_personal", "tenant_ann_personal"}, list.Pluck("data", "id"))
	assert.Equal(t, []any{50_000, false, 35_000, true, 3}, []any{
		list.Int("data.0.maxSize"), list.Bool("data.0.ownMaxSize"), list.Int("data.1.maxSize"), list.Bool("data.1.ownMaxSize"), list.Int("meta.totalCount"),
	})
	assert.InDelta(t, 40_000, list.Int("data.1.size"), 2000)
	assert.Empty(t, root.Get(t, "/api/v1/admin/tenant-sizes?page=9").Want(200).Items("data"))

	assert.Equal(t, 50_000, root.Delete(t, quota).Want(200).Int("maxSize"))
	ann.Put(t, "/notes/b", doc{}).Want(201)
	root.Put(t, "/__tenants/bob_personal/quota", doc{"maxSize": 0}).Want(200)
	bob.Put(t, "/notes/c", doc{}).Want(201)
}

func TestAQuotaAddsNoRequestToAWrite(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	server := store.Store.Start(t, "--dev", "--app", "jobs")
	ann, root := server.User(t, "ann"), server.Admin(t, "root")
	ann.Put(t, "/jobs/first", doc{}).Want(201)
	const measuring = `^GET /_all_dbs.*ann_personal`
	assert.Empty(t, store.Seen(measuring), "without a quota, nothing is measured")

	began := time.Now()
	root.Put(t, quota, doc{"maxSize": "1GiB"}).Want(200)
	store.Forget()
	for range 50 {
		ann.Post(t, "/jobs", doc{}).Want(201)
	}
	inBackground := len(store.Seen(measuring))
	assert.LessOrEqual(t, inBackground, int(time.Since(began)/(5*time.Second)))
	assert.InDelta(t, 50+inBackground, len(store.Seen(`^\w+ /[^?]*ann_personal(\$|%24)jobs`)), 1, "a measurement may be under way")

	upstream := "/" + url.QueryEscape(store.Store.Prefix+"$ann_personal$jobs")
	root.Put(t, quota, doc{"maxSize": "200KiB"}).Want(200)
	store.Direct.Put(t, upstream+"/direct", doc{"text": noise(300_000)}).Want(201)
	harness.Until(t, "a write from elsewhere has been measured", func() bool { return ann.Post(t, "/jobs", doc{}).Want(201, 507).Status == 507 })
}

func TestWritersAtOnceOvershootByOneRequest(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	const limit, each = 200_000, 30_000
	server := harness.Start(t, "--dev", "--app", "jobs", "--max-tenant-size", fmt.Sprint(limit))
	ann := server.User(t, "ann")
	ann.Get(t, "/jobs").Want(200)
	var stored atomic.Int64
	var writers sync.WaitGroup
	for range 30 {
		writers.Go(func() {
			if reply, err := ann.Try(t, "POST", "/jobs", doc{"text": noise(each)}); assert.NoError(t, err) && reply.Status == 201 {
				stored.Add(each)
			}
		})
	}
	writers.Wait()
	assert.Positive(t, stored.Load())
	assert.Less(t, stored.Load(), int64(limit+each))
}

func TestADeviceOverQuotaLosesNothing(t *testing.T) {
	t.Parallel()
	const count = 20
	flags := []string{"--dev", "--app", "jobs", "--max-tenant-size", "150KiB"}
	server := harness.Start(t, flags...)
	ann, root := server.User(t, "ann"), server.Admin(t, "root")
	device := harness.StartNode(t, "push.mjs", doc{"url": server.URL + "/t/ann_personal/jobs", "token": ann.Token, "count": count})
	assert.Equal(t, 10, device.Receive().Int(""), "the batch that crosses the quota is the last")

	root.Put(t, "/__couchdb/"+url.QueryEscape(server.Store.Prefix+"$ann_personal$jobs")+"/from-elsewhere", doc{}).Want(201)
	device.Receive()
	assert.Equal(t, 10+1, ann.Get(t, "/jobs").Int("doc_count"))

	root.At(server.Store.Start(t, flags...)).Put(t, quota, doc{"maxSize": "10MiB"}).Want(200)
	assert.JSONEq(t, `{"troubles":[],"equal":true}`, device.Result().Text())
}
