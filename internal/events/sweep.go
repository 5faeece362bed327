package events

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"couchgate/internal/events/state"
	"couchgate/internal/store/couch"
)

// sweep goes through all the tenants' databases, a page at a time, to find what no hint has reported.
type sweep struct {
	// after is the last name passed.
	after string
	// urgent is set while updates are known to have been missed, and again if that happened during this pass.
	urgent, again bool
	due           time.Time
}

const (
	// At the slow pace, an idle deployment costs the same whatever its size.
	slowSweepPage, slowSweepPause = 20, 10 * time.Second
	urgentSweepPage               = 100
	// urgentSweepPause is between two passes.
	urgentSweepPause = time.Second
)

// hurry has every database read soon.
func (s *sweep) hurry() {
	if !s.urgent {
		*s = sweep{urgent: true, due: time.Now().Add(urgentSweepPause)}
	} else if s.after != "" {
		s.again = true
	}
}

// step adds hints for the next page, and reports whether that has completed a pass.
func (s *sweep) step(ctx context.Context, log *Log, queue *hints) (completed bool, err error) {
	size := slowSweepPage
	if s.due = time.Now().Add(slowSweepPause); s.urgent {
		size, s.due = urgentSweepPage, time.Time{}
	}
	prefix := log.store.ServiceDatabaseName("")
	query := url.Values{"start_key": {couch.Quote(max(prefix, s.after+" "))}, "end_key": {couch.Quote(prefix + "~")}, "limit": {strconv.Itoa(size)}}
	var names []string
	if _, err := log.store.Call(ctx, http.MethodGet, "/_all_dbs?"+query.Encode(), nil, &names); err != nil {
		return false, err
	}
	// A database that was deleted is no longer listed, but has a cursor.
	cursors, err := state.List[cursor](ctx, log.State, cursorPrefix, cursorPrefix+s.after, size)
	if err != nil {
		return false, err
	}
	last := ""
	if len(names) == size {
		last = names[size-1]
	}
	for i, c := range cursors {
		name := strings.TrimPrefix(c.ID, cursorPrefix)
		if c.Created != "" {
			names = append(names, name)
		}
		if i == size-1 && (last == "" || name < last) {
			last = name
		}
	}
	for _, name := range names {
		if _, _, ok := log.store.SplitDatabaseName(name); ok && (last == "" || name <= last) {
			queue.add(hint{name, swept})
		}
	}
	if s.after = last; last == "" && s.urgent {
		*s = sweep{urgent: s.again, due: time.Now().Add(urgentSweepPause)}
	}
	return last == "", nil
}
