package events

import (
	"context"
	"crypto/rand"
	"net/http"
	"strings"
	"time"

	"couchgate/internal/events/state"
	"couchgate/internal/store/couch"
)

// appender adds to the log. Only the holder of the recorder's lease has one.
type appender struct {
	*Log
	header *header
	next   int64
}

func (l *Log) newAppender(ctx context.Context) (*appender, error) {
	h, err := l.header(ctx)
	if err != nil {
		return nil, err
	}
	a := &appender{Log: l, header: h}
	last, err := l.newest(ctx, h.Last)
	switch {
	case err != nil:
		return nil, err
	case last == nil:
		// An empty batch gives the beginning a position.
		a.next = h.Last * l.segmentSize
		return a, a.appendBatch(ctx, []Event{}, true)
	}
	// On a cluster, the listing came from one replica, which may be behind. A read by id asks a majority.
	for last != nil && err == nil {
		a.next = last.position(0).batch + 1
		last, err = l.batch(ctx, a.next)
	}
	return a, err
}

func (a *appender) appendBatch(ctx context.Context, events []Event, existing bool) error {
	segment := a.next / a.segmentSize
	if a.next%a.segmentSize == 0 {
		a.header.Last = segment
		if err := a.store.EnsureServiceDatabase(ctx, segmentName(segment)); err != nil {
			return err
		}
		if err := a.State.Save(ctx, a.header); err != nil {
			return err
		}
	}
	b := batch{batchID(a.next), strings.ToLower(rand.Text()[:8]), time.Now().UTC(), existing, events}
	if status, err := a.store.Call(ctx, http.MethodPut, a.segmentPath(segment)+"/"+b.ID, b, nil); err != nil {
		return err
	} else if status != http.StatusCreated {
		return state.ErrTooFewReplicas
	}
	a.next++
	a.mu.Lock()
	defer a.mu.Unlock()
	close(a.appended)
	a.appended = make(chan struct{})
	return nil
}

// dropExpired deletes the segments whose newest batch is from before a time. It keeps the last
// two, so that a reader who is up to date never loses the batch of their position.
func (a *appender) dropExpired(ctx context.Context, before time.Time) error {
	for a.header.First < a.header.Last-1 {
		last, err := a.batch(ctx, (a.header.First+1)*a.segmentSize-1)
		if err != nil || last != nil && last.At.After(before) {
			return err
		}
		if _, err := a.store.Call(ctx, http.MethodDelete, a.segmentPath(a.header.First), nil, nil, http.StatusNotFound); err != nil {
			return err
		}
		a.header.First++
		if err := a.State.Save(ctx, a.header); err != nil {
			return err
		}
	}
	return nil
}

// dropIfAbandoned deletes a log that nothing has recorded for a long time, with all its state. The next reader gets a new one.
func (l *Log) dropIfAbandoned(ctx context.Context) error {
	if lease, err := l.State.Lease(ctx, recorderJob); err != nil || !lease.Abandoned() {
		return err
	}
	segments, err := l.store.ServiceDatabases(ctx, segmentPrefix)
	if err != nil {
		return err
	}
	// The state goes last, since its lease makes the next call finish the job.
	var names []string
	for _, segment := range segments {
		names = append(names, l.store.ServiceDatabaseName(segment))
	}
	for _, name := range append(names, l.State.Name) {
		if _, err := l.store.Call(ctx, http.MethodDelete, couch.Path(name), nil, nil, http.StatusNotFound); err != nil {
			return err
		}
	}
	return nil
}
