package webhooks

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"time"

	"couchgate/internal/events"
	"couchgate/internal/events/state"
)

// maxRetryAfter is the longest that a receiver can put off the next attempt.
const maxRetryAfter = time.Hour

// refusal is a receiver's answer other than a 2xx.
type refusal struct {
	status int
	// wait is what its Retry-After asks for.
	wait time.Duration
}

func (r refusal) Error() string { return fmt.Sprintf("the receiver answered %d", r.status) }

// refusalIn returns the zero value for an error that is no answer.
func refusalIn(err error) refusal {
	answer, _ := errors.AsType[refusal](err)
	return answer
}

func (r refusal) gone() bool { return r.status == http.StatusGone }

// overloaded reports whether the wait is for all requests, and not just this one.
func (r refusal) overloaded() bool {
	return r.wait > 0 && (r.status == http.StatusTooManyRequests || r.status == http.StatusServiceUnavailable)
}

// trouble is why a webhook's events wait. It is stored, so that the next holder of the lease and the operator know it too.
type trouble struct {
	state.Meta
	// Episode is random, and lasts from a first failure until all is well, or until the operator asks for a retry.
	Episode string `json:"episode,omitempty"`
	Cause   string `json:"cause,omitempty"`
	// PausedUntil is when an overloaded receiver takes requests again.
	PausedUntil time.Time `json:"pausedUntil,omitzero"`
	// GoneURL is the digest of the URL that answered 410.
	GoneURL string `json:"goneUrl,omitempty"`
}

func (h *Hook) troubleID() string { return h.key() + ":trouble" }

// note takes in a failed attempt.
func (t *trouble) note(h *Hook, failure error) {
	if t.Episode == "" {
		t.Episode = rand.Text()
	}
	// An attempt that was already under way must not hide why the others have stopped.
	if t.pauseDuration(h) == 0 || refusalIn(failure).gone() {
		t.Cause = fmt.Sprintf("%.300s", failure)
	}
	answer := refusalIn(failure)
	if until := time.Now().Add(answer.wait); answer.overloaded() && until.After(t.PausedUntil) {
		t.PausedUntil = until
	}
	if answer.gone() {
		t.GoneURL = state.Digest(h.URL)
	}
}

func (t *trouble) clear() { *t = trouble{Meta: t.Meta} }

func (t *trouble) gone(h *Hook) bool { return t.GoneURL != "" && t.GoneURL == state.Digest(h.URL) }

// pauseDuration is how long nothing is sent. After a 410 it outlasts the retries of any event.
func (t *trouble) pauseDuration(h *Hook) time.Duration {
	if t.gone(h) {
		return h.RetryFor + time.Hour
	}
	return max(time.Until(t.PausedUntil), 0)
}

// retryRequest asks the instance that delivers a webhook to end an episode of trouble.
type retryRequest struct {
	state.Meta
	Episode string `json:"episode"`
}

func (h *Hook) retryID() string { return h.key() + ":retry" }

// RetryNow ends the pauses of the waiting events, and the stop after a 410. The instance that delivers notices within a second.
func (h *Hook) RetryNow(ctx context.Context, log *events.Log) error {
	var current trouble
	var request retryRequest
	if err := log.State.Get(ctx, h.troubleID(), &current); err != nil || current.Episode == "" {
		return err
	}
	if err := log.State.Get(ctx, h.retryID(), &request); err != nil {
		return err
	}
	request.Episode = current.Episode
	// After a conflict, someone else has just asked for the same.
	if err := log.State.Swap(ctx, &request); !errors.Is(err, state.ErrConflict) {
		return err
	}
	return nil
}

// updateTrouble ends the trouble if all is well or the operator has asked for a retry, and stores it if it has changed.
func (d *leaseTerm) updateTrouble(ctx context.Context) error {
	var request retryRequest
	if d.storedTrouble.Episode != "" {
		if err := d.Worker.DB.Get(ctx, d.Hook.retryID(), &request); err != nil {
			return err
		}
	}
	d.mu.Lock()
	asked, failing := request.Episode != "" && request.Episode == d.trouble.Episode, false
	for _, q := range d.queues.byPrefix {
		if asked {
			q.failures = 0
			if q.pause != nil && q.pause.Stop() {
				d.schedule(q)
			}
		}
		failing = failing || q.failures > 0
	}
	if asked || !failing && d.trouble.pauseDuration(d.Hook) == 0 {
		d.trouble.clear()
	}
	current := d.trouble
	d.mu.Unlock()

	if current.Meta = d.storedTrouble.Meta; current == d.storedTrouble {
		return nil
	}
	d.storedTrouble = current
	return d.Worker.DB.Save(ctx, &d.storedTrouble)
}
