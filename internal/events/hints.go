package events

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"couchgate/internal/feed"
	"couchgate/internal/limit"
	"couchgate/internal/store/couch"
)

// updatesSilence means that _db_updates does not work: it should report each renewal of the recorder's lease.
const updatesSilence = 8 * time.Second

// reason is why a database is to be read. Several combine with |.
type reason int

const (
	// updated has the database's changes read. Each of the others first checks that it is still the same database.
	updated reason = 1 << iota
	created
	deleted
	// swept has the changes read only if the count of updates differs from the cursor's.
	swept
)

var reasonsByType = map[string]reason{"created": created, "deleted": deleted}

// hint says that a database may have changed. No event depends on a hint arriving: a sweep would find it later.
type hint struct {
	database string
	reason   reason
}

// hints is a queue in which a database stands at most once, so that a busy one cannot crowd out the others.
type hints struct {
	mu      sync.Mutex
	order   []string
	reasons map[string]reason
	// wake has a value when there may be work, in the registry too.
	wake chan struct{}
}

func newHints() *hints { return &hints{reasons: map[string]reason{}, wake: make(chan struct{}, 1)} }

func (q *hints) signal() { limit.Wake(q.wake) }

func (q *hints) add(h hint) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.reasons[h.database] == 0 {
		q.order = append(q.order, h.database)
	}
	q.reasons[h.database] |= h.reason
	q.signal()
}

func (q *hints) take(most int) (taken []hint, left int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for ; len(q.order) > 0 && len(taken) < most; q.order = q.order[1:] {
		taken = append(taken, hint{q.order[0], q.reasons[q.order[0]]})
		delete(q.reasons, q.order[0])
	}
	if len(q.order) > 0 {
		q.signal()
	}
	return taken, len(q.order)
}

// countSwept is how many of the queued databases a sweep has asked for.
func (q *hints) countSwept() (count int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, why := range q.reasons {
		if why&swept != 0 {
			count++
		}
	}
	return count
}

// updateListener turns the store's _db_updates into hints.
type updateListener struct {
	store *couch.Store
	hints *hints
	// since is the position in _db_updates, and heardAt when that last reported anything, in Unix nanoseconds.
	since   atomic.Pointer[string]
	heardAt atomic.Int64
	// failed is set when updates may have been missed.
	failed atomic.Bool
}

// missedUpdates reports whether updates may have gone unreported since the last call.
func (u *updateListener) missedUpdates() bool {
	return u.failed.Swap(false) || time.Since(time.Unix(0, u.heardAt.Load())) > updatesSilence
}

func (u *updateListener) run(ctx context.Context) {
	u.heardAt.Store(time.Now().UnixNano())
	connected := func(since string) {
		u.since.Store(&since)
		// A sweep that began before there was a position may have passed a database that was written since.
		u.failed.Store(true)
	}
	for pause := time.Duration(0); limit.SleepContext(ctx, pause) == nil; pause = time.Second {
		worked := false
		// Why the feed ended makes no difference: one that worked is reopened where it stood.
		_ = feed.FollowUpdates(ctx, u.store.Transport(couch.AsAdmin), *u.since.Load(), connected, func(update feed.Update) {
			if worked = true; update.Database != "" {
				u.note(update)
			}
		})
		if !worked && ctx.Err() == nil {
			// The position may be what the store refuses. A sweep makes up for starting anew.
			u.since.Store(new("now"))
			u.failed.Store(true)
		}
	}
}

func (u *updateListener) note(update feed.Update) {
	u.heardAt.Store(time.Now().UnixNano())
	if _, _, ok := u.store.SplitDatabaseName(update.Database); ok {
		u.hints.add(hint{update.Database, reasonsByType[update.Type] | updated})
	} else if update.Database == u.store.RegistryName() {
		u.hints.signal()
	}
	u.since.Store(&update.Seq)
}
