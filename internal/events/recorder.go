package events

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"couchgate/internal/cache"
	"couchgate/internal/events/state"
	"couchgate/internal/limit"
	"couchgate/internal/registry"
	"couchgate/internal/rules"
	"couchgate/internal/store/couch"
)

const (
	// databasesPerRound and batchSize bound what one round holds in memory.
	databasesPerRound = 100
	// readersPerRound is low so that, when the store is saturated, clients get most of it.
	readersPerRound = 2
	// roundEvery lets the writes of a busy store gather, so that they share a batch.
	roundEvery = 100 * time.Millisecond
	// restPerDatabase lengthens a round that leaves no backlog. Reading a database and saving its cursor
	// cost about as much as a write, so with many busy databases each should gather several writes first.
	restPerDatabase = 5 * time.Millisecond
	// saveEvery is how often the positions in the registry's changes and in _db_updates are stored.
	saveEvery = 10 * time.Second

	recorderJob = "recorder"
)

// Recorder keeps the log, on whichever instance holds its lease.
type Recorder struct {
	Log      *Log
	Registry *registry.Registry
	Rules    *rules.Service
	Worker   state.Worker
	// Always keeps the log even while no API key can read it, as webhooks need.
	Always bool
}

// Run records for as long as the log has a reader, until ctx ends. While it has none, Run waits, and in the end deletes the log.
func (r Recorder) Run(ctx context.Context) {
	if r.Always {
		r.Worker.Run(ctx, recorderJob, r.record)
		return
	}
	changed, stop := r.Registry.WatchEventReaders()
	defer stop()
	// waitUntil returns once the log is wanted, or is not, or ctx has ended.
	waitUntil := func(wanted bool) {
		for ctx.Err() == nil {
			has, err := r.Registry.HasEventReaders(ctx)
			if err == nil && has == wanted {
				return
			}
			if err == nil && !has {
				err = r.Log.dropIfAbandoned(ctx)
			}
			pause := state.CleanEvery
			if err != nil {
				pause = saveEvery
			}
			select {
			case <-changed:
			case <-time.After(pause):
			case <-ctx.Done():
			}
		}
	}
	for waitUntil(true); ctx.Err() == nil; waitUntil(true) {
		recording, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		running.Go(func() { r.Worker.Run(recording, recorderJob, r.record) })
		waitUntil(false)
		cancel()
		running.Wait()
	}
}

// progress is where a recorder that takes over begins. Both positions may be old, which only repeats some reading.
type progress struct {
	state.Meta
	Registry string `json:"registry"`
	Updates  string `json:"updates"`
	// Created is the registry's instance_start_time. After a move or a restore it differs, and the positions mean nothing.
	Created string `json:"created"`
}

// recorder is the state of one term of the lease.
type recorder struct {
	Recorder
	appender *appender
	progress progress
	hints    *hints
	// failures has the databases that could not be read, and when to try each again.
	failures map[hint]time.Time
	// rest is how much longer than roundEvery the current round is to last.
	rest time.Duration
	// logged has the revision of a document's last event, by its cursor and its id.
	logged *cache.Cache[[2]string, string]
}

// round is the events found in one step, and the state to store once they are in the log.
type round struct {
	// copied is the events about a copy of a tenant, which webhooks do not send.
	copied, events []Event
	state          []state.Document
}

func (r *round) add(doc state.Document, copied bool, events ...Event) {
	if copied {
		r.copied = append(r.copied, events...)
	} else {
		r.events = append(r.events, events...)
	}
	if !slices.Contains(r.state, doc) {
		r.state = append(r.state, doc)
	}
}

func (r Recorder) record(ctx context.Context) (err error) {
	term := &recorder{Recorder: r, hints: newHints(), failures: map[hint]time.Time{}}
	term.logged = cache.NewWeighted(maxLoggedBytes, func(key [2]string, rev string) int { return 200 + len(key[1]) + len(rev) })
	if term.appender, err = r.Log.newAppender(ctx); err != nil {
		return err
	}
	if err := r.Log.State.Get(ctx, "progress", &term.progress); err != nil {
		return err
	}
	var registryInfo databaseInfo
	if _, err := r.Log.store.Call(ctx, http.MethodGet, couch.Path(r.Log.store.RegistryName()), nil, &registryInfo); err != nil {
		return err
	}
	if p := &term.progress; p.Rev == "" || p.Created != registryInfo.Created {
		p.Registry, p.Updates, p.Created = "0", "now", registryInfo.Created
	}
	updates := &updateListener{store: r.Log.store, hints: term.hints}
	updates.since.Store(new(term.progress.Updates))

	ctx, cancel := context.WithCancel(ctx)
	var listening sync.WaitGroup
	defer listening.Wait()
	defer cancel()
	listening.Go(func() { updates.run(ctx) })
	return term.loop(ctx, updates)
}

func (r *recorder) loop(ctx context.Context, updates *updateListener) error {
	// The last recorder may have died with hints that it had not acted on.
	sweep, sweptOnce := sweep{urgent: true}, false
	for savedAt := (time.Time{}); ; {
		began := time.Now()
		if updates.missedUpdates() {
			sweep.hurry()
		}
		// A sweep waits for room in the queue, so that it delays the databases that are known to have changed by one page at most.
		if began.After(sweep.due) && r.hints.countSwept() < databasesPerRound {
			completed, err := sweep.step(ctx, r.Log, r.hints)
			if err != nil {
				return err
			}
			sweptOnce = sweptOnce || completed
		}
		if err := r.recordRound(ctx); err != nil {
			return err
		}
		if header := r.appender.header; !header.Ready && sweptOnce && r.hints.countSwept() == 0 {
			header.Ready = true
			if err := r.Log.State.Save(ctx, header); err != nil {
				return err
			}
		}
		if time.Since(savedAt) > saveEvery {
			savedAt, r.progress.Updates = time.Now(), *updates.since.Load()
			if err := cmp.Or(r.Log.State.Save(ctx, &r.progress), r.appender.dropExpired(ctx, time.Now().Add(-retention))); err != nil {
				return err
			}
		}
		if err := limit.SleepContext(ctx, time.Until(began.Add(roundEvery+r.rest))); err != nil {
			return err
		}
		select {
		case <-r.hints.wake:
		case <-time.After(min(time.Until(sweep.due), updatesSilence/2)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// recordRound reads the registry to its end, and then one page of each of the next databases.
func (r *recorder) recordRound(ctx context.Context) error {
	for h, due := range r.failures {
		if time.Now().After(due) {
			delete(r.failures, h)
			r.hints.add(h)
		}
	}
	// The hints are taken first, so that the registry's changes include the creation of each database's tenant.
	work, left := r.hints.take(databasesPerRound)
	if r.rest = 0; left == 0 && !slices.ContainsFunc(work, func(h hint) bool { return h.reason&swept != 0 }) {
		r.rest = time.Duration(len(work)) * restPerDatabase
	}
	for more := true; more; {
		var found round
		var err error
		if more, err = r.readRegistry(ctx, &found); err != nil {
			return err
		}
		if err := r.commit(ctx, &found); err != nil {
			return err
		}
	}
	cursors, err := r.loadCursors(ctx, work)
	if err != nil {
		return err
	}
	var found round
	var mu sync.Mutex
	var readers errgroup.Group
	readers.SetLimit(readersPerRound)
	for _, h := range work {
		c := cursors[cursorPrefix+h.database]
		if c == nil {
			continue
		}
		readers.Go(func() error {
			before := *c
			read, err := r.readDatabase(ctx, h, c)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case ctx.Err() != nil:
				return ctx.Err()
			case err != nil:
				// One damaged database must not stop the others' events.
				r.Worker.Log.Warn("could not read a database for the event log; trying again", "database", h.database, "error", err)
				r.failures[h] = time.Now().Add(updatesSilence / 2)
				return nil
			case read.more:
				r.rest = 0
				r.hints.add(hint{h.database, updated | h.reason&swept})
			}
			if *c != before || len(read.events) > 0 {
				found.add(c, read.copied, read.events...)
				found.state = append(found.state, read.winners...)
			}
			return nil
		})
	}
	if err := readers.Wait(); err != nil {
		return err
	}
	return r.commit(ctx, &found)
}

// commit appends the events before it stores the state, so that a crash between the two repeats them.
func (r *recorder) commit(ctx context.Context, found *round) error {
	for events := range slices.Chunk(found.copied, batchSize) {
		if err := r.appender.appendBatch(ctx, events, true); err != nil {
			return err
		}
	}
	for events := range slices.Chunk(found.events, batchSize) {
		if err := r.appender.appendBatch(ctx, events, !r.appender.header.Ready); err != nil {
			return err
		}
	}
	return r.Log.State.Save(ctx, found.state...)
}
