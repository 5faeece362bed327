package events

import (
	"context"
	"strings"
	"time"

	"couchgate/internal/rules"
)

// Several writes to a document can give one event, whose changed must then cover them all. So it goes back to
// the revision that this recorder last logged, or else to one that is old enough to have been logged for certain.

const (
	// maxWriteTime is how long after its time in the history a write may reach the store.
	maxWriteTime = 2 * time.Minute
	// maxLoggedBytes bounds the memory of the revisions that were logged, and maxChangedBytes the names in one event.
	maxLoggedBytes  = 16 << 20
	maxChangedBytes = 4 << 10
)

// addAuthorships gives the events of documents under rules their By and Changed.
func (r *recorder) addAuthorships(ctx context.Context, c *cursor, app string, events []Event) error {
	var described []*Event
	var authorships []rules.Authorship
	for i, e := range events {
		if e.Type == DocumentChanged {
			logged, _ := r.logged.Get([2]string{c.ID, e.DocID})
			described = append(described, &events[i])
			authorships = append(authorships, rules.Authorship{ID: e.DocID, Rev: e.Rev, KnownRev: logged, KnownUntil: c.ReadAt - maxWriteTime.Milliseconds()})
		}
	}
	if err := r.Rules.FindAuthorships(ctx, rules.Database{Tenant: c.Tenant, App: app}, authorships); err != nil {
		return err
	}
	for i, d := range authorships {
		if described[i].By = d.By; len(strings.Join(d.Changed, `","`)) <= maxChangedBytes {
			described[i].Changed = d.Changed
		}
		if d.By != "" || d.Changed != nil {
			r.logged.Set([2]string{c.ID, d.ID}, d.Rev)
		}
	}
	return nil
}
