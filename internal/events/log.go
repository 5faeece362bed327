package events

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"couchgate/internal/events/state"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

const (
	// format is the version of the log, and of all that the package state holds.
	format = 1
	// retention is how long an event is kept at least.
	retention = 7 * 24 * time.Hour
	// batchSize is the most events in one stored document.
	batchSize = 250
	// segmentSize is how many batches one database holds. Old events are dropped a
	// database at a time, because deleting documents would leave a tombstone for each.
	segmentSize = 10_000
	// batchesPerRead bounds the memory of one Read.
	batchesPerRead = 20
	// pollEvery is how often a reader that waits looks for what another instance has recorded.
	pollEvery = 200 * time.Millisecond
)

// ErrGone says that the log no longer holds a position, or never did.
var ErrGone = apierr.New(http.StatusGone, "position_expired",
	"the event log does not hold this position: it is older than the 7 days that are kept, or from before a restore. "+
		"Events may have been missed: take a new position with since=now, then read the current state from /__all")

// batch is a numbered document of the log. Numbers have no gaps, and only one writer can create each.
type batch struct {
	ID    string    `json:"_id"`
	Stamp string    `json:"stamp"`
	At    time.Time `json:"at"`
	// Existing marks events that are no news: those for what was there before the log began, and for a copy of a tenant.
	Existing bool    `json:"existing,omitempty"`
	Events   []Event `json:"events"`
}

func batchID(number int64) string { return fmt.Sprintf("%015d", number) }

func (b *batch) position(index int) Position {
	number, _ := strconv.ParseInt(b.ID, 10, 64) // It comes from batchID.
	return Position{number, index, b.Stamp}
}

// header is the stored description of the log.
type header struct {
	state.Meta
	Format int `json:"format"`
	// Ready is set once all that existed before the log has been recorded.
	Ready bool `json:"ready"`
	// The segments from First to Last exist.
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

// Log is the stored sequence of events. It is safe for concurrent use.
type Log struct {
	// State is where the log, and those who read it in this process, keep their positions.
	State       *state.DB
	store       *couch.Store
	segmentSize int64

	mu sync.Mutex
	// appended is closed, and replaced, when this instance appends.
	appended chan struct{}
}

// OpenLog does not call the store.
func OpenLog(store *couch.Store, logger *slog.Logger) *Log {
	return &Log{store: store, State: state.Open(store, logger), segmentSize: segmentSize, appended: make(chan struct{})}
}

const segmentPrefix = "events-"

func segmentName(segment int64) string { return segmentPrefix + strconv.FormatInt(segment, 10) }

func (l *Log) segmentPath(segment int64) string {
	return couch.Path(l.store.ServiceDatabaseName(segmentName(segment)))
}

func (l *Log) header(ctx context.Context) (*header, error) {
	h := &header{Format: format}
	if err := l.State.Get(ctx, "log", h); err != nil {
		return nil, err
	}
	if h.Format != format {
		return nil, apierr.Unavailable("the event log", fmt.Errorf("it has format %d, and this couchgate knows format %d: run a newer couchgate", h.Format, format))
	}
	return h, nil
}

// WaitReady returns once all that existed before the log has been recorded.
func (l *Log) WaitReady(ctx context.Context) error {
	for {
		if h, err := l.header(ctx); err != nil || h.Ready {
			return err
		}
		if err := limit.SleepContext(ctx, pollEvery/4); err != nil {
			return err
		}
	}
}

func (l *Log) batches(ctx context.Context, segment int64, query url.Values) ([]*batch, error) {
	return couch.Documents[batch](ctx, l.store, l.segmentPath(segment), query)
}

// newest returns the last batch of the segments up to this one, or nil if there is none.
func (l *Log) newest(ctx context.Context, segment int64) (*batch, error) {
	// A segment is announced before its first batch is written, so the last one may be empty.
	for s := segment; s >= max(0, segment-1); s-- {
		if found, err := l.batches(ctx, s, url.Values{"descending": {"true"}, "limit": {"1"}}); err != nil {
			return nil, err
		} else if len(found) > 0 {
			return found[0], nil
		}
	}
	return nil, nil
}

// End returns the position after the newest event.
func (l *Log) End(ctx context.Context) (Position, error) {
	h, err := l.header(ctx)
	if err != nil {
		return Position{}, err
	}
	last, err := l.newest(ctx, h.Last)
	if last == nil {
		return Position{}, err
	}
	return last.position(len(last.Events)), nil
}

// Oldest returns the position before the oldest event that is kept.
func (l *Log) Oldest(ctx context.Context) (Position, error) {
	h, err := l.header(ctx)
	if err != nil {
		return Position{}, err
	}
	found, err := l.batches(ctx, h.First, url.Values{"limit": {"1"}})
	if len(found) == 0 {
		return Position{}, err
	}
	return found[0].position(0), nil
}

// Page is what one Read found.
type Page struct {
	Entries []Entry
	// End is where to read on. It can be past the last entry, if the filter has left events out.
	End Position
}

// Query says what to Read.
type Query struct {
	Filter
	Limit int
	// SkipExisting leaves out the events for what was there before the log began, and for copies of tenants.
	SkipExisting bool
}

// Read returns the events after a position, or fails with ErrGone. The log has been read to its end once a page's End is since.
func (l *Log) Read(ctx context.Context, since Position, query Query) (Page, error) {
	page := Page{End: since}
	// The position's own batch is read again: that shows that it is still there, and still the same.
	found, err := l.batchesFrom(ctx, since.batch)
	if err != nil {
		return page, err
	}
	if len(found) == 0 || found[0].ID != batchID(since.batch) || since.stamp != "" && found[0].Stamp != since.stamp {
		return page, l.confirmGone(ctx, since)
	}
	for i, b := range found {
		// On a cluster, a replica may have a batch before it has the one before.
		if b.ID != batchID(since.batch+int64(i)) {
			break
		}
		first := 0
		if i == 0 {
			first = since.index
		}
		for index := first; index < len(b.Events) && (!b.Existing || !query.SkipExisting); index++ {
			if !query.Picks(&b.Events[index]) {
				continue
			}
			page.End = b.position(index + 1)
			if page.Entries = append(page.Entries, Entry{b.Events[index], b.At, page.End}); len(page.Entries) == query.Limit {
				return page, nil
			}
		}
		page.End = b.position(len(b.Events))
	}
	return page, nil
}

func (l *Log) batchesFrom(ctx context.Context, number int64) ([]*batch, error) {
	from := func(number int64) ([]*batch, error) {
		return l.batches(ctx, number/l.segmentSize, url.Values{"start_key": {couch.Quote(batchID(number))}, "limit": {strconv.Itoa(batchesPerRead)}})
	}
	found, err := from(number)
	if err != nil || (number+1)%l.segmentSize != 0 {
		return found, err
	}
	next, err := from(number + 1)
	return append(found, next...), err
}

// confirmGone reads a batch by its id, which on a cluster asks a majority of the replicas. A listing asks only one.
func (l *Log) confirmGone(ctx context.Context, since Position) error {
	stored, err := l.batch(ctx, since.batch)
	if err == nil && (stored == nil || since.stamp != "" && stored.Stamp != since.stamp) {
		return ErrGone
	}
	return err
}

// batch returns a batch, or nil if there is none.
func (l *Log) batch(ctx context.Context, number int64) (*batch, error) {
	stored := new(batch)
	status, err := l.store.Call(ctx, http.MethodGet, l.segmentPath(number/l.segmentSize)+"/"+batchID(number), nil, stored, http.StatusNotFound)
	if err != nil || status == http.StatusNotFound {
		return nil, err
	}
	return stored, nil
}

// Wait returns once the log has grown past a position that a Read has reached its end at, or ctx ends.
func (l *Log) Wait(ctx context.Context, end Position) error {
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	for {
		l.mu.Lock()
		appended := l.appended
		l.mu.Unlock()
		if next, err := l.batch(ctx, end.batch+1); err != nil || next != nil {
			return err
		}
		select {
		case <-appended:
			return nil
		case <-poll.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
