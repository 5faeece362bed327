package webhooks

import (
	"cmp"
	"context"
	"log/slog"
	"slices"

	"couchgate/internal/events/state"
	"couchgate/internal/limit"
)

// CleanRemoved deletes what is stored for webhooks that no instance has had in its settings for state.AbandonedAfter, until ctx ends.
// The wait lets an operator undo a mistake, and instances be restarted one at a time.
func CleanRemoved(ctx context.Context, db *state.DB, listed []*Hook, log *slog.Logger) {
	for ctx.Err() == nil {
		err := db.EachLease(ctx, keyPrefix, func(lease *state.Lease) error {
			switch {
			case lease.Held() || slices.ContainsFunc(listed, func(h *Hook) bool { return h.key() == lease.Job() }):
				return nil
			case !lease.Abandoned():
				return warnIfUndelivered(ctx, db, lease.Job(), log)
			}
			if err := db.DeleteAll(ctx, lease.Job()+":"); err != nil {
				return err
			}
			return db.Swap(ctx, state.Tombstone(lease))
		})
		if err != nil && ctx.Err() == nil {
			log.Warn("could not delete what removed webhooks have left; trying again later", "error", err)
		}
		_ = limit.SleepContext(ctx, state.CleanEvery) // The loop ends with ctx.
	}
}

// warnIfUndelivered is for the operator who has changed the URL of a webhook without a name, and so made another webhook.
func warnIfUndelivered(ctx context.Context, db *state.DB, key string, log *slog.Logger) error {
	queued, queuedErr := state.List[state.Meta](ctx, db, key+queuedPart, "", 1)
	failed, failedErr := state.List[state.Meta](ctx, db, key+failedPart, "", 1)
	var stored position
	err := cmp.Or(queuedErr, failedErr, db.Get(ctx, key+positionPart, &stored))
	if err == nil && len(queued)+len(failed) > 0 {
		log.Warn("a webhook that is not in the settings has undelivered events; a webhook with its name gets them, for 30 days", "webhook", stored.Name)
	}
	return err
}
