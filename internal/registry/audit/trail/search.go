package trail

import (
	"context"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"couchgate/internal/store/couch"
)

const (
	// maxScanned bounds the work of one search. Its caller goes on from the position that it returns.
	maxScanned = 10_000
	scanPage   = 500
)

// Query picks entries, the newest first.
type Query struct {
	// Text is any part of the action, the actor or a detail, in any case, or a document's whole id.
	Text string
	// IDs also picks each entry whose actor or detail is one of these.
	IDs map[string]bool
	// Before is a position that Search has returned, or "" for the newest.
	Before string
	Limit  int
}

func (q Query) matches(e Entry) bool {
	part := strings.ToLower(q.Text)
	contains := func(text string) bool { return q.IDs[text] || strings.Contains(strings.ToLower(text), part) }
	if contains(e.Action) || contains(e.Actor) || e.Details["document"] == digestOf(q.Text) {
		return true
	}
	for _, value := range e.Details {
		if contains(value) {
			return true
		}
	}
	return false
}

// Search returns matching entries, and the position at which to go on, or "" at the trail's end.
func (t *Trail) Search(ctx context.Context, q Query) (found []Entry, next string, err error) {
	// A store that is full must still show what it has. Run reports the failure.
	_ = t.flush(ctx)
	days, err := t.storedDays(ctx)
	if err != nil {
		return nil, "", err
	}
	oldest, scanned := time.Now().UTC().AddDate(0, 0, -t.Days()), 0
	for _, date := range slices.Backward(days) {
		for next = q.Before; next == "" || date.Format(dayLayout) < next; {
			entries, err := t.readBefore(ctx, date, next)
			if err != nil {
				return nil, "", err
			}
			if len(entries) == 0 {
				break
			}
			for _, e := range entries {
				switch scanned++; {
				case e.Format != format:
					// A newer couchgate has written it, or an administrator by hand.
				case e.At.Before(oldest):
					return found, "", nil
				case len(found) == q.Limit || scanned > maxScanned:
					return found, e.ID + "!", nil // This sorts just after the entry, so the next search begins with it.
				case q.matches(*e):
					found = append(found, *e)
				}
				next = e.ID
			}
		}
	}
	return found, "", nil
}

// readBefore reads a page of one day's entries whose ids sort before a position, the newest first.
func (t *Trail) readBefore(ctx context.Context, date time.Time, before string) ([]*Entry, error) {
	query := url.Values{"descending": {"true"}, "limit": {strconv.Itoa(scanPage)}}
	if before != "" {
		query.Set("start_key", strconv.Quote(before))
	}
	entries, err := couch.Documents[Entry](ctx, t.store, t.pathOf(date.Format(dayLayout)), query)
	return slices.DeleteFunc(entries, func(e *Entry) bool { return e.ID == before }), err
}
