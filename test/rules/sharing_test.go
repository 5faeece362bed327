package rules_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// Two members ask one instance the very same things at the same URL, while the owner writes through another.
func TestASharedReadIsNeverStaleAndNeverAnotherUsersCopy(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	upstream, flags := tap.Start(t), flagsFor(t, assignedWork)
	m, reading := newTeam(t, upstream.Store.Start(t, flags...)), upstream.Store.Start(t, flags...)
	names, users := []string{"ann", "bob"}, []*harness.Client{m.ann.At(reading), m.bob.At(reading)}
	var acknowledged atomic.Int32
	write := func(n int) {
		for _, name := range names {
			m.put(t, m.boss, name, doc{"assignee": "user_" + name, "n": n})
		}
		acknowledged.Store(int32(n))
	}
	write(1)
	for i, user := range users {
		user.Put(t, m.db+"/_local/k", doc{"owner": names[i]}).Want(201)
	}
	// A slow store lets equal requests pile up.
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if strings.HasSuffix(r.URL.Path, "/_bulk_get") || strings.Contains(r.URL.Path, "/_local") {
			w = tap.Late(w, 60*time.Millisecond)
		}
		store.ServeHTTP(w, r)
	})

	const versions, devices = 6, 8
	var all sync.WaitGroup
	var reads atomic.Int32
	var written atomic.Bool
	for i := range 2 * devices {
		own, other, user := names[i%2], names[1-i%2], users[i%2]
		all.Go(func() {
			for last := false; !last && !t.Failed(); reads.Add(1) {
				last = written.Load()
				before := int(acknowledged.Load())
				got := user.Post(t, m.db+"/_bulk_get", `{"docs":[{"id":"ann"},{"id":"bob"}]}`).Want(200)
				assert.GreaterOrEqual(t, got.Int(fmt.Sprintf("results.%d.docs.0.ok.n", i%2)), before)
				assert.NotContains(t, got.Text(), "user_"+other)
				assert.Equal(t, own, user.Get(t, m.db+"/_local/k").Want(200).String("owner"))
			}
		})
	}
	all.Go(func() {
		defer written.Store(true)
		for n := 2; n <= versions; n++ {
			// A read that is not shared is one request to the store. Waiting for more to be saved spreads the writes among shared reads.
			harness.Until(t, "more reads are shared", func() bool { return t.Failed() || int(reads.Load())-len(upstream.Seen("_bulk_get")) > n })
			write(n)
		}
	})
	all.Wait()

	// A user's checkpoint is stored under another id than the one in its body, and goes in a batch all the same.
	upstream.Forget()
	harness.Until(t, "checkpoints go together", func() bool {
		for i := range 2 * devices {
			all.Go(func() {
				id := fmt.Sprintf("_local/%022d==", i)
				users[i%2].Put(t, m.db+"/"+id, doc{"_id": id, "last_seq": i}).Want(201)
				assert.Equal(t, i, users[i%2].Get(t, m.db+"/"+id).Want(200).Int("last_seq"))
				users[1-i%2].Get(t, m.db+"/"+id).Want(404)
				users[i%2].Delete(t, m.db+"/"+id+"?rev=0-1").Want(200)
			})
		}
		all.Wait()
		return t.Failed() || len(upstream.Seen(`POST .*jobs/_bulk_docs`)) > 0
	})
}
