package webhooks

import (
	"context"
	"errors"
	"time"

	"couchgate/internal/events"
	"couchgate/internal/events/state"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
)

const (
	// failedKept is how long an event whose delivery was given up can be replayed.
	failedKept  = 30 * 24 * time.Hour
	expireEvery = time.Hour
	// failuresToStop ends a replay to a receiver that is evidently still down.
	failuresToStop = 10
)

// errStop ends a walk through the failed events early.
var errStop = errors.New("enough")

func (h *Hook) eachFailed(ctx context.Context, db *state.DB, visit func(*chunk) error) error {
	if err := state.Each(ctx, db, h.failedPrefix(), visit); !errors.Is(err, errStop) {
		return err
	}
	return nil
}

// deleteFailed tolerates a conflict, which means that a replay and the expiry both came for the same event.
// It needs no lock on a cluster, since both write the same tombstone.
func deleteFailed(ctx context.Context, db *state.DB, failed *chunk) error {
	if err := db.Save(ctx, state.Tombstone(failed)); !errors.Is(err, state.ErrConflict) {
		return err
	}
	return nil
}

// expireFailed deletes the failed events that have been kept long enough, until ctx ends.
func (h *Hook) expireFailed(ctx context.Context, db *state.DB) error {
	for {
		err := h.eachFailed(ctx, db, func(failed *chunk) error {
			if time.Since(failed.Entries[0].At) < h.RetryFor+failedKept {
				return errStop
			}
			return deleteFailed(ctx, db, failed)
		})
		if err != nil {
			return err
		}
		if err := limit.SleepContext(ctx, expireEvery); err != nil {
			return err
		}
	}
}

// Failure is an event whose delivery was given up.
type Failure struct {
	events.Entry
	Error string
}

// Failed returns a page of the failed events, oldest first, and counts them all.
func (h *Hook) Failed(ctx context.Context, log *events.Log, skip, limit int) (page []Failure, total int, err error) {
	chunks, total, err := state.Page[chunk](ctx, log.State, h.failedPrefix(), skip, limit)
	for _, c := range chunks {
		page = append(page, Failure{c.Entries[0], c.Error})
	}
	return page, total, err
}

// Replay sends the failed events again, oldest first, and deletes those that arrive. With an id, it sends only
// that event. It calls report with each one that fails again, and returns how many are dealt with.
func (h *Hook) Replay(ctx context.Context, log *events.Log, id string, report func(events.Event, error)) (done int, err error) {
	failures := 0
	err = h.eachFailed(ctx, log.State, func(failed *chunk) error {
		entry := failed.Entries[0]
		if id != "" && entry.Event.ID != id {
			return nil
		}
		if _, err := h.deliver(ctx, log, entry); err != nil {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			report(entry.Event, err)
			if failures++; failures >= failuresToStop && done == 0 || refusalIn(err).gone() || refusalIn(err).overloaded() {
				return errStop
			}
			return nil
		}
		done++
		return deleteFailed(ctx, log.State, failed)
	})
	if err == nil && id != "" && done+failures == 0 {
		err = apierr.NotFound("no failed event has this id")
	}
	return done, err
}
