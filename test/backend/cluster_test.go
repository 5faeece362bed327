package backend_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/events"
	"couchgate/internal/events/state"
	"couchgate/internal/store/couch"
	"couchgate/test/harness"
)

// workerOn returns what an instance that talks to this node would compete for leases with.
func workerOn(t *testing.T, store *harness.Store, name string) state.Worker {
	address, err := url.Parse(store.CouchDBURL)
	require.NoError(t, err)
	password, _ := address.User.Password()
	connected, err := couch.Connect(t.Context(), couch.Options{URL: "http://" + address.Host, User: address.User.Username(), Password: password, Prefix: store.Prefix})
	require.NoError(t, err)
	t.Cleanup(connected.Close)
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelDebug}))
	return state.Worker{DB: state.Open(connected, log), Log: log, Name: name}
}

// compete has the workers begin at one moment, and counts those that are at work. stop ends them.
func compete(t *testing.T, workers []state.Worker, job string) (working *atomic.Int32, stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	working = new(atomic.Int32)
	for _, worker := range workers {
		running.Go(func() {
			worker.Run(ctx, job, func(held context.Context) error {
				assert.EqualValues(t, 1, working.Add(1), "holders of the lease on %s", job)
				<-held.Done()
				working.Add(-1)
				return nil
			})
		})
	}
	return working, func() { cancel(); running.Wait() }
}

func TestEventsAndWebhooksOnACluster(t *testing.T) {
	t.Parallel()
	cluster := harness.StartCluster(t, 3)
	stores, rounds := cluster.Stores(t), 8
	if harness.Soak() {
		rounds = 300
	}
	workers := []state.Worker{workerOn(t, stores[0], "a"), workerOn(t, stores[1], "b")}
	require.NoError(t, workers[0].DB.Ensure(t.Context()))
	couchDB, statePath := stores[0].CouchDB(t), couch.Path(workers[0].DB.Name)
	raceForLeases := func(name string) {
		for round := range rounds {
			working, stop := compete(t, workers, fmt.Sprint(name, round))
			harness.Until(t, "one holds the lease", func() bool { return working.Load() > 0 })
			stop()
		}
		assert.NotContains(t, couchDB.Get(t, statePath+"/_all_docs?include_docs=true&conflicts=true").Want(200).Text(), `"_conflicts"`)
	}
	raceForLeases("three")

	r := newReceiver(t, func(events.Event) int { return 204 })
	flags := []string{"--dev", "--config", settingsFile(t, r.URL+"; types: document.changed")}
	instances := []*harness.Server{stores[0].Launch(t, flags...), stores[1].Launch(t, flags...)}
	instances[0].WaitReady()
	instances[1].WaitReady()
	ann, key := instances[0].User(t, "ann"), newKey(t, instances[0], "EVENT_READ")
	feed := readFromNow(t, key, "&types=document.changed")
	var written, read []string
	write := func(phase string, through ...*harness.Server) {
		for i := range 6 {
			ann.At(through[i%len(through)]).Put(t, fmt.Sprint("/jobs/", phase, i), doc{}).Want(201)
			written = append(written, fmt.Sprint("document.changed jobs ", phase, i))
		}
		feed.Client = key.At(through[len(through)-1])
		for _, want := range written {
			if !slices.Contains(read, want) {
				read = append(read, summaries(feed.until(t, want))...)
			}
			r.await(t, want)
		}
	}
	write("both", instances...)
	assert.ElementsMatch(t, written, summaries(r.events()), "two holders would each send them")

	// With two replicas, each racer can reach one of them first.
	cluster.Nodes[2].Kill()
	raceForLeases("two")
	write("degraded", instances...)
	instances[0].Stop()
	write("second", instances[1])
	instances[0].Restart()
	instances[1].Stop()
	write("first", instances[0])
	instances[0].Stop()

	// A node that is alone answers 202, and cannot know whether the others have given the lease away.
	working, stop := compete(t, workers[:1], "alone")
	defer stop()
	harness.Until(t, "it holds the lease", func() bool { return working.Load() == 1 })
	cluster.Nodes[1].Kill()
	killed := time.Now()
	harness.Until(t, "it stops work", func() bool { return working.Load() == 0 })
	harness.Until(t, "it has tried again", func() bool {
		lease, err := workers[0].DB.Lease(t.Context(), "alone")
		return err == nil && lease.RenewedAt.After(killed.Add(3*time.Second))
	})
	assert.Zero(t, working.Load())
}
