package data

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/store/embedded/storage"
	"couchgate/test/harness"
)

func TestBackupIsOneMomentOfARunningServer(t *testing.T) {
	t.Parallel()
	server := harness.EmbeddedStore(t).Start(t, "--dev")
	ann := server.User(t, "ann")
	var acknowledged atomic.Int64
	var writer sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer writer.Wait()
	defer stop()
	writer.Go(func() {
		for n := int64(0); ctx.Err() == nil; n++ {
			reply, err := ann.Try(t, "PUT", fmt.Sprintf("/%s/%06d", []string{"even", "odd"}[n%2], n), doc{})
			if !assert.NoError(t, err) || !assert.Equal(t, 201, reply.Status) {
				return
			}
			acknowledged.Store(n + 1)
		}
	})
	harness.Until(t, "writes are under way", func() bool { return acknowledged.Load() >= 10 })
	backup, atLeast := harness.EmbeddedStore(t), int(acknowledged.Load())

	server.Store.Run(t, "backup", backup.DataDir).Want(0)

	stop()
	restored := ann.At(backup.Start(t, "--dev"))
	ids := append(restored.Get(t, "/even/_all_docs").Want(200).Pluck("rows", "id"), restored.Get(t, "/odd/_all_docs").Want(200).Pluck("rows", "id")...)
	assert.GreaterOrEqual(t, len(ids), atLeast)
	for n := range ids {
		require.Contains(t, ids, fmt.Sprintf("%06d", n), "a later write is there without this one")
	}

	assert.Contains(t, server.Store.Run(t, "backup", backup.DataDir).Want(1).Stderr, "never overwrites")
	elsewhere := filepath.Join(t.TempDir(), "copy")
	assert.Contains(t, harness.EmbeddedStore(t).Run(t, "backup", elsewhere).Want(1).Stderr, "not a data directory")
	onCouchDB := &harness.Store{DataDir: server.Store.DataDir, Prefix: "absent", CouchDBURL: newCouch(t).tapped.String()}
	assert.Contains(t, onCouchDB.Run(t, "backup", elsewhere).Want(1).Stderr, "there is no deployment")
	left, err := os.ReadDir(filepath.Dir(elsewhere))
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestDevicesAheadOfARestoredBackupBringBackWhatItLacks(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.EmbeddedStore(t).Start(t, "--dev")
	ann := server.User(t, "ann")
	d := newDevices(t, ann)
	d.do("write", doc{"id": "old"})
	d.sync(t)
	d.do("pushLive", doc{"id": "live-1"})
	backup := filepath.Join(t.TempDir(), "backup")
	server.Store.Run(t, "backup", backup).Want(0)
	d.do("pushLive", doc{"id": "live-2"})
	d.do("stopLive", doc{})
	ann.Put(t, "/__tenants/"+d.team, doc{"name": "After the backup"}).Want(200)
	d.do("write", doc{"id": "ahead"})
	d.sync(t)
	ann.Put(t, d.notes()+"/on-no-device", doc{}).Want(201)

	server.Stop()
	require.NoError(t, os.RemoveAll(server.Store.DataDir))
	server.Store.Run(t, "backup", "--data-dir", backup, server.Store.DataDir).Want(0)
	server.Restart()

	require.Equal(t, []string{"live-1", "old-both", "old-source", "old-target"}, d.idsOnServer(t))
	// These take sequence numbers that the devices have already passed.
	ann.Put(t, d.notes()+"/new", doc{}).Want(201)
	ann.Put(t, "/__users/me", doc{"name": "Ann"}).Want(200)
	d.do("dropTables", doc{})
	d.sync(t)
	assert.Equal(t, []string{"ahead-both", "ahead-source", "ahead-target", "live-1", "live-2", "new", "old-both", "old-source", "old-target"}, d.idsOnServer(t))
	assert.Equal(t, "Band", ann.Get(t, "/__tenants/"+d.team).String("name"), "the registry is as in the backup")
}

func TestAKilledBackupIsNotServedAndDoesNotBlockTheNext(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server, backup := harness.EmbeddedStore(t).Start(t, "--dev"), harness.EmbeddedStore(t)
	ann := server.User(t, "ann")
	ann.Put(t, "/notes/a", doc{}).Want(201)
	// A kill leaves files like these.
	require.NoError(t, os.MkdirAll(backup.DataDir, 0o700))
	for _, suffix := range []string{".partial", ".partial-KILLED", ".partial-KILLED-journal"} {
		require.NoError(t, os.WriteFile(filepath.Join(backup.DataDir, storage.FileName+suffix), []byte("half"), 0o600))
	}

	assert.Contains(t, backup.Run(t, "serve", "--dev", "--listen", "127.0.0.1:0").Want(1).Stderr, "has not finished")
	server.Store.Run(t, "backup", backup.DataDir).Want(0)

	files, err := os.ReadDir(backup.DataDir)
	require.NoError(t, err)
	assert.Len(t, files, 1)
	ann.At(backup.Start(t, "--dev")).Get(t, "/notes/a").Want(200)
}
