package webhooks

import (
	"context"
	"errors"
	"time"

	"couchgate/internal/events"
)

// Status is a webhook's stored state. It is a second or two behind the instance that delivers.
type Status struct {
	// DeliveredBy is the instance that holds the lease, if one does.
	DeliveredBy string
	// Waiting counts the undelivered events, and Oldest is when the first was recorded.
	Waiting int
	Oldest  time.Time
	// Cause is why the latest attempt failed, while events are retried or held back.
	Cause string
	// Gone says that the receiver answered 410, and PausedUntil that it asked for a pause.
	Gone        bool
	PausedUntil time.Time
	Failed      int
	// LastError is why the newest failed event was given up.
	LastError string
}

// Status reads the webhook's state.
func (h *Hook) Status(ctx context.Context, log *events.Log) (status Status, err error) {
	lease, err := log.State.Lease(ctx, h.key())
	if err != nil {
		return status, err
	}
	if lease.Held() {
		status.DeliveredBy = lease.Holder
	}
	var current trouble
	if err := log.State.Get(ctx, h.troubleID(), &current); err != nil {
		return status, err
	}
	if status.Cause, status.Gone = current.Cause, current.gone(h); time.Now().Before(current.PausedUntil) {
		status.PausedUntil = current.PausedUntil
	}
	all, err := loadQueues(ctx, h, log.State)
	if err != nil || all.position.Rev == "" {
		return status, err
	}
	status.Waiting, status.Oldest = all.backlog()
	for at := all.position.After; ; {
		page, err := log.Read(ctx, at, h.query())
		if errors.Is(err, events.ErrGone) {
			page.End, err = log.Oldest(ctx) // Delivery goes on from there too.
		}
		if err != nil {
			return status, err
		}
		if status.Waiting += len(page.Entries); status.Oldest.IsZero() && len(page.Entries) > 0 {
			status.Oldest = page.Entries[0].At
		}
		if page.End == at {
			break
		}
		at = page.End
	}
	if _, status.Failed, err = h.Failed(ctx, log, 0, 1); err != nil || status.Failed == 0 {
		return status, err
	}
	newest, _, err := h.Failed(ctx, log, status.Failed-1, 1)
	if len(newest) > 0 {
		status.LastError = newest[0].Error
	}
	return status, err
}
