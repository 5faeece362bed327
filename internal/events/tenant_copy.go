package events

import (
	"context"
	"net/http"
	"time"

	"couchgate/internal/events/state"
	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
)

// maxCopyTime is how long a copy that was never finished keeps its tenant's events from the webhooks.
const maxCopyTime = 24 * time.Hour

// copyMark says that a tenant began as a copy of another. Its documents and members are no
// news: a receiver would mail about each closed job again. /__events still has them, for mirrors.
type copyMark struct {
	state.Meta
	Began    time.Time `json:"began"`
	Finished bool      `json:"finished"`
	// Ends has the sequence of each app's database when the copy was finished.
	Ends map[string]string `json:"ends,omitempty"`
}

func copyMarkID(tenant ident.TenantID) string { return "copy:" + state.Digest(string(tenant)) }

// counts is false for a mark that is missing, or whose copy was given up.
func (m *copyMark) counts() bool {
	return m != nil && (m.Finished || time.Since(m.Began) < maxCopyTime)
}

// RecordAsCopy runs fill, which makes a tenant as a copy of another, so that webhooks send nothing of what it writes.
// For a tenant that exists, that holds only if fill completes an earlier copy: people may be working in it.
func (l *Log) RecordAsCopy(ctx context.Context, tenant ident.TenantID, exists bool, fill func() error) error {
	var mark copyMark
	if err := l.State.Get(ctx, copyMarkID(tenant), &mark); err != nil {
		return err
	}
	h, err := l.header(ctx)
	if err != nil {
		return err
	}
	// A log that begins later takes the whole tenant as existing.
	if h.Rev == "" || exists && (mark.Finished || !mark.counts()) {
		return fill()
	}
	mark = copyMark{Meta: mark.Meta, Began: time.Now(), Ends: map[string]string{}}
	if err := l.State.Swap(ctx, &mark); err != nil {
		return err
	}
	if err := fill(); err != nil {
		return err
	}
	apps, err := l.store.TenantDatabases(ctx, tenant)
	if err != nil {
		return err
	}
	for _, app := range apps {
		var info databaseInfo
		if _, err := l.store.Call(ctx, http.MethodGet, couch.Path(l.store.DatabaseName(tenant, app)), nil, &info, http.StatusNotFound); err != nil {
			return err
		}
		mark.Ends[app] = info.Seq
	}
	mark.Finished = true
	return l.State.Swap(ctx, &mark)
}

// copyOf reports whether a copy has filled a database, or is still doing so. end is the sequence at which it finished.
func (l *Log) copyOf(ctx context.Context, tenant ident.TenantID, app string) (copied bool, end string, err error) {
	var mark copyMark
	err = l.State.Get(ctx, copyMarkID(tenant), &mark)
	return mark.counts() && (!mark.Finished || mark.Ends[app] != ""), mark.Ends[app], err
}
