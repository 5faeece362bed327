package events

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

const (
	defaultLimit, maxLimit = 100, 1000
	// maxPageBytes ends a page with documents early.
	maxPageBytes = 8 << 20
	// requestsPerKey bounds the requests that one key has open on one instance.
	requestsPerKey = 32
	// startWait is how long a request waits for a log that is still recording what existed before it.
	startWait = 10 * time.Second
)

var errStarting = apierr.New(http.StatusServiceUnavailable, "service_unavailable",
	"the event log is still reading what existed before it; try again shortly").WithHeader("Retry-After", "5")

// Feed serves /__events.
type Feed struct {
	log         *Log
	registry    *registry.Registry
	maxLongpoll time.Duration
	open        *limit.KeyedSemaphore[string]
	ending      context.Context
	// EndAll ends every waiting request as if it had timed out.
	EndAll context.CancelFunc
}

// NewFeed returns a feed whose long-polls end within maxLongpoll.
func NewFeed(log *Log, keys *registry.Registry, maxLongpoll time.Duration) *Feed {
	// A little early, so that the reply is through before whatever imposes the limit cuts it.
	maxLongpoll -= min(maxLongpoll/10, time.Second)
	f := &Feed{log: log, registry: keys, maxLongpoll: maxLongpoll, open: limit.NewKeyedSemaphore[string](requestsPerKey, 0)}
	f.ending, f.EndAll = context.WithCancel(context.Background())
	return f
}

type request struct {
	Query
	since       Position
	fromNow     bool
	app         string
	includeDocs bool
	longpoll    bool
	timeout     time.Duration
}

func (f *Feed) parse(rawQuery string) (*request, error) {
	values, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, apierr.BadRequest("the query string has a broken escape or a bare semicolon")
	}
	r := &request{Query: Query{Limit: defaultLimit}, timeout: f.maxLongpoll}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if len(values[name]) > 1 && name != "types" {
			return nil, apierr.BadRequest("the parameter %.60q is given more than once", name)
		}
		if err := r.set(name, strings.Join(values[name], ",")); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *request) set(name, value string) error {
	number, notNumber := strconv.Atoi(value)
	expect := func(ok bool, what string) error {
		if !ok {
			return apierr.BadRequest("the parameter %s must be %s", name, what)
		}
		return nil
	}
	switch name {
	case "since":
		if r.fromNow = value == "now"; !r.fromNow {
			return r.since.UnmarshalText([]byte(value))
		}
		return nil
	case "limit":
		r.Limit = min(number, maxLimit)
		return expect(notNumber == nil && number > 0, "a whole number above 0")
	case "timeout":
		r.timeout = time.Duration(min(int64(number), r.timeout.Milliseconds())) * time.Millisecond
		return expect(notNumber == nil && number >= 0, "a number of milliseconds")
	case "app":
		r.app = value
		return expect(value != "", "the name of an app")
	case "types":
		r.Types = strings.Split(value, ",")
		if err := CheckTypes(r.Types); err != nil {
			return apierr.BadRequest("the parameter types: %v", err)
		}
		return nil
	case "include_docs":
		r.includeDocs = value == "true"
		return expect(r.includeDocs || value == "false", "true or false")
	case "feed":
		r.longpoll = value == "longpoll"
		return expect(r.longpoll || value == "normal", "normal or longpoll")
	}
	return apierr.BadRequest("unknown parameter %.60q", name)
}

// Serve answers GET /__events.
func (f *Feed) Serve(c echo.Context) error {
	ctx := c.Request().Context()
	key := ident.CallerOf(ctx).Key
	if err := acl.ReadEvents(key, "", false); err != nil {
		return err
	}
	r, err := f.parse(c.Request().URL.RawQuery)
	if err != nil {
		return err
	}
	if err := acl.ReadEvents(key, r.app, r.includeDocs); err != nil {
		return err
	}
	if r.KeyScope = key.KeyScope; r.app != "" {
		r.Apps = []string{r.app}
	}
	if _, err := f.open.Acquire(ctx, key.ID); err != nil {
		return apierr.TooMany(1, "an API key may have %d requests to /__events open at once", requestsPerKey)
	}
	defer f.open.Release(key.ID)

	if err := f.findStart(ctx, r); err != nil {
		return err
	}
	results, err := f.collect(ctx, r)
	if err != nil {
		return err
	}
	// The key may have been revoked while the request waited.
	if err := f.registry.ConfirmAPIKey(ctx, key.ID); err != nil {
		return err
	}
	c.Response().Header().Set("Cache-Control", "no-store")
	c.Response().Header().Set("X-Content-Type-Options", "nosniff")
	c.Response().Header().Set("Content-Type", echo.MIMEApplicationJSON)
	return json.NewEncoder(c.Response()).Encode(map[string]any{"results": results, "last_seq": r.since})
}

func (f *Feed) findStart(ctx context.Context, r *request) (err error) {
	if r.since != (Position{}) {
		return nil
	}
	starting, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	if err = f.log.WaitReady(starting); err != nil && starting.Err() != nil {
		return errStarting
	}
	if err == nil && r.fromNow {
		r.since, err = f.log.End(ctx)
	}
	return err
}

// collect returns the next events, and moves the request's position past them. It
// reads on through events that are filtered out, so that only the log's end gives an empty page.
func (f *Feed) collect(ctx context.Context, r *request) ([]Event, error) {
	waiting, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	defer context.AfterFunc(f.ending, cancel)()
	results := []Event{}
	for size := 0; len(results) == 0; {
		page, err := f.log.Read(ctx, r.since, r.Query)
		if err != nil {
			return nil, err
		}
		for entries := page.Entries; len(entries) > 0; {
			done, remaining := entries, []Entry(nil)
			if r.includeDocs {
				if done, remaining, err = f.log.AddDocuments(ctx, entries); err != nil {
					return nil, err
				}
			}
			for _, entry := range done {
				results, size = append(results, entry.Dated()), size+len(entry.Event.Doc)
			}
			if entries = remaining; size > maxPageBytes {
				r.since = done[len(done)-1].After
				return results, nil
			}
		}
		atEnd := page.End == r.since
		if r.since = page.End; !atEnd {
			continue
		}
		if !r.longpoll {
			break
		}
		if err := f.log.Wait(waiting, r.since); waiting.Err() != nil {
			break
		} else if err != nil {
			return nil, err
		}
	}
	return results, ctx.Err()
}
