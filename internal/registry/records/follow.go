package records

import (
	"context"
	"time"

	"github.com/go-kivik/kivik/v4"

	"couchgate/internal/protocol/revid"
)

const (
	// An idle poll returns after pollWait, which shows that the feed is alive.
	pollWait = time.Second
	// trustSpan is how long the cache is trusted after the feed last answered.
	trustSpan   = 3 * pollWait
	pollTimeout = 5 * pollWait
	retryWait   = 500 * time.Millisecond
	pollLimit   = 2000
)

// follow drops changed records from the cache and wakes their watchers, until ctx ends.
func (d *DB) follow(ctx context.Context) {
	for reported := false; ; {
		err := d.followFromNow(ctx)
		d.cache.trustFor(0)
		wasFollowing := d.since.Swap(nil) != nil
		if ctx.Err() != nil {
			return
		}
		if wasFollowing || !reported {
			d.log.Warn("lost the registry's change feed; reading past the cache until it is back", "error", err)
			reported = true
		}
		d.watchers.wakeAll()
		if pause(ctx, retryWait) != nil {
			return
		}
	}
}

func (d *DB) followFromNow(ctx context.Context) error {
	since, _, err := d.poll(ctx, "now", "normal")
	if err != nil {
		return err
	}
	// The position comes first: CatchUp takes its absence to mean that nothing cached will be used.
	d.since.Store(new(since))
	d.cache.dropAll()
	for first, more := true, false; ; first = false {
		if !more {
			d.cache.trustFor(trustSpan)
		}
		if first {
			d.watchers.wakeAll()
		}
		if since, more, err = d.poll(ctx, since, "longpoll"); err != nil {
			return err
		}
		d.since.Store(new(since))
	}
}

// poll applies one page of changes.
func (d *DB) poll(ctx context.Context, since, feed string) (next string, more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	return d.readChanges(ctx, since, feed, pollLimit, d.changed)
}

// readChanges reports one page of changes, each with its generation, which is 0 for a deletion.
func (d *DB) readChanges(ctx context.Context, since, feed string, limit int, each func(id string, generation int)) (next string, more bool, err error) {
	changes := d.store.Changes(ctx, kivik.Params(map[string]any{
		"since": since, "feed": feed, "limit": limit, "timeout": int(pollWait.Milliseconds()),
	}))
	defer func() { _ = changes.Close() }()
	rows := 0
	for ; changes.Next(); rows++ {
		floor := 0
		if revs := changes.Changes(); len(revs) > 0 && !changes.Deleted() {
			floor = generation(revs[0])
		}
		each(changes.ID(), floor)
	}
	if err := changes.Err(); err != nil {
		return "", false, unavailable(err)
	}
	end, err := changes.Metadata()
	if err != nil || end.LastSeq == "" {
		return "", false, unavailable(errCutShort)
	}
	return end.LastSeq, rows == limit, nil
}

func (d *DB) changed(id string, floor int) {
	d.cache.drop(id, floor)
	d.watchers.wake(id)
}

func generation(rev string) int { return int(revid.Split(rev).Gen) }
