// Package trail stores audit lines for the console, beside the log, which stays the complete record.
//
// Each day has a database of its own. Deleting that removes its entries whole, where deleting
// documents would leave their tombstones for ever.
package trail

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"couchgate/internal/limit"
	"couchgate/internal/registry/audit"
	"couchgate/internal/store/couch"
)

const (
	databasePrefix = "audit-"
	dayLayout      = "20060102"

	// What one instance stores in a day. Administrators count apart, so that no flood from users can hide what they do.
	maxPerUser = 1000
	maxPerDay  = 100_000
	// maxQueued bounds the entries that wait for the store.
	maxQueued = 10_000

	// gatherTime lets a busy instance store many entries with one request.
	gatherTime = time.Second
	// sameReadEvery is how often one person's reading of one thing is stored. A search in the console is dozens of reads.
	sameReadEvery  = 5 * time.Minute
	expiryInterval = time.Hour
	closeTimeout   = 2 * time.Second
)

// Trail queues the audit lines of its Logger, and stores them. A server does that in Run, and a command in Close.
type Trail struct {
	store *couch.Store
	log   *slog.Logger
	// queued has an element while entries wait.
	queued chan struct{}
	reads  *limit.Rate[[sha256.Size]byte]

	mu    sync.Mutex
	queue []Entry
	// days is how long entries are kept. It is 0 in a command, which has no such setting.
	days    int
	off     bool
	allowed allowance
	dropped int

	// writing lets one flush run at a time, so that a flush returns only when all earlier entries are stored.
	writing sync.Mutex
}

// allowance counts one day's entries.
type allowance struct {
	day                   string
	administrators, users int
	byUser                map[string]int
}

// take counts an entry, and reports whether it is within the day's bounds.
func (a *allowance) take(e Entry, byUser bool) bool {
	if a.day != e.day() {
		*a = allowance{day: e.day(), byUser: map[string]int{}}
	}
	if !byUser {
		a.administrators++
		return a.administrators <= maxPerDay
	}
	if a.users >= maxPerDay || a.byUser[e.Actor] >= maxPerUser {
		return false
	}
	a.users++
	a.byUser[e.Actor]++
	return true
}

// New does not call the store.
func New(store *couch.Store, log *slog.Logger) *Trail {
	return &Trail{store: store, log: log, queued: make(chan struct{}, 1), reads: limit.NewRate[[sha256.Size]byte](1, sameReadEvery)}
}

// Keep sets for how many days entries are kept. With 0, none is stored. A server calls it before it serves.
func (t *Trail) Keep(days int) {
	const century = 36_500 // More would overflow the arithmetic of dates.
	days = min(days, century)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.days, t.off = days, days == 0; t.off {
		t.queue = nil
	}
}

// Days returns what Keep was given.
func (t *Trail) Days() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.days
}

func (t *Trail) add(e Entry, byUser bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.off || e.Action == audit.DocumentsRead && !t.reads.Allow(sha256.Sum256(fmt.Appendf(nil, "%q %q", e.Actor, e.Details))) {
		return
	}
	if len(t.queue) < maxQueued && t.allowed.take(e, byUser) {
		t.queue = append(t.queue, e)
	} else {
		t.dropped++
	}
	t.signal()
}

func (t *Trail) signal() { limit.Wake(t.queued) }

// Run stores the entries and deletes the expired days, until ctx ends.
func (t *Trail) Run(ctx context.Context) {
	expiry := time.NewTimer(0)
	defer expiry.Stop()
	var gathered <-chan time.Time
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-expiry.C:
			if err := t.deleteExpired(ctx, time.Now()); err != nil && ctx.Err() == nil {
				t.log.Warn("could not delete the audit trail's expired days; trying again in an hour", "error", err)
			}
			expiry.Reset(expiryInterval)
		case <-t.queued:
			if gathered == nil {
				gathered = time.After(gatherTime)
			}
		case <-gathered:
			err := t.flush(ctx)
			if err != nil && !failing && ctx.Err() == nil {
				t.log.Warn("could not store the audit trail; trying again", "error", err)
			}
			gathered, failing = nil, err != nil
		}
	}
}

// Close stores what is still queued. A command does so only where a server has begun a trail.
func (t *Trail) Close() {
	t.mu.Lock()
	idle, command := len(t.queue) == 0, t.days == 0
	t.mu.Unlock()
	if idle {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	if command {
		if days, _ := t.storedDays(ctx); len(days) == 0 {
			return
		}
	}
	if err := t.flush(ctx); err != nil {
		t.log.Warn("the last audit lines are in the log, but not in the stored trail", "error", err)
	}
}

// flush stores the queue. What fails stays queued.
func (t *Trail) flush(ctx context.Context) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.mu.Lock()
	entries, dropped := t.queue, t.dropped
	t.dropped = 0
	t.mu.Unlock()
	if dropped > 0 {
		t.log.Warn("audit lines past the trail's bounds are in the log alone", "count", dropped)
	}
	for len(entries) > 0 {
		const batchSize = 500
		n := 1
		for n < min(len(entries), batchSize) && entries[n].day() == entries[0].day() {
			n++
		}
		if err := t.write(ctx, entries[:n]); err != nil {
			t.signal()
			return err
		}
		entries = entries[n:]
		t.mu.Lock()
		t.queue = t.queue[min(n, len(t.queue)):]
		t.mu.Unlock()
	}
	return nil
}

// write stores entries of one day. It can be repeated: an entry that is there already is only a conflict in its row.
func (t *Trail) write(ctx context.Context, entries []Entry) error {
	target, body := t.pathOf(entries[0].day())+"/_bulk_docs", map[string]any{"docs": entries}
	status, err := t.store.Call(ctx, http.MethodPost, target, body, nil, http.StatusNotFound)
	if status != http.StatusNotFound {
		return err
	}
	if err := t.store.EnsureServiceDatabase(ctx, databasePrefix+entries[0].day()); err != nil {
		return err
	}
	_, err = t.store.Call(ctx, http.MethodPost, target, body, nil)
	return err
}

func (t *Trail) pathOf(day string) string {
	return couch.Path(t.store.ServiceDatabaseName(databasePrefix + day))
}

// storedDays lists the days that have a database, the oldest first.
func (t *Trail) storedDays(ctx context.Context) (days []time.Time, err error) {
	names, err := t.store.ServiceDatabases(ctx, databasePrefix)
	for _, name := range names {
		if date, err := time.Parse(dayLayout, strings.TrimPrefix(name, databasePrefix)); err == nil {
			days = append(days, date)
		}
	}
	return days, err
}

func (t *Trail) deleteExpired(ctx context.Context, now time.Time) error {
	days, err := t.storedDays(ctx)
	if err != nil {
		return err
	}
	for _, date := range days {
		if now.Before(date.AddDate(0, 0, t.Days()+1)) {
			break
		}
		if _, err := t.store.Call(ctx, http.MethodDelete, t.pathOf(date.Format(dayLayout)), nil, nil, http.StatusNotFound); err != nil {
			return err
		}
	}
	return nil
}
