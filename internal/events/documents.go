package events

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

const (
	// docsPerRequest bounds the memory of one request, since a document can have 8 MB.
	docsPerRequest = 10
	// replicaLag is how long a revision that the store cannot find may still be on its way to a replica.
	replicaLag = 10 * time.Second
)

// AddDocuments gives the first few entries their Doc. It returns those, and the entries that remain.
//
// Doc is always the event's own revision. If the store no longer has that, the entry is
// left out: a later revision has replaced it, or the database is gone, and an event for that follows.
func (l *Log) AddDocuments(ctx context.Context, entries []Entry) (done, remaining []Entry, err error) {
	first, count := entries[0].Event, 1
	if first.Type != DocumentChanged {
		return entries[:1], entries[1:], nil
	}
	for count < min(len(entries), docsPerRequest) {
		if e := entries[count].Event; e.Type != first.Type || e.Tenant != first.Tenant || e.Database != first.Database {
			break
		}
		count++
	}
	docs, err := l.revisions(ctx, entries[:count], "")
	if err != nil || docs == nil {
		return nil, entries[count:], err
	}
	for i, entry := range entries[:count] {
		if entry.Event.Doc = docs[i]; docs[i] != nil {
			done = append(done, entry)
		} else if time.Since(entry.At) < replicaLag {
			if later, err := l.revisions(ctx, entries[i:i+1], "?latest=true"); err != nil {
				return nil, nil, err
			} else if later != nil && (later[0] == nil || revOf(later[0]) == entry.Event.Rev) {
				return nil, nil, apierr.Unavailable("the store", errors.New("a replica lacks the revision of an event"))
			}
		}
	}
	return done, entries[count:], nil
}

func revOf(doc json.RawMessage) string {
	var fields struct {
		Rev string `json:"_rev"`
	}
	_ = json.Unmarshal(doc, &fields) // The store has just sent it as JSON.
	return fields.Rev
}

// revisions reads the documents of entries in one database. One that is missing is nil, and so is the list if the database is.
func (l *Log) revisions(ctx context.Context, entries []Entry, query string) ([]json.RawMessage, error) {
	wanted := make([]map[string]string, len(entries))
	for i, entry := range entries {
		wanted[i] = map[string]string{"id": entry.Event.DocID, "rev": entry.Event.Rev}
	}
	var reply struct {
		Results []struct {
			Docs []struct {
				OK    json.RawMessage
				Error struct{ Error string }
			}
		}
	}
	path := couch.Path(l.store.DatabaseName(entries[0].Event.Tenant, entries[0].Event.Database)) + "/_bulk_get" + query
	status, err := l.store.Call(ctx, http.MethodPost, path, map[string]any{"docs": wanted}, &reply, http.StatusNotFound)
	if err != nil || status == http.StatusNotFound {
		return nil, err
	}
	if len(reply.Results) != len(entries) {
		return nil, apierr.Unavailable("the store", errors.New("_bulk_get was cut short"))
	}
	docs := make([]json.RawMessage, len(entries))
	for i, result := range reply.Results {
		for _, doc := range result.Docs {
			if doc.OK != nil {
				docs[i] = doc.OK
			} else if doc.Error.Error != "not_found" {
				return nil, apierr.Unavailable("the store", errors.New("_bulk_get: "+doc.Error.Error))
			}
		}
	}
	return docs, nil
}
