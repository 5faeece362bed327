package multifeed

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/server/subrequest"
)

// maxRows is the most changes in one line.
const maxRows = 200

// database is one entry of the request.
type database struct {
	Tenant string          `json:"tenant"`
	Name   string          `json:"database"`
	Subset string          `json:"subset"`
	Since  json.RawMessage `json:"since"`
}

// check keeps an entry from naming any route but a database's.
func (d database) check() error {
	virtual := d.Tenant == "" && (d.Name == "__users" || d.Name == "__tenants")
	reserved := d.Tenant == "" && (d.Name == "t" || d.Name == "users" || d.Name == "api")
	if !virtual && (d.Name == "" || d.Name[0] < 'a' || d.Name[0] > 'z' || reserved) {
		return errors.New(`"database" must be a database's name, or without a tenant __users or __tenants`)
	}
	if d.Subset != "" && (virtual || d.Subset[0] == '.') {
		return errors.New(`"subset" must be the name of one of your subsets of that database`)
	}
	if len(d.Since) == 0 || !strings.ContainsRune(`"0123456789`, rune(d.Since[0])) {
		return errors.New(`"since" must be a sequence of that database, 0 or "now"`)
	}
	return nil
}

func (d database) changesPath() string {
	path := "/" + url.PathEscape(d.Name)
	if d.Subset != "" {
		path += "/_subset/" + url.PathEscape(d.Subset)
	}
	if d.Tenant != "" {
		path = "/t/" + url.PathEscape(d.Tenant) + path
	}
	return path + "/_changes"
}

// line is one line of the reply: changes, or an error.
type line struct {
	// Index is the database's place in the request.
	Index   int               `json:"index"`
	Results []json.RawMessage `json:"results,omitzero"`
	LastSeq json.RawMessage   `json:"last_seq,omitempty"`
	Pending int               `json:"pending,omitempty"`

	Status int    `json:"status,omitempty"`
	Error  string `json:"error,omitempty"`
	Reason string `json:"reason,omitempty"`
}

func failedLine(index int, e *apierr.Error) line {
	return line{Index: index, Status: e.Status, Error: e.Name, Reason: e.Reason}
}

// follower polls one database.
type follower struct {
	database
	index  int
	echo   *echo.Echo
	parent *http.Request
	logger *slog.Logger
	lines  chan<- line
}

// run sends lines until one has an error or leaves changes pending. A client that is far behind catches up
// at its own pace, with ordinary requests. It reports whether the other databases' feeds should go on.
func (f follower) run(ctx context.Context) bool {
	for {
		// With a heartbeat, a feed does not time out. If it ends without changes, one more request finds out why.
		next, err := f.poll(ctx, "heartbeat=60000")
		if err == nil && len(next.Results) == 0 {
			next, err = f.poll(ctx, "timeout=0")
		}
		switch {
		case ctx.Err() != nil:
			return false
		case errors.Is(err, subrequest.ErrTooLarge):
			next = line{Index: f.index, Results: []json.RawMessage{}, LastSeq: f.Since, Pending: 1}
		case apierr.HasStatus(err, http.StatusUnauthorized):
			return false // The token has expired, which concerns all databases.
		case err != nil:
			if next = failedLine(f.index, apierr.From(err)); next.Status == http.StatusInternalServerError {
				f.logger.Error("request_failed", "path", "/__changes", "error", err)
			}
		case len(next.Results) == 0:
			return false // --max-longpoll has passed.
		}
		select {
		case f.lines <- next:
		case <-ctx.Done():
			return false
		}
		if next.Error != "" || next.Pending > 0 {
			return true
		}
		f.Since = next.LastSeq
	}
}

func (f follower) poll(ctx context.Context, wait string) (line, error) {
	since := string(f.Since)
	_ = json.Unmarshal(f.Since, &since) // A number stays as it is.
	query := url.Values{"feed": {"longpoll"}, "style": {"all_docs"}, "limit": {strconv.Itoa(maxRows)}, "since": {since}}
	r, err := subrequest.New(ctx, f.parent, http.MethodGet, f.changesPath(), query.Encode()+"&"+wait, "Authorization", "Cookie")
	if err != nil {
		return line{}, err
	}
	body, err := subrequest.Run(f.echo, subrequest.Route, r)
	if err != nil {
		return line{}, err
	}
	answer := line{Index: f.index}
	if err := json.Unmarshal(body, &answer); err != nil {
		return line{}, err
	}
	if len(answer.Results) == maxRows {
		answer.Pending = max(answer.Pending, 1) // A store's count is an estimate.
	} else {
		answer.Pending = 0
	}
	return answer, nil
}
