// Package refused keeps the edits that a user pushed and the rules refused, so that undoing them on the device loses nothing.
package refused

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// The bounds for one user and database.
const (
	KeptFor  = 30 * 24 * time.Hour
	MaxEdits = 5000
	MaxBytes = 32 << 20
)

// bytesPerRead is how much of a list is in memory at once, unless one edit is larger.
const bytesPerRead = 1 << 20

// Edit is a refused revision.
type Edit struct {
	ID     string `json:"id"`
	Rev    string `json:"rev"`
	Reason string `json:"reason"`
	// At is set by Keep, and written as JavaScript writes a time.
	At  string          `json:"at"`
	Doc json.RawMessage `json:"doc"`
}

// Log is one user's refused edits to one database.
//
// Each is a document of a database of its own. The edit is that document's attachment, since
// with its own attachments it may be larger than a document can be. The document's id holds the
// time, the size and a digest, so a list of ids is enough to expire, count and recognise edits.
type Log struct {
	store       *couch.Store
	description couch.UserDatabase
	db          transfer.Database
}

// Of returns a user's log. Its database is made when the first edit is kept.
func Of(store *couch.Store, description couch.UserDatabase) Log {
	description.Kind = couch.Refused
	return Log{store, description, transfer.Database{Transport: store.Transport(couch.AsAdmin), Name: store.UserDatabaseName(description)}}
}

const idLayout = "%016d-%d-%s"

// entry is a row of the list of ids.
type entry struct {
	id, rev string
	at      int64
	size    int
	digest  string
}

type storedEdit struct {
	ID          string                `json:"_id"`
	Attachments map[string]attachment `json:"_attachments"`
}

type attachment struct {
	ContentType string `json:"content_type"`
	Data        []byte `json:"data"`
}

const attachmentName = "edit"

// entries lists the edits, the oldest first, and splits off those that have expired.
func (l Log) entries(ctx context.Context, now time.Time) (current, expired []entry, err error) {
	var reply struct {
		Rows []struct {
			ID    string
			Value struct{ Rev string }
		}
	}
	if err := l.db.Call(ctx, http.MethodGet, "/_all_docs", nil, &reply); err != nil && transfer.Status(err) != http.StatusNotFound {
		return nil, nil, err
	}
	for _, row := range reply.Rows {
		e := entry{id: row.ID, rev: row.Value.Rev}
		if _, err := fmt.Sscanf(row.ID, "%d-%d-%s", &e.at, &e.size, &e.digest); err != nil {
			continue // An administrator's own document.
		}
		if now.Sub(time.UnixMicro(e.at)) > KeptFor {
			expired = append(expired, e)
		} else {
			current = append(current, e)
		}
	}
	return current, expired, nil
}

// Keep stores the edits that fit within the bounds, and reports for each whether it is now kept.
// The caller must not run two at once for one log, or both could take the last of the room.
func (l Log) Keep(ctx context.Context, edits []Edit, now time.Time) (kept []bool, err error) {
	current, _, err := l.entries(ctx, now)
	if err != nil {
		return nil, err
	}
	bytes, digests := 0, map[string]bool{}
	for _, e := range current {
		bytes, digests[e.digest] = bytes+e.size, true
	}
	var docs []storedEdit
	for i, edit := range edits {
		digest := fmt.Sprintf("%.16x", sha256.Sum256(edit.Doc))
		edit.At = now.UTC().Format("2006-01-02T15:04:05.000Z")
		encoded, err := json.Marshal(edit)
		if err != nil {
			return nil, err
		}
		if !digests[digest] && len(digests) < MaxEdits && bytes+len(encoded) <= MaxBytes {
			bytes, digests[digest] = bytes+len(encoded), true
			id := fmt.Sprintf(idLayout, now.UnixMicro()+int64(i), len(encoded), digest)
			docs = append(docs, storedEdit{id, map[string]attachment{attachmentName: {"application/octet-stream", encoded}}})
		}
		kept = append(kept, digests[digest])
	}
	if len(docs) == 0 {
		return kept, nil
	}
	if len(current) == 0 {
		if err := l.store.EnsureUserDatabase(ctx, l.description); err != nil {
			return nil, err
		}
	}
	var results []transfer.Refusal
	err = l.db.Call(ctx, http.MethodPost, "/_bulk_docs", map[string]any{"docs": docs}, &results)
	if transfer.Status(err) == http.StatusRequestEntityTooLarge {
		return make([]bool, len(edits)), nil // The store's limit on attachments is lower than ours.
	}
	if i := slices.IndexFunc(results, func(r transfer.Refusal) bool { return r.Code != "" && r.Code != "conflict" }); i >= 0 {
		err = &results[i]
	}
	return kept, err
}

// Each visits the edits as JSON, the oldest first.
func (l Log) Each(ctx context.Context, now time.Time, visit func(edit []byte) error) error {
	current, _, err := l.entries(ctx, now)
	// Two instances may each have kept the same edit.
	visited := map[string]bool{}
	for len(current) > 0 && err == nil {
		var ids []string
		for bytes := 0; len(current) > 0 && bytes < bytesPerRead; current = current[1:] {
			if e := current[0]; !visited[e.digest] {
				ids, bytes, visited[e.digest] = append(ids, e.id), bytes+e.size, true
			}
		}
		if len(ids) > 0 {
			err = l.read(ctx, ids, visit)
		}
	}
	return err
}

func (l Log) read(ctx context.Context, ids []string, visit func(edit []byte) error) error {
	var reply struct{ Rows []struct{ Doc *storedEdit } }
	if err := l.db.Call(ctx, http.MethodPost, "/_all_docs?include_docs=true&attachments=true", map[string]any{"keys": ids}, &reply); err != nil {
		return err
	}
	for _, row := range reply.Rows {
		if row.Doc == nil {
			continue // It expired a moment ago.
		}
		if err := visit(row.Doc.Attachments[attachmentName].Data); err != nil {
			return err
		}
	}
	return nil
}

// Expire deletes the edits that have been kept long enough.
func (l Log) Expire(ctx context.Context, now time.Time) error {
	_, expired, err := l.entries(ctx, now)
	if err != nil || len(expired) == 0 {
		return err
	}
	docs := make([]map[string]any, len(expired))
	for i, e := range expired {
		docs[i] = map[string]any{"_id": e.id, "_rev": e.rev, "_deleted": true}
	}
	return l.db.Call(ctx, http.MethodPost, "/_bulk_docs", map[string]any{"docs": docs}, nil)
}
