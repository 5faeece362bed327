package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

// connections shares out the connections to the store between tenants, and between kinds of work.
// Each kind has slots of its own, so that slow work can never use up those of a sync.
type connections struct {
	// documents is for requests that the store answers promptly. Checkpoints wait behind the others.
	documents *limit.FairQueue
	// queries is for those that may take the store any time: views, Mango, _all_docs and filtered changes.
	queries *limit.FairQueue
	// transfers is for bodies that move at a client's pace. Nobody waits for
	// one of these: without it, the body goes through a spool instead.
	transfers *limit.FairQueue

	maxWait time.Duration
	spools  *spoolBudget
}

// newConnections has 88 slots. With couchgate's own requests and feeds, an instance uses no more than 128 connections at once.
func newConnections(maxWait time.Duration, spools *spoolBudget) *connections {
	return &connections{
		documents: limit.NewFairQueue(couch.PromptAtOnce, 24),
		queries:   limit.NewFairQueue(16, 8),
		transfers: limit.NewFairQueue(40, 16),
		maxWait:   maxWait, spools: spools,
	}
}

// isQuery tells the requests that belong in connections.queries. subpath is the escaped path below the database.
func isQuery(subpath, rawQuery string) bool {
	switch endpoint, below := nextSegment(subpath); {
	case endpoint == "_changes":
		for name := range couch.Parameters(rawQuery) {
			if strings.EqualFold(name, "filter") {
				return true
			}
		}
	case endpoint == "_all_docs" || endpoint == "_find" || endpoint == "_explain" || endpoint == "_index":
		return true
	case strings.HasPrefix(endpoint, "_design"):
		for segment := endpoint; segment != ""; segment, below = nextSegment(below) {
			if segment == "_view" {
				return true
			}
		}
	}
	return false
}

type checkpointKey struct{}

// asCheckpoint marks a request that waits behind those for documents.
func asCheckpoint(ctx context.Context) context.Context {
	return context.WithValue(ctx, checkpointKey{}, true)
}

// roundTrip sends a request once it has a slot, which it holds until the reply's body has ended or is closed.
// owner is whose share the slot counts against.
func (c *connections) roundTrip(store http.RoundTripper, req *http.Request, owner string, query bool) (*http.Response, error) {
	ctx, queue := req.Context(), c.documents
	streamed := req.Body != nil && req.Body != http.NoBody && req.GetBody == nil
	if streamed && c.transfers.TryAcquire(owner) {
		queue = c.transfers
	} else {
		if streamed {
			upload, err := c.spoolAll(ctx, req.Body)
			if err != nil {
				return nil, err
			}
			defer upload.Close()
			req = req.WithContext(ctx)
			if req.Body, req.ContentLength = nil, 0; upload.size > 0 {
				setRequestBody(req, upload.size, upload.reader)
			}
		}
		if query {
			queue, req = c.queries, req.WithContext(couch.AsLongQuery(ctx))
		} else if req.Method == http.MethodGet {
			req = req.WithContext(couch.AsPrompt(ctx))
		}
		if err := c.acquire(ctx, queue, owner); err != nil {
			return nil, err
		}
	}
	resp, err := store.RoundTrip(req)
	if err != nil {
		queue.Release(owner)
		return nil, err
	}
	resp.Body = &storeBody{ReadCloser: resp.Body, connections: c, queue: queue, owner: owner}
	return resp, nil
}

func (c *connections) acquire(ctx context.Context, queue *limit.FairQueue, owner string) error {
	if queue.TryAcquire(owner) {
		return nil
	}
	priority := limit.Foreground
	if ctx.Value(checkpointKey{}) != nil {
		priority = limit.Background
	}
	ctx, cancel := context.WithTimeout(ctx, c.maxWait)
	defer cancel()
	if err := queue.Acquire(ctx, owner, priority); err != nil {
		return apierr.Unavailable("the store", fmt.Errorf("waiting for a connection: %w", err))
	}
	return nil
}

func (c *connections) spoolAll(ctx context.Context, content io.Reader) (*spool, error) {
	s := &spool{budget: c.spools}
	if caller := ident.CallerOf(ctx); caller != nil {
		s.user = caller.User
	}
	if err := s.copyFrom(content); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

// storeBody is a reply's body, with the slot that its connection occupies. It is for one goroutine.
type storeBody struct {
	io.ReadCloser
	connections *connections
	// queue is nil once the slot has been released.
	queue *limit.FairQueue
	owner string
}

func (b *storeBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.release()
	}
	return n, err
}

func (b *storeBody) Close() error {
	defer b.release()
	return b.ReadCloser.Close()
}

func (b *storeBody) release() {
	if b.queue != nil {
		b.queue.Release(b.owner)
		b.queue = nil
	}
}

// arrivesPromptly reports whether the rest of a reply's body can be expected without a pause.
func arrivesPromptly(body io.Reader) bool {
	b, ok := body.(*storeBody)
	return ok && b.queue == b.connections.documents
}

// prepareForSlowReader must be called before an unfinished reply is read at a client's pace.
// It moves the reply to a slot for transfers or, if none is free, takes all of it into a spool.
func prepareForSlowReader(ctx context.Context, body io.Reader) error {
	if filter, ok := body.(*linkedLocalsFilter); ok {
		body = filter.ReadCloser
	}
	for {
		filter, isFilter := body.(interface{ Unwrap() io.Reader })
		if !isFilter {
			break
		}
		body = filter.Unwrap()
	}
	b, ok := body.(*storeBody)
	if !ok || b.queue == nil || b.queue == b.connections.transfers {
		return nil
	}
	if b.connections.transfers.TryAcquire(b.owner) {
		b.release()
		b.queue = b.connections.transfers
		return nil
	}
	remainder, err := b.connections.spoolAll(ctx, b)
	if _, known := errors.AsType[*apierr.Error](err); known {
		return err
	} else if err != nil {
		return apierr.Unavailable("the store", err)
	}
	_ = b.Close()
	b.ReadCloser = struct {
		io.Reader
		io.Closer
	}{remainder.reader(), remainder}
	return nil
}
