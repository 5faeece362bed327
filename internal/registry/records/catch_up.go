package records

import (
	"context"
	"errors"
	"time"
)

// progress is a complete read of the changes: when it began, and the database's sequence then.
type progress struct {
	began time.Time
	seq   string
}

// CatchUp returns once the cache reflects every change made before that moment.
// All who ask share one read of the changes, and a read that began after the moment makes another needless.
func (d *DB) CatchUp(ctx context.Context, moment time.Time) error {
	for {
		if last := d.caughtUp.Load(); last != nil && last.began.After(moment) {
			return nil
		}
		_, fresh, err := d.reads.Join(ctx, "_changes", func(ctx context.Context) (any, error) { return nil, d.readToEnd(ctx) })
		if err != nil && (fresh || ctx.Err() != nil) {
			return unavailableIfEnded(ctx, err)
		}
	}
}

func (d *DB) readToEnd(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	began, at := time.Now(), d.since.Load()
	// Without the feed nothing is read from the cache, so there is nothing to catch up.
	if at == nil {
		d.caughtUp.Store(&progress{began: began})
		return nil
	}
	seq, err := d.sequence(ctx)
	if err != nil {
		return err
	}
	last, from := d.caughtUp.Load(), at
	for more := seq == "" || last == nil || last.seq != seq; more; {
		next, full, err := d.poll(ctx, *at, "normal")
		if errors.Is(err, context.DeadlineExceeded) && d.since.Load() != from {
			return nil // The replica of that position hangs. The feed has left it too, so the next read goes to another.
		} else if err != nil {
			return err
		}
		at, more = &next, full
	}
	d.caughtUp.Store(&progress{began, seq})
	return nil
}

// sequence tells, for less work than reading the changes, whether there are any.
// It is empty on a cluster, where another replica than the one that told it may answer that read.
func (d *DB) sequence(ctx context.Context) (string, error) {
	if replicas, err := d.replicaCount(ctx); err != nil || replicas > 1 {
		return "", err
	}
	stats, err := d.store.Stats(ctx)
	if err != nil {
		return "", unavailable(err)
	}
	return stats.UpdateSeq, nil
}
