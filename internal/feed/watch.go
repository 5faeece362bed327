package feed

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// epoch counts a database's wake-ups. An answer read in the current epoch is up
// to date as far as anyone knows; an older one may have missed a write.
type epoch uint64

// watch is one database with open feeds, and the queries that they wait on.
type watch struct {
	hub      *Hub
	database string
	reads    *semaphore.Weighted
	// subscribers is guarded by the hub's lock.
	subscribers int

	mu           sync.Mutex
	epoch        epoch
	queries      map[request]*sharedQuery
	listeners    map[*Listener]struct{}
	recheck      *time.Timer
	stopFallback context.CancelFunc
	// stopBarrier is set while an early barrier runs.
	stopBarrier context.CancelFunc
}

// sharedQuery is one request to the store, with the feeds that are waiting for its answer.
type sharedQuery struct {
	request request
	barrier func(context.Context) error
	// next is for feeds that have just opened. It is resolved by a read that has not
	// begun yet, so that it includes every write that was acknowledged before they opened.
	next *pendingAnswer
	// news is for idle feeds. It is resolved only by a read that finds a change or fails,
	// so that new feeds and rechecks do not wake thousands of goroutines for nothing.
	news *pendingAnswer
	// covered is the latest epoch for which news has been, or is being, looked for.
	covered epoch
	// stale is set when idle feeds need a read that has not begun yet.
	stale   bool
	waiters int
	// stop ends the goroutine that reads, and is nil when there is none.
	stop context.CancelFunc
}

// pendingAnswer is the result of a read that has not ended yet. answer is set when done is closed.
type pendingAnswer struct {
	query   *sharedQuery
	done    chan struct{}
	answer  *answer
	waiters int
}

func newWatch(h *Hub, database string) *watch {
	w := &watch{
		hub: h, database: database, reads: semaphore.NewWeighted(maxReadsPerDatabase),
		epoch: 1, queries: map[request]*sharedQuery{},
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	// Devices reconnect in crowds; the jitter spreads their rechecks out.
	first := h.opts.Recheck - rand.N(h.opts.Recheck/2+1)
	w.recheck = time.AfterFunc(first, w.checkAgain)
	return w
}

func (w *watch) checkAgain() {
	w.wake()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.recheck != nil {
		w.recheck.Reset(w.hub.opts.Recheck)
	}
}

func (w *watch) close() {
	w.setFallback(false)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.recheck.Stop()
	w.recheck = nil
	if w.stopBarrier != nil {
		w.stopBarrier()
	}
}

// wake notes that the database may have changed, and has the query of every idle feed sent again.
func (w *watch) wake() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.epoch++
	w.wakeListeners()
	for _, q := range w.queries {
		if q.news != nil {
			q.stale = true
			w.ensureReader(q)
		}
	}
}

// runBarrierEarly runs an [Access.Barrier] while a write is being stored. The registry then has been
// checked a moment ago, so the barrier that must follow the read usually returns at once.
func (w *watch) runBarrierEarly() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopBarrier != nil {
		return
	}
	var barrier func(context.Context) error
	for _, q := range w.queries {
		barrier = q.barrier // Every query's barrier does the same.
		break
	}
	if barrier == nil {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	w.stopBarrier = stop
	go func() {
		defer stop()
		_ = barrier(ctx) // The later one reports a failure.
		w.mu.Lock()
		defer w.mu.Unlock()
		w.stopBarrier = nil
	}()
}

// askNow returns the pending answer of a read that begins after the call. The caller must release it.
func (w *watch) askNow(req request, barrier func(context.Context) error) *pendingAnswer {
	w.mu.Lock()
	defer w.mu.Unlock()
	q := w.queryFor(req, barrier)
	p := q.join(&q.next)
	w.ensureReader(q)
	return p
}

// awaitChange returns the pending next change for a feed that was up to date in epoch seen. The caller must release it.
func (w *watch) awaitChange(req request, barrier func(context.Context) error, seen epoch) *pendingAnswer {
	w.mu.Lock()
	defer w.mu.Unlock()
	q := w.queryFor(req, barrier)
	p := q.join(&q.news)
	if max(seen, q.covered) < w.epoch {
		q.stale = true
		w.ensureReader(q)
	}
	return p
}

// release stops waiting for an answer. The last feed to leave a query cancels its read.
func (w *watch) release(p *pendingAnswer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	q := p.query
	if p.waiters--; p.waiters == 0 && q.news == p {
		q.news, q.stale = nil, false
	}
	if q.waiters--; q.waiters == 0 {
		delete(w.queries, q.request)
		if q.stop != nil {
			q.stop()
		}
	}
}

func (w *watch) queryFor(req request, barrier func(context.Context) error) *sharedQuery {
	q := w.queries[req]
	if q == nil {
		q = &sharedQuery{request: req, barrier: barrier}
		w.queries[req] = q
	}
	return q
}

func (q *sharedQuery) join(slot **pendingAnswer) *pendingAnswer {
	if *slot == nil {
		*slot = &pendingAnswer{query: q, done: make(chan struct{})}
	}
	(*slot).waiters++
	q.waiters++
	return *slot
}

func (p *pendingAnswer) resolve(a *answer) {
	if p != nil {
		p.answer = a
		close(p.done)
	}
}

func (w *watch) ensureReader(q *sharedQuery) {
	if q.stop != nil {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	q.stop = stop
	go func() {
		defer stop()
		for w.readOnce(ctx, q) {
		}
	}()
}

// readOnce sends the query, and reports whether another read has become necessary meanwhile.
func (w *watch) readOnce(ctx context.Context, q *sharedQuery) bool {
	// Whoever arrives while this waits for a slot shares the read.
	err := w.acquireReadSlot(ctx)

	w.mu.Lock()
	asked, began := q.next, w.epoch
	q.next, q.stale, q.covered = nil, false, began
	w.mu.Unlock()

	a := &answer{err: err}
	if err == nil {
		a = readShared(ctx, w.database, q.request)
		w.reads.Release(1)
	}
	if a.rows > 0 && q.barrier != nil {
		// This must follow the read. A member removed after an earlier barrier would get rows written after their removal.
		a.err = q.barrier(ctx)
	}
	a.epoch = began

	w.mu.Lock()
	defer w.mu.Unlock()
	asked.resolve(a)
	if a.hasChangesFor(q.request) {
		q.news.resolve(a)
		q.news, q.stale, q.covered = nil, false, 0
	}
	if ctx.Err() != nil || q.next == nil && !q.stale {
		q.stop = nil
		return false
	}
	return true
}

func (w *watch) acquireReadSlot(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, maxReadWait)
	defer cancel()
	if err := w.reads.Acquire(ctx, 1); err != nil {
		return storeFailed(fmt.Errorf("waiting for other reads of the database's changes: %w", err))
	}
	return nil
}
