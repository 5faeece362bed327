package couch

import (
	"context"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"
)

// maxOwnRequests is couchgate's own share of the connections. Clients' requests have queues in the proxy.
const maxOwnRequests = 24

// queue bounds how many of couchgate's own requests await an answer at once. When
// a crowd connects to a new instance, each user's lookup would open a connection.
type queue struct {
	next    http.RoundTripper
	slots   *semaphore.Weighted
	maxWait time.Duration
}

func (q *queue) RoundTrip(req *http.Request) (*http.Response, error) {
	if !q.slots.TryAcquire(1) {
		ctx, cancel := context.WithTimeout(req.Context(), q.maxWait)
		defer cancel()
		if err := q.slots.Acquire(ctx, 1); err != nil {
			CloseBody(req)
			return nil, unavailablef("waiting for a connection to the store: %w", err)
		}
	}
	defer q.slots.Release(1)
	return q.next.RoundTrip(req)
}
