package records

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-kivik/kivik/v4"

	"couchgate/internal/limit"
)

// A cluster does not order two writes over one revision. Each replica keeps the one that reaches it
// first, so both can succeed, and the statuses do not tell who won: two racers can both get 202, and
// so can a lone writer while nodes are down. On a cluster, writers of a record therefore take a lock.
//
// A writer stores a flag on every replica that is up, and then lists the flags. Of two writers, at
// least one sees the other's. Whoever sees only their own holds the lock. Flags are _local documents,
// so they have no conflicts, leave no tombstones and stay out of the change feed.
//
// The two sides of a split cluster cannot see each other's flags. Their writes are merged later.

const (
	// A flag's id is this prefix, the time in milliseconds, the scope and a random part, joined by colons.
	flagPrefix = "_local/lock:"
	// everyRecord is the scope of a batch. Other scopes are digests of one record's id.
	everyRecord = "all"
	// flagLifetime is how long the flag of an instance that has died holds others up.
	flagLifetime = 10 * time.Second
	// slowReplicaWait is how long a flag waits for a replica that is connected but does not answer,
	// and frozenReplicaWait how long the following ones do, until one has reached all replicas again.
	slowReplicaWait, frozenReplicaWait = 2 * time.Second, 100 * time.Millisecond
	// localRev is the revision that CouchDB gives a new _local document.
	localRev = "0-1"
)

// Locker locks the documents of one database against other instances.
type Locker struct {
	store *kivik.DB
	log   *slog.Logger
	// replicas is how many copies of the database the store keeps, or 0 until that is known.
	replicas atomic.Int64
	// frozen says that a replica did not take the last flag in time.
	frozen atomic.Bool
}

// NewLocker keeps its flags in the database itself, which must exist before the first write.
func NewLocker(store *kivik.DB, log *slog.Logger) *Locker { return &Locker{store: store, log: log} }

// WriteOver runs a write of one document so that, of all writes over one revision, only one succeeds.
// On a cluster the others fail with ErrStale, and are not run. rev is empty for a new document.
func (d *Locker) WriteOver(ctx context.Context, docID, rev string, write func(context.Context) error) error {
	return d.exclusively(ctx, scopeOf(docID), func(ctx context.Context, clustered bool) error {
		if clustered {
			// A replica that lacks the last write would still accept this one, so a quorum is asked first.
			var current Meta
			if err := d.store.Get(ctx, docID).ScanDoc(&current); err != nil && !isMissingDocument(err) {
				return unavailable(err)
			}
			if current.StoreRev != rev {
				return staleError{current.StoreRev}
			}
		}
		return write(ctx)
	})
}

// staleError is an ErrStale that knows the document's current revision.
type staleError struct{ current string }

func (staleError) Error() string { return ErrStale.Error() }
func (staleError) Unwrap() error { return ErrStale }

func scopeOf(docID string) string {
	sum := sha256.Sum256([]byte(docID))
	return fmt.Sprintf("%x", sum[:8])
}

// replicaCount returns how many copies of the database the store keeps.
func (d *Locker) replicaCount(ctx context.Context) (int, error) {
	if d.replicas.Load() == 0 {
		stats, err := d.store.Stats(ctx)
		if err != nil {
			return 0, unavailable(err)
		}
		count := 1
		if stats.Cluster != nil {
			count = max(1, stats.Cluster.Replicas)
		}
		d.replicas.Store(int64(count))
	}
	return int(d.replicas.Load()), nil
}

// exclusively runs write while no other instance writes in the scope. With one replica the store's
// own check of revisions is enough, so no lock is taken and clustered is false.
func (d *Locker) exclusively(ctx context.Context, scope string, write func(ctx context.Context, clustered bool) error) error {
	replicas, err := d.replicaCount(ctx)
	if err != nil {
		return err
	}
	if replicas == 1 {
		return write(ctx, false)
	}
	lock := &clusterLock{db: d, scope: scope, replicas: replicas}
	// A caller that hangs up must not release the lock while its write is still on its way.
	detached, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*callTimeout)
	defer cancel()
	defer lock.removeFlag(detached)
	if err := lock.acquire(ctx, detached); err != nil {
		return unavailable(err)
	}
	return write(detached, true)
}

// clusterLock is one writer's attempt to take the lock of a scope.
type clusterLock struct {
	db       *Locker
	scope    string
	replicas int
	// flag is the id of the writer's flag, or empty while it has none.
	flag     string
	storedAt time.Time
}

// acquire returns once the lock is held. It gives up when waiting ends, and calls the store with ctx.
func (l *clusterLock) acquire(waiting, ctx context.Context) error {
	for round := 1; ; round++ {
		if l.flag == "" {
			if err := l.storeFlag(ctx); err != nil {
				return err
			}
		}
		rival, err := l.oldestRival(ctx)
		if err != nil || rival == "" {
			return err
		}
		// The younger flag gives way, or both would wait for ever. An ageing one is renewed, so that it outlasts the write.
		if rival < l.flag || time.Since(l.storedAt) > flagLifetime/2 {
			l.removeFlag(ctx)
		}
		if err := limit.SleepContext(waiting, rand.N(time.Duration(min(round, 20))*10*time.Millisecond)); err != nil {
			return err
		}
	}
}

func (l *clusterLock) storeFlag(ctx context.Context) error {
	l.storedAt = time.Now()
	l.flag = fmt.Sprintf("%s%d:%s:%s", flagPrefix, l.storedAt.UnixMilli(), l.scope, NewID())
	wait := slowReplicaWait
	if l.db.frozen.Load() {
		wait = frozenReplicaWait
	}
	brief, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	_, err := l.db.store.Put(brief, l.flag, struct{}{}, kivik.Param("w", l.replicas))
	timedOut := err != nil && brief.Err() != nil
	if l.db.frozen.Store(timedOut); timedOut {
		// A quorum will do then. The replica that does not answer will not be the one to list the flags either.
		_, err = l.db.store.Put(ctx, l.flag, struct{}{})
	}
	return err
}

func (l *clusterLock) removeFlag(ctx context.Context) {
	if l.flag != "" {
		l.db.deleteFlag(ctx, l.flag)
		l.flag = ""
	}
}

// oldestRival returns the oldest other flag in the scope, or "". It deletes the expired flags that it meets.
func (l *clusterLock) oldestRival(ctx context.Context) (rival string, err error) {
	rows := l.db.store.LocalDocs(ctx, kivik.Params(map[string]any{"startkey": flagPrefix, "endkey": flagPrefix + "~"}))
	defer func() { _ = rows.Close() }()
	var expired []string
	for rows.Next() {
		id, err := rows.ID()
		if err != nil {
			return "", err
		}
		switch storedAt, scope := parseFlag(id); {
		case id == l.flag:
		case time.Since(storedAt).Abs() > flagLifetime:
			expired = append(expired, id)
		case rival == "" && (scope == l.scope || scope == everyRecord || l.scope == everyRecord):
			rival = id
		}
	}
	for _, id := range expired {
		l.db.deleteFlag(ctx, id)
	}
	return rival, rows.Err()
}

func parseFlag(id string) (storedAt time.Time, scope string) {
	digits, after, _ := strings.Cut(strings.TrimPrefix(id, flagPrefix), ":")
	scope, _, _ = strings.Cut(after, ":")
	milliseconds, _ := strconv.ParseInt(digits, 10, 64) // A flag without a time counts as expired.
	return time.UnixMilli(milliseconds), scope
}

func (d *Locker) deleteFlag(ctx context.Context, id string) {
	if _, err := d.store.Delete(ctx, id, localRev); err != nil {
		d.log.DebugContext(ctx, "could not release a lock; it expires by itself", "error", err)
	}
}
