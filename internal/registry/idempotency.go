package registry

import (
	"context"
	"errors"
	"time"

	"couchgate/internal/registry/records"
)

// idempotencyLife is how long an idempotency key stays bound to its request.
const idempotencyLife = 24 * time.Hour

// ErrKeyReused says that an idempotency key is bound to another request.
var ErrKeyReused = errors.New("the idempotency key belongs to another request")

// IdempotentRequest binds a caller's idempotency key to one request. It is written before the work is done.
type IdempotentRequest struct {
	records.Meta
	// Fingerprint is a digest of the request.
	Fingerprint string `json:"fingerprint"`
	// Attempt is shared by all retries. The work records it, so that a retry can tell its own work from a duplicate's.
	Attempt   string    `json:"attempt"`
	ExpiresAt time.Time `json:"expiresAt"`
	// Reply is empty until the request has succeeded.
	Reply Verbatim `json:"reply,omitempty"`

	key string
}

func mergeIdempotent(winner, loser *IdempotentRequest) {
	if winner.Reply == "" && loser.Reply != "" {
		winner.copyFrom(loser)
	}
}

func (i *IdempotentRequest) copyFrom(other *IdempotentRequest) {
	i.Fingerprint, i.Attempt, i.ExpiresAt, i.Reply = other.Fingerprint, other.Attempt, other.ExpiresAt, other.Reply
}

// BeginIdempotent binds a caller's key to a request, or returns the binding that a retry finds. It fails with ErrKeyReused.
func (r *Registry) BeginIdempotent(ctx context.Context, caller, key, fingerprint string, at time.Time) (*IdempotentRequest, error) {
	key = digest(caller, key)
	request, _, err := r.idempotency.Update(ctx, key, func(i *IdempotentRequest) error {
		if at.Before(i.ExpiresAt) {
			return records.ErrUnchanged
		}
		i.copyFrom(&IdempotentRequest{Fingerprint: fingerprint, Attempt: records.NewID(), ExpiresAt: at.Add(idempotencyLife).UTC()})
		return nil
	})
	if err != nil {
		return nil, err
	}
	if request.Fingerprint != fingerprint {
		return nil, ErrKeyReused
	}
	request.key = key
	return request, nil
}

// FinishIdempotent stores a request's successful reply. If a retry came first, it returns that one's reply.
func (r *Registry) FinishIdempotent(ctx context.Context, request *IdempotentRequest, reply Verbatim) (Verbatim, error) {
	stored, _, err := r.idempotency.Update(ctx, request.key, func(i *IdempotentRequest) error {
		if i.Reply != "" {
			return records.ErrUnchanged
		}
		i.copyFrom(request)
		i.Reply = reply
		return nil
	})
	if err != nil || stored.Fingerprint != request.Fingerprint {
		return reply, err
	}
	return stored.Reply, nil
}

// FreeIdempotent frees a request's key, unless a retry has changed the binding since it was read.
func (r *Registry) FreeIdempotent(ctx context.Context, request *IdempotentRequest) error {
	return ignoreStale(r.idempotency.Delete(ctx, request))
}

// RemoveExpiredIdempotent removes the bindings that have expired by a time.
func (r *Registry) RemoveExpiredIdempotent(ctx context.Context, at time.Time) error {
	return r.idempotency.Each(ctx, "", func(i *IdempotentRequest) error {
		if at.Before(i.ExpiresAt) {
			return nil
		}
		return r.FreeIdempotent(ctx, i)
	})
}
