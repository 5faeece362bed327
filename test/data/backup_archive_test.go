package data

import (
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestDevicesUnderAReadRuleCarryOnAfterADeploymentIsRestored(t *testing.T) {
	t.Parallel()
	bothWays(t, func(t *testing.T, from, to *harness.Store) {
		rules := rulesFolder(t, "read: user.role == 'owner' || doc.worker == user.id\nupdate: doc.text != 'not allowed'\n")
		server := from.Start(t, "--dev", "--app", "jobs", "--rules", rules)
		root, boss, ann := server.Admin(t, "root"), server.User(t, "boss"), server.User(t, "ann")
		band := boss.Post(t, "/__tenants", doc{"name": "Band"}).Want(200).String("_id")
		ann.Post(t, "/__bootstrap", nil).Want(200)
		root.Put(t, "/__tenants/"+band+"/members/ann", doc{"role": "member"}).Want(200)
		jobs := "/t/" + band + "/jobs"
		assign := func(worker, text string, ids ...string) {
			for _, id := range ids {
				fields := doc{"worker": worker, "text": text}
				if current := boss.Get(t, jobs+"/"+id).Want(200, 404); current.Status == 200 {
					fields["_rev"] = current.String("_rev")
				}
				boss.Put(t, jobs+"/"+id, fields).Want(201)
			}
		}
		device := harness.StartNode(t, "ruled_device.mjs", doc{"url": server.URL + jobs, "token": ann.Token})
		sync := func(writes ...doc) []string { device.Send(doc{"write": writes}); return device.Receive().Strings("") }
		hers := func(id, text string) doc { return doc{"_id": id, "worker": "user_ann", "text": text} }

		// The device gets a made-up tombstone for "lost", and a stand-in for "refused".
		assign("user_ann", "first", "kept", "lost", "refused")
		assign("user_boss", "secret", "hidden")
		sync()
		assign("user_boss", "secret", "lost")
		require.Equal(t, []string{"kept: first", "refused: first"}, sync(hers("refused", "not allowed")))
		refusedEdits, hisLeaves := ann.Get(t, jobs+"/_refused").Want(200).Text(), leaves(t, boss, jobs)
		require.Contains(t, refusedEdits, "not allowed")
		herLeaves := leaves(t, ann, jobs)
		root.Post(t, "/users", doc{"username": "werased", "name": "Werased", "emailAddress": "werased@example.com", "password": "a long one"}).Want(201)
		erased := "/__users/" + root.Get(t, "/api/v1/admin/users?search=werased").Want(200).String("data.0.id")
		root.Delete(t, erased).Want(200)
		root.Post(t, erased+"/purge", nil).Want(200)

		path := newArchivePath(t)
		from.Run(t, "backup", path).Want(0)
		sync(hers("kept", "after the backup"))
		to.Run(t, "import", path).Want(0)
		server.Store = to
		server.Restart()

		content, err := os.ReadFile(path)
		require.NoError(t, err)
		assert.NotContains(t, strings.ToLower(string(unzipped(t, content))), "werased")
		assert.Equal(t, hisLeaves, leaves(t, boss, jobs), "his token is still good, too")
		assert.Equal(t, herLeaves, leaves(t, ann, jobs), "her copy has its made-up revisions")
		assert.JSONEq(t, refusedEdits, ann.Get(t, jobs+"/_refused").Want(200).Text())

		assert.Equal(t, []string{"kept: after the backup", "refused: first"}, sync())
		assert.Equal(t, "secret", boss.Get(t, jobs+"/lost").Want(200).String("text"), "the device's tombstone deletes nothing")
		assign("user_ann", "second", "lost")
		assert.Equal(t, []string{"kept: after the backup", "lost: second", "refused: on the stand-in"}, sync(hers("refused", "on the stand-in")))
		for id, text := range map[string]string{"kept": "after the backup", "refused": "on the stand-in"} {
			stored := boss.Get(t, jobs+"/"+id+"?conflicts=true").Want(200)
			assert.Equal(t, text, stored.String("text"))
			assert.False(t, stored.Has("_conflicts"), id)
		}
		assert.Contains(t, to.Run(t, "import", path).Want(1).Stderr, "has a deployment named")
	})
}

func TestARestoreThatIsKilledIsNotServedAndIsCompletedByTheNext(t *testing.T) {
	t.Parallel()
	target := tap.Start(t)
	// The name begins with the prefix only so that the database is removed after the test.
	shared := target.Store.Prefix + "-shared"
	flags := []string{"--dev", "--app", "notes", "--shared-db", shared + ":rw"}
	server := harness.EmbeddedStore(t).Start(t, flags...)
	ann := server.User(t, "ann")
	pushOddRevisions(t, ann, "/notes")
	ann.Put(t, "/notes/_local/own", doc{"text": "kept"}).Want(201)
	ann.Put(t, "/notes/_local/checkpoint", doc{"session_id": "s", "last_seq": 9}).Want(201)
	ann.Put(t, "/"+shared+"/a", doc{}).Want(201)
	path := saved(t, []byte(server.Store.Run(t, "backup", "-").Want(0).Stdout))

	reached, release := make(chan struct{}), make(chan struct{})
	arrive := sync.OnceFunc(func() { close(reached) })
	target.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if !strings.HasSuffix(r.URL.Path, "/conflict") {
			store.ServeHTTP(w, r)
			return
		}
		arrive()
		<-release
	})
	restore := target.Store.Spawn(t, "import", path)
	harness.Until(t, "the restore is halfway", func() bool {
		select {
		case <-reached:
			return true
		default:
			return !restore.Running()
		}
	})
	require.True(t, restore.Running(), restore.Stderr())
	restore.Kill()
	close(release)
	target.Intercept(nil)

	assert.Contains(t, target.Store.Run(t, "serve", "--dev", "--listen", "127.0.0.1:0").Want(1).Stderr, "has not finished")
	assert.Contains(t, target.Store.Run(t, "backup", newArchivePath(t)).Want(1).Stderr, "has not finished")
	target.Store.Run(t, "import", path).Want(0)
	assert.NotEmpty(t, target.Seen("GET .*notes/_revs_limit"))
	assert.Empty(t, target.Seen("PUT .*notes/_revs_limit"), "on a cluster, that would wait for a node that is down")

	restored := ann.At(target.Store.Start(t, flags...))
	assert.Equal(t, leaves(t, ann, "/notes"), leaves(t, restored, "/notes"))
	assert.Equal(t, "kept", restored.Get(t, "/notes/_local/own").Want(200).String("text"))
	restored.Get(t, "/notes/_local/checkpoint").Want(404)
	restored.Get(t, "/"+shared+"/a").Want(200)
}

func TestABackupHasTheSharedDatabasesThatArePublicOrOddlyNamed(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	public, odd := store.Store.Prefix+"-public", store.Store.Prefix+"-odd$name"
	store.Direct.Put(t, "/"+public, nil).Want(201)
	store.Direct.Put(t, "/"+public+"/_security", doc{}).Want(200)
	ann := store.Store.Start(t, "--dev", "--shared-db", public+":rw,"+odd+":rw").User(t, "ann")
	ann.Put(t, "/"+public+"/in-public", doc{}).Want(201)
	ann.Put(t, "/"+odd+"/in-odd", doc{}).Want(201)

	content := string(unzipped(t, []byte(store.Store.Run(t, "backup", "-").Want(0).Stdout)))

	assert.Contains(t, content, `"in-public"`)
	assert.Contains(t, content, `"in-odd"`)
}
