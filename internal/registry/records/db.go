// Package records keeps typed records in one CouchDB database: compare-and-swap
// writes, merged cluster conflicts, and a cache that follows the change feed.
package records

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-kivik/kivik/v4"
	"golang.org/x/sync/singleflight"

	"couchgate/internal/limit"
)

// callTimeout ends a call to a store that hangs.
const callTimeout = 15 * time.Second

// DB is the database behind a set of tables.
type DB struct {
	*Locker

	// clock orders reads against invalidations.
	clock    atomic.Uint64
	flights  singleflight.Group
	cache    *recordCache
	locks    keyLocks
	watchers watchers
	// since is where the change feed stands; nil while it is lost.
	since    atomic.Pointer[string]
	caughtUp atomic.Pointer[progress]

	stop    context.CancelFunc
	stopped sync.WaitGroup
}

// Open starts following the database. Close ends that.
func Open(store *kivik.DB, log *slog.Logger) *DB {
	ctx, stop := context.WithCancel(context.Background())
	d := &DB{Locker: NewLocker(store, log), stop: stop}
	d.cache = newCache(&d.clock)
	d.stopped.Go(func() { d.follow(ctx) })
	return d
}

// Close stops following the database.
func (d *DB) Close() {
	d.stop()
	d.stopped.Wait()
}

// share runs read once for all who ask at the same time, but hands nobody a
// result whose reading began before they asked.
func (d *DB) share(ctx context.Context, key string, read func(ctx context.Context, began uint64) (any, error)) (any, error) {
	type result struct {
		began uint64
		value any
	}
	asked := d.clock.Add(1)
	for {
		flight := d.flights.DoChan(key, func() (any, error) {
			// One caller hanging up must not fail the others.
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
			defer cancel()
			began := d.clock.Add(1)
			value, err := read(ctx, began)
			return result{began, value}, err
		})
		select {
		case <-ctx.Done():
			return nil, unavailable(ctx.Err())
		case done := <-flight:
			if r, _ := done.Val.(result); done.Err != nil || r.began > asked {
				return r.value, done.Err
			}
		}
	}
}

// NewID returns 80 random bits as 16 lower-case letters and digits.
func NewID() string { return strings.ToLower(rand.Text()[:16]) }

func pause(ctx context.Context, d time.Duration) error {
	if err := limit.SleepContext(ctx, d); err != nil {
		return unavailable(err)
	}
	return nil
}
