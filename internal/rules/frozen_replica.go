package rules

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"
)

// A cluster gives up a node that hangs only after about a minute. Until then two kinds of read would wait for it:
//
//   - The changes after a sequence, which only the replica that gave it out is asked for. From
//     the start any replica may answer, so the source is then compared whole.
//   - A read of documents on which the other two disagree, because a write has reached only one so far. It is made again.

// replicaPatience is how long a read of changes takes before its replica is suspected.
const replicaPatience = 500 * time.Millisecond

var errFrozenReplica = errors.New("the replica whose changes were being read does not answer")

// fetchChanges returns the reply to a query for the changes after since, or errFrozenReplica.
func (g *Gate) fetchChanges(ctx context.Context, since, query string, limit int64) (string, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if since != "" {
		defer time.AfterFunc(replicaPatience, func() {
			if g.isFrozen(ctx, since) {
				cancel(errFrozenReplica)
			}
		}).Stop()
	}
	reply, err := g.source.Fetch(ctx, http.MethodGet, query, nil, limit)
	if err != nil && errors.Is(context.Cause(ctx), errFrozenReplica) {
		return "", errFrozenReplica
	}
	return reply, err
}

// isFrozen tells a replica that hangs from a long page or a busy cluster: it fails to give one row in far more time than another needs.
func (g *Gate) isFrozen(ctx context.Context, since string) bool {
	const oneRow = "/_changes?limit=1&since="
	began := time.Now()
	if g.source.Call(ctx, http.MethodGet, oneRow+"0", nil, nil) != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, replicaPatience+4*time.Since(began))
	defer cancel()
	return g.source.Call(ctx, http.MethodGet, oneRow+url.QueryEscape(since), nil, nil) != nil && errors.Is(ctx.Err(), context.DeadlineExceeded)
}

// untilAnswered makes a read again whenever it takes long, each time with more patience. The store's own timeout ends that.
func untilAnswered(ctx context.Context, read func(context.Context) (string, error)) (string, error) {
	for patience := 4 * replicaPatience; ; patience *= 4 {
		brief, cancel := context.WithTimeout(ctx, patience)
		reply, err := read(brief)
		gaveUp := err != nil && brief.Err() != nil && ctx.Err() == nil
		if cancel(); !gaveUp {
			return reply, err
		}
	}
}
