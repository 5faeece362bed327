// Package records keeps typed records in one CouchDB database: compare-and-swap
// writes, merged cluster conflicts, and a cache that follows the change feed.
package records

import (
	"context"
	"crypto/rand"
	"log/slog"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-kivik/kivik/v4"

	"couchgate/internal/limit"
)

// callTimeout ends a call to a store that hangs.
const callTimeout = 15 * time.Second

// DB is the database behind a set of tables.
type DB struct {
	*Locker

	// clock orders reads against invalidations.
	clock atomic.Uint64
	reads limit.SharedReads[any]
	cache *recordCache
	// writers queues this instance's writers of one record, who would otherwise spend
	// their attempts on each other. Correctness rests on the store's revisions alone.
	writers  *limit.KeyedSemaphore[string]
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
	d := &DB{Locker: NewLocker(store, log), writers: limit.NewKeyedSemaphore[string](1, math.MaxInt), stop: stop}
	d.cache = newCache(&d.clock)
	d.stopped.Go(func() { d.follow(ctx) })
	return d
}

// Close stops following the database.
func (d *DB) Close() {
	d.stop()
	d.stopped.Wait()
}

// NewID returns 80 random bits as 16 lower-case letters and digits.
func NewID() string { return strings.ToLower(rand.Text()[:16]) }

func pause(ctx context.Context, d time.Duration) error {
	if err := limit.SleepContext(ctx, d); err != nil {
		return unavailable(err)
	}
	return nil
}
