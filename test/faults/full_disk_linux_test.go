package faults_test

import (
	"crypto/rand"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
	_ "modernc.org/sqlite"

	"couchgate/test/harness"
)

// smallDisk is a file system of its own, with a server on it.
type smallDisk struct {
	*testing.T
	dir    string
	server *harness.Server
	user   *harness.Client
}

func startOnSmallDisk(t *testing.T, size string, flags ...string) smallDisk {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size="+size); err != nil {
		t.Skipf("needs the right to mount a tmpfs, which root has: %v", err)
	}
	t.Cleanup(func() { assert.NoError(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	store := harness.EmbeddedStore(t)
	store.DataDir = filepath.Join(dir, "data")
	server := store.Start(t, append(flags, "--dev")...)
	user := server.User(t, "owner")
	user.Put(t, "/notes/first", doc{}).Want(201)
	return smallDisk{t, dir, server, user}
}

func (d smallDisk) free() int64 {
	var stat unix.Statfs_t
	require.NoError(d, unix.Statfs(d.dir, &stat))
	return int64(stat.Bavail) * int64(stat.Bsize) //nolint:unconvert // Its type depends on the architecture.
}

// fill takes all the space but so many bytes, until the function returned is called.
func (d smallDisk) fill(leave int64) (release func()) {
	path := filepath.Join(d.dir, "ballast")
	require.NoError(d, os.WriteFile(path, make([]byte, d.free()-leave), 0o600))
	return func() { require.NoError(d, os.Remove(path)) }
}

func (d smallDisk) wantSoundFile() {
	d.server.Stop()
	db, err := sql.Open("sqlite", filepath.Join(d.server.Store.DataDir, "couchgate.db"))
	require.NoError(d, err)
	defer db.Close()
	var verdict string
	require.NoError(d, db.QueryRowContext(d.Context(), "PRAGMA integrity_check").Scan(&verdict))
	assert.Equal(d, "ok", verdict)
}

// diskWrite is one kind of write. It returns the paths that must then show the text.
type diskWrite func(d smallDisk, id, text string) (reply *harness.Reply, paths []string, err error)

func writeDocument(d smallDisk, id, text string) (*harness.Reply, []string, error) {
	reply, err := d.user.Try(d, "PUT", "/notes/"+id, doc{"text": text})
	return reply, []string{"/notes/" + id}, err
}

func writeBulk(d smallDisk, id, text string) (*harness.Reply, []string, error) {
	docs := []doc{{"_id": id + "-a", "text": text}, {"_id": id + "-b", "text": text}}
	reply, err := d.user.Try(d, "POST", "/notes/_bulk_docs", doc{"docs": docs})
	return reply, []string{"/notes/" + id + "-a", "/notes/" + id + "-b"}, err
}

func writeAttachment(d smallDisk, id, text string) (*harness.Reply, []string, error) {
	reply, err := d.user.Try(d, "PUT", "/notes/"+id+"/file", text)
	return reply, []string{"/notes/" + id + "/file"}, err
}

// ledger notes what was acknowledged and what was refused.
type ledger struct {
	mu      sync.Mutex
	saved   map[string]string
	refused []string
}

func (l *ledger) write(d smallDisk, write diskWrite, size int) (saved bool) {
	id := rand.Text()
	text := strings.Repeat(id, size/len(id))
	reply, paths, err := write(d, id, text)
	if !assert.NoError(d, err) {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if reply.Status != 201 {
		assert.Equal(d, 507, reply.Status, reply.Text())
		assert.Regexp(d, `"insufficient_storage".*disk .* is full.*not saved`, reply.Text())
		l.refused = append(l.refused, paths...)
		return false
	}
	for _, path := range paths {
		l.saved[path] = text
	}
	return true
}

func (l *ledger) check(d smallDisk) {
	for path, text := range l.saved {
		require.True(d, strings.Contains(d.user.Get(d, path).Want(200).Text(), text), "%s was acknowledged, and is damaged", path)
	}
	for _, path := range l.refused {
		d.user.Get(d, path).Want(404)
	}
	assert.Len(d, d.user.Get(d, "/notes/_changes").Want(200).Items("results"), len(l.saved)+1)
}

func TestWritesOnAFullDiskAreRefusedAndThenResume(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for name, kind := range map[string]struct {
		write diskWrite
		size  int
	}{
		"documents":            {writeDocument, 50_000},
		"bulk writes":          {writeBulk, 100_000},
		"small attachments":    {writeAttachment, 100_000},
		"streamed attachments": {writeAttachment, 1_200_000},
	} {
		t.Run(name, func(t *testing.T) {
			d, l := startOnSmallDisk(t, "64m"), &ledger{saved: map[string]string{}}
			// With the first, the log cannot grow. With the second, it cannot be moved into the file either.
			for _, leave := range []int64{2 << 20, 20 << 20} {
				release := d.fill(leave)
				var writers sync.WaitGroup
				for range 3 {
					writers.Go(func() {
						for l.write(d, kind.write, kind.size) {
						}
					})
				}
				writers.Wait()
				l.check(d)
				release()
				require.True(t, l.write(d, kind.write, kind.size), "with space again, no restart is needed")
			}
			d.server.Kill()
			d.server.Restart()
			l.check(d)
			d.wantSoundFile()
		})
	}
}

func TestAServerKilledOnAFullDiskStartsAndServesReads(t *testing.T) {
	t.Parallel()
	d, l := startOnSmallDisk(t, "8m"), &ledger{saved: map[string]string{}}
	release := d.fill(1 << 20)
	for _, size := range []int{100_000, 100} {
		for l.write(d, writeDocument, size) {
		}
	}
	d.server.Kill()
	d.server.Restart()
	l.check(d)
	assert.Equal(t, 507, d.user.Post(t, "/__tenants", doc{"name": "Team"}).Status)
	release()
	require.True(t, l.write(d, writeDocument, 100))
	l.check(d)
	d.wantSoundFile()
}

func TestAnUploadThatFillsTheDiskGivesTheSpaceBack(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for _, mib := range []int{8, 24, 48} {
		t.Run(fmt.Sprint(mib, " MiB"), func(t *testing.T) {
			d := startOnSmallDisk(t, fmt.Sprint(mib, "m"))
			before := d.free()
			// The server may hang up while the client is still sending.
			if reply, err := d.user.Try(t, "PUT", "/notes/large/file", make([]byte, mib<<20)); err == nil {
				reply.Want(507)
			}
			harness.Until(t, "the space is back", func() bool { return d.free() > before-1<<20 })
			d.user.Put(t, "/notes/small/file", make([]byte, 2<<20)).Want(201)
			d.user.Get(t, "/notes/large").Want(404)
			d.wantSoundFile()
		})
	}
}
