package feeds

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// beforeRecheck is less than the 15 seconds after which a recheck could make up for a lost wake-up.
const beforeRecheck = 14 * time.Second

// waiter is a device that follows its tenant's changes, and now and then loses its connection.
type waiter struct {
	tenant    string
	instances []*harness.Client
	random    *rand.Rand
	// since is used only by run.
	since string

	mu    sync.Mutex
	heard map[string]bool
	// drop ends the current connection.
	drop context.CancelFunc
}

func (w *waiter) run(ctx context.Context, t *testing.T) {
	for ctx.Err() == nil {
		connection, drop := context.WithCancel(ctx)
		w.mu.Lock()
		w.drop = drop
		w.mu.Unlock()
		if err := w.listen(connection, t); connection.Err() == nil && !assert.NoError(t, err) {
			drop()
			return
		}
		drop()
	}
}

// listen follows one feed of a random kind, on a random instance, to its end.
func (w *waiter) listen(ctx context.Context, t *testing.T) error {
	query := []string{"longpoll", "longpoll&limit=1", "continuous", "continuous&limit=3"}[w.random.IntN(4)]
	instance := w.instances[w.random.IntN(len(w.instances))]
	r, err := instance.Request("GET", "/notes/_changes?heartbeat=true&feed="+query+"&since="+w.since, nil)
	if err != nil {
		return err
	}
	feed, err := instance.HTTP.Do(r.WithContext(ctx))
	if err != nil {
		return err
	}
	defer feed.Body.Close()
	if feed.StatusCode != http.StatusOK {
		return fmt.Errorf("the feed answered %s", feed.Status)
	}
	for values := json.NewDecoder(feed.Body); ; {
		var value struct {
			change
			Results []change
		}
		if err := values.Decode(&value); err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		for _, row := range append(value.Results, value.change) {
			w.note(t, row)
		}
	}
}

func (w *waiter) note(t *testing.T, row change) {
	if row.ID == "" {
		w.since = since(row.LastSeq)
		return
	}
	w.since = since(row.Seq)
	w.mu.Lock()
	defer w.mu.Unlock()
	assert.True(t, strings.HasPrefix(row.ID, w.tenant), "a device of %s got %s", w.tenant, row.ID)
	assert.False(t, w.heard[row.ID], "%s came twice", row.ID)
	w.heard[row.ID] = true
}

func (w *waiter) disconnect() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.drop()
}

func (w *waiter) count() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.heard)
}

// Each burst of events is followed by silence, in which every device must catch
// up. A lost wake-up shows there, since no later write makes up for it.
func TestNoWakeUpIsLostAndNoRowStrays(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	seeds, bursts := []uint64{1}, 12
	if harness.Soak() {
		seeds, bursts = []uint64{1, 2, 3, 4, 5}, 200
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { race(t, seed, bursts) })
	}
}

func race(t *testing.T, seed uint64, bursts int) {
	random, store := rand.New(rand.NewPCG(seed, 0)), newRelay(t)
	servers := []*harness.Server{store.Start(t, "--dev"), store.Start(t, "--dev")}
	tenants := []string{"alice", "bob", "carol"}
	users, written := map[string][]*harness.Client{}, map[string]int{}

	ctx, stop := context.WithCancel(t.Context())
	var waiters []*waiter
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for _, tenant := range tenants {
		user := servers[0].User(t, tenant)
		user.Get(t, "/notes").Want(200)
		users[tenant] = []*harness.Client{user, user.At(servers[1])}
		for range 5 {
			w := &waiter{
				tenant: tenant, instances: users[tenant], random: rand.New(rand.NewPCG(seed, random.Uint64())),
				since: "0", heard: map[string]bool{}, drop: func() {},
			}
			waiters = append(waiters, w)
			running.Go(func() { w.run(ctx, t) })
		}
	}

	dropped := 0
	for burst := range bursts {
		// The last third runs on the fallback.
		store.refuseUpdates.Store(burst >= bursts*2/3)
		var events sync.WaitGroup
		for range 1 + random.IntN(6) {
			tenant := tenants[random.IntN(len(tenants))]
			writer, path := users[tenant][random.IntN(len(servers))], fmt.Sprintf("/notes/%s-%d", tenant, written[tenant])
			written[tenant]++
			events.Go(func() {
				reply, err := writer.Try(t, "PUT", path, harness.Doc{})
				assert.True(t, err == nil && reply.Status == 201, "PUT %s: %v %v", path, reply, err)
			})
			events.Go(waiters[random.IntN(len(waiters))].disconnect)
		}
		if random.IntN(2) == 0 || burst == bursts*2/3 {
			dropped += store.dropUpdates()
		}
		events.Wait()
		require.EventuallyWithT(t, func(c *assert.CollectT) {
			for i, w := range waiters {
				assert.Equal(c, written[w.tenant], w.count(), "rows heard by device %d after burst %d", i, burst)
			}
		}, beforeRecheck, 5*time.Millisecond)
	}
	assert.Positive(t, dropped, "no _db_updates feed was dropped")
}
