package feed

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"couchgate/internal/limit"
)

const (
	// CouchDB holds back the headers of _db_updates until its first heartbeat, so that must come soon.
	updatesHeartbeat = 2 * time.Second
	// A database is opened for each heartbeat of its fallback feed, so those are rare.
	fallbackHeartbeat = 20 * time.Second
	// missedHeartbeats of silence mean that a connection is dead.
	missedHeartbeats = 4
	// failuresToFallBack counts attempts in a row.
	failuresToFallBack = 3

	firstRetry = 50 * time.Millisecond
	lastRetry  = 2 * time.Second
)

// Run listens for writes made directly to the store or through other instances, until ctx ends.
func (h *Hub) Run(ctx context.Context) {
	defer h.setFallback(false)
	failures := 0
	heard := func(update Update) {
		failures = 0
		if h.setFallback(false) {
			h.opts.Logger.Info("the store's _db_updates feed is available again")
		}
		h.Wrote(update.Database)
	}
	keepTrying(ctx, func() {
		err := FollowUpdates(ctx, h.admin, "now", func(string) { h.wakeAll() }, heard)
		// A feed that is dropped is simply reopened. If the whole store is down, more feeds would not help.
		if failures++; failures >= failuresToFallBack && h.opts.Store.Ping(ctx) == nil && h.setFallback(true) {
			h.opts.Logger.Warn("the store's _db_updates feed is not available; each database with waiting devices holds a connection instead", "error", err)
		}
	})
}

// Update is a row of _db_updates. The zero value is a heartbeat, which only shows that the feed works.
type Update struct {
	Database string `json:"db_name"`
	// Type is created, updated or deleted.
	Type string
	// Seq is where to go on from after this row.
	Seq string
}

// FollowUpdates reports the rows of the store's _db_updates after since, until the feed fails.
// If since is "now", connected is told which position that is, once no later write can be missed.
func FollowUpdates(ctx context.Context, admin http.RoundTripper, since string, connected func(since string), heard func(Update)) error {
	updates := wakeFeed{path: "/_db_updates", heartbeat: updatesHeartbeat, connected: connected, heard: func(line []byte) {
		var update Update
		if len(line) == 0 || json.Unmarshal(line, &update) == nil && update.Database != "" {
			heard(update)
		}
	}}
	return updates.listen(ctx, admin, since)
}

func (h *Hub) wakeAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, w := range h.watches {
		w.wake()
	}
}

// setFallback starts or stops one feed for each watched database, and reports whether that is a change.
func (h *Hub) setFallback(on bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.fallback == on {
		return false
	}
	h.fallback = on
	for _, w := range h.watches {
		w.setFallback(on)
	}
	return true
}

func (w *watch) setFallback(on bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopFallback != nil {
		w.stopFallback()
		w.stopFallback = nil
	}
	if !on {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	w.stopFallback = stop
	changes := wakeFeed{path: changesPath(w.database), heartbeat: fallbackHeartbeat, connected: func(string) { w.wake() }, heard: func(line []byte) {
		if len(line) > 0 {
			w.wake()
		}
	}}
	go keepTrying(ctx, func() {
		// A database that was deleted has no feed to say so.
		if _, refused := errors.AsType[*refusal](changes.listen(ctx, w.hub.admin, "now")); refused {
			w.wake()
		}
	})
}

// wakeFeed is a continuous feed in the store that is followed only to learn when to read.
type wakeFeed struct {
	path      string
	heartbeat time.Duration
	// connected is called once no later write can be missed. Earlier ones may have been.
	connected func(since string)
	heard     func(line []byte)
}

// listen follows the feed until it fails.
func (s wakeFeed) listen(ctx context.Context, transport http.RoundTripper, since string) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(missedHeartbeats*s.heartbeat, cancel)
	defer watchdog.Stop()

	if since == "now" {
		if since, err = s.now(ctx, transport); err != nil {
			return err
		}
		s.connected(since)
	}
	query := fmt.Sprintf("feed=continuous&heartbeat=%d&since=%s", s.heartbeat.Milliseconds(), url.QueryEscape(since))
	body, err := fetch(ctx, transport, s.path, query, posted{})
	if err != nil {
		return err
	}
	defer body.Close()
	lines := bufio.NewScanner(body)
	for lines.Scan() {
		watchdog.Reset(missedHeartbeats * s.heartbeat)
		s.heard(lines.Bytes())
	}
	if err := lines.Err(); err != nil {
		return err
	}
	return io.EOF
}

func (s wakeFeed) now(ctx context.Context, transport http.RoundTripper) (string, error) {
	body, err := fetch(ctx, transport, s.path, "since=now", posted{})
	if err != nil {
		return "", err
	}
	defer body.Close()
	end, err := (&framer{kind: Normal, body: body}).run()
	return end.since, err
}

// keepTrying repeats attempt until ctx ends, and backs off while it returns quickly.
func keepTrying(ctx context.Context, attempt func()) {
	for pauses := limit.NewBackoff(firstRetry, lastRetry); ctx.Err() == nil; {
		began := time.Now()
		attempt()
		if time.Since(began) > lastRetry {
			pauses.Reset()
		}
		_ = limit.SleepContext(ctx, pauses.NextBackOff()) // The loop looks at ctx.
	}
}
