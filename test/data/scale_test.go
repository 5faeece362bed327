package data

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// fill makes a source in which one document in ten has a conflict, one is deleted, and one has attachments.
func fill(t *testing.T, documents, tenants int) *database {
	t.Helper()
	source := newCouch(t).newDatabase(t)
	people := []doc{user("user_ann", "ann")}
	for n := range tenants {
		people = append(people, team(fmt.Sprint("tenant_", n), "user_ann"))
	}
	source.add(t, people...)
	for first := 0; first < documents; first += 1000 {
		var revisions, deletions []doc
		for n := first; n < min(first+1000, documents); n++ {
			tenant := strconv.Itoa(n / 10 % tenants)
			id := fmt.Sprintf("%s/%06d", tenant, n)
			fields := doc{"tenant_id": tenant, "text": strings.Repeat(id, 50)}
			switch n % 10 {
			case 0:
				revisions = append(revisions, revision(id, "ax", doc{"tenant_id": tenant}))
			case 1:
				tombstone := doc{"_deleted": true}
				if documents > 1000 {
					// CouchDB compacts a large source by itself, which leaves nothing to tell a bare tombstone's tenant.
					tombstone["tenant_id"] = tenant
				}
				deletions = append(deletions, revision(id, "abcd", tombstone))
			case 2:
				fields["_attachments"] = doc{"a.txt": attachment("text/plain", strings.Repeat(id, 200)), "b.png": attachment("image/png", hash(id))}
			}
			revisions = append(revisions, revision(id, "abc", fields))
		}
		source.graft(t, revisions...)
		source.graft(t, deletions...)
	}
	return source
}

func TestImportKilledHalfwayEndsWithExactlyTheSource(t *testing.T) {
	t.Parallel()
	documents, tenants, batch := 400, 8, 50
	if harness.Soak() {
		documents, tenants, batch = 100_000, 200, 2000
	}
	source, store := fill(t, documents, tenants), harness.NewStore(t)
	args := source.importArgs("--batch-size", strconv.Itoa(batch))

	// Each document with attachments is one request, so this is in the middle of a batch.
	began := time.Now()
	source.couch.killAt(t, "/0", documents/20+2, func() *harness.Process { return store.Spawn(t, args...) })
	killed := time.Now()
	result := store.Run(t, args...).Want(0)
	t.Logf("killed after %v, and done in %v more:\n%s", killed.Sub(began), time.Since(killed), result.Stdout)

	again, err := strconv.Atoi(regexp.MustCompile(`Documents: (\d+)`).FindStringSubmatch(result.Stdout)[1])
	require.NoError(t, err)
	assert.InDelta(t, documents/2, again, float64(documents)/4, "the second run does only the rest")
	ann, got := store.Start(t, "--dev").User(t, "ann"), map[string]string{}
	for n := range tenants {
		own := leaves(t, ann, fmt.Sprintf("/t/%d/roady", n))
		for key := range own {
			require.True(t, strings.HasPrefix(key, fmt.Sprint(n, "/")), "%s is with tenant %d", key, n)
		}
		maps.Copy(got, own)
	}
	want := leaves(t, source.couch.Client, source.path)
	maps.DeleteFunc(want, func(key, _ string) bool { return strings.HasPrefix(key, "user_") || strings.HasPrefix(key, "tenant_") })
	require.Len(t, want, documents+documents/10)
	assert.True(t, maps.Equal(want, got), "the tenants have %d leaves, which are not the source's %d", len(got), len(want))
}

func needSoak(t *testing.T) {
	t.Helper()
	if _, err := os.Stat("/proc/self/status"); err != nil || !harness.Soak() {
		t.Skip("needs Linux and COUCHGATE_SOAK=1")
	}
}

// peakMemory runs a command and returns the most memory that it had resident, in MiB.
func peakMemory(t *testing.T, store *harness.Store, args ...string) (peak float64) {
	t.Helper()
	// The exit status has such a figure too, but it includes the memory of the test that forked.
	highWater := regexp.MustCompile(`VmHWM:\s*(\d+) kB`)
	process := store.Spawn(t, args...)
	for tick := time.Tick(10 * time.Millisecond); process.Running(); <-tick {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", process.PID())) // It may just have ended.
		if found := highWater.FindSubmatch(status); found != nil {
			kB, err := strconv.ParseFloat(string(found[1]), 64)
			require.NoError(t, err)
			peak = kB / 1024
		}
	}
	process.Wait(t).Want(0)
	require.Positive(t, peak)
	return peak
}

func TestImportMemoryDoesNotGrowWithTheSource(t *testing.T) {
	needSoak(t)
	var peaks []float64
	for _, documents := range []int{10_000, 100_000} {
		args, began := fill(t, documents, 200).importArgs(), time.Now()
		peaks = append(peaks, peakMemory(t, harness.NewStore(t), args...))
		t.Logf("%d documents: %v, and a peak of %.1f MiB", documents, time.Since(began), peaks[len(peaks)-1])
	}
	assert.Less(t, peaks[1]/peaks[0], 1.5)
}

func TestImportDoesNotHoldAnAttachment(t *testing.T) {
	needSoak(t)
	const size = 200 << 20
	source, store := newSource(t), harness.NewStore(t)
	source.add(t, doc{"_id": "film", "tenant_id": "red"})
	// Under the race detector, much of the memory is there whatever is imported.
	without := peakMemory(t, harness.NewStore(t), source.importArgs()...)
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content) // It never fails.
	rev := source.couch.Get(t, source.path+"/film").String("_rev")
	source.couch.With("Content-Type", "video/mp4").Put(t, source.path+"/film/a.mp4?rev="+rev, bytes.NewReader(content)).Want(201, 202)

	peak := peakMemory(t, store, source.importArgs()...)

	t.Logf("an attachment of %d MiB: a peak of %.1f MiB, and %.1f without it", size>>20, peak, without)
	assert.Less(t, peak-without, float64(size>>20)/2)
	got, want := sha256.New(), sha256.Sum256(content)
	_, err := io.Copy(got, store.Start(t, "--dev").User(t, "ann").Open(t, "GET", "/t/red/roady/film/a.mp4", nil).Body)
	require.NoError(t, err)
	assert.Equal(t, want[:], got.Sum(nil))
}
