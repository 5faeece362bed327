// Package multifeed serves POST /__changes: the change feeds of many databases on one connection.
// Each is an ordinary long-poll of the caller's, run as a subrequest and repeated after each answer.
package multifeed

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
)

const (
	// maxDatabases bounds the goroutines that one request can start.
	maxDatabases = 256
	heartbeat    = 10 * time.Second
	// onceWait ends a reply whose client sees no heartbeats, so that it can tell a quiet connection from a dead one.
	onceWait = 25 * time.Second
)

// Handler serves the route.
type Handler struct {
	Body   strictjson.Limits
	Logger *slog.Logger
}

// Serve answers with a line of JSON for each batch of changes, and an empty line as a heartbeat.
func (h Handler) Serve(c echo.Context) error {
	var body struct {
		Databases []database `json:"databases"`
		// Once ends the reply after its first line, for a client that can read only whole replies.
		Once bool `json:"once"`
	}
	if err := h.Body.Bind(c.Request(), &body); err != nil {
		return err
	}
	if len(body.Databases) == 0 {
		return apierr.BadRequest(`field "databases" must list at least one database`)
	}
	for i, db := range body.Databases {
		if err := db.check(); err != nil {
			return apierr.BadRequest("databases[%d]: %v", i, err)
		}
	}

	ctx, end := context.WithCancel(c.Request().Context())
	if body.Once {
		defer time.AfterFunc(onceWait, end).Stop()
	}
	var following sync.WaitGroup
	lines := make(chan line)
	followed := body.Databases[:min(len(body.Databases), maxDatabases)]
	for i, db := range followed {
		f := follower{echo: c.Echo(), parent: c.Request(), logger: h.Logger, index: i, database: db, lines: lines}
		following.Go(func() {
			if !f.run(ctx) {
				end()
			}
		})
	}
	go func() {
		following.Wait()
		close(lines)
	}()
	defer following.Wait()
	defer end()

	w := c.Response()
	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("X-Accel-Buffering", "no") // nginx would otherwise hold the lines back.
	w.WriteHeader(http.StatusOK)
	for i := maxDatabases; i < len(body.Databases); i++ {
		refusal := apierr.TooMany(1, "one connection may follow %d databases", maxDatabases)
		_ = json.NewEncoder(w).Encode(failedLine(i, refusal)) // The next write fails if this one does.
	}
	relay(w, lines, body.Once)
	return nil
}

// relay returns when the lines end, or the client has gone.
func relay(w http.ResponseWriter, lines <-chan line, once bool) {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	_, err := w.Write([]byte("\n"))
	for err == nil && http.NewResponseController(w).Flush() == nil {
		select {
		case next, open := <-lines:
			if !open {
				return
			}
			if err = json.NewEncoder(w).Encode(next); once {
				return
			}
		case <-ticker.C:
			_, err = w.Write([]byte("\n"))
		}
	}
}
