// Package refused keeps the edits that a user pushed and that were not applied, so that undoing them on the device loses nothing.
package refused

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// The bounds for one user and database. Past them only a notice of an edit is kept, and past MaxNotices the oldest of those goes.
const (
	KeptFor    = 30 * 24 * time.Hour
	MaxEdits   = 5000
	MaxBytes   = 32 << 20
	MaxNotices = 1000
)

// NoRoom ends the reason of an edit of which only a notice is kept.
const NoRoom = " (there is no room left under _refused, so the edit stays on the device only)"

const (
	// bytesPerRead is how much of a list is in memory at once, unless one edit is larger.
	bytesPerRead = 1 << 20
	// maxNotice bounds a notice, which has the id and the reason.
	maxNotice = 4 << 10
)

// Name is a document's id, and the revision that was pushed or that a plain write named.
type Name struct {
	ID  string `json:"id"`
	Rev string `json:"rev"`
}

// Edit is a refused revision.
type Edit struct {
	Name
	Reason string `json:"reason"`
	// At is written as JavaScript writes a time. Update sets it if it is empty.
	At string `json:"at"`
	// Doc is null in a notice.
	Doc json.RawMessage `json:"doc"`
	// History lets the edit be judged again.
	History leaves.History `json:"history,omitempty"`
	// Waiting marks a push that waits for another document, and Recovering one that was not undone because its database was recovering.
	Waiting    bool `json:"waiting,omitempty"`
	Recovering bool `json:"recovering,omitempty"`
}

// Log is one user's refused edits to one database.
//
// Each is a document of a database of its own. The edit is that document's attachment, since
// with its own attachments it may be larger than a document can be. The document's id holds the time, the size
// and digests of the name and the content, so a list of ids is enough to expire, count, find and recognise edits.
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

// Name is the log's name in the store.
func (l Log) Name() string { return l.db.Name }

const timeLayout = "2006-01-02T15:04:05.000Z"

// entry is a row of the list of ids. The size of a notice is 0.
type entry struct {
	id, rev string
	at      int64
	size    int
	digest  string
}

func (n Name) digest() string {
	return fmt.Sprintf("%.8x", sha256.Sum256([]byte(n.Rev+" "+n.ID)))
}

// digest begins with that of the name, and differs with anything else but the time.
func (e Edit) digest() string {
	return fmt.Sprintf("%s.%.8x", e.Name.digest(), sha256.Sum256(fmt.Appendf(nil, "%t %t %q %x", e.Waiting, e.Recovering, e.Reason, sha256.Sum256(e.Doc))))
}

func isAmong(names []Name) func(entry) bool {
	digests := map[string]bool{}
	for _, name := range names {
		digests[name.digest()] = true
	}
	return func(e entry) bool {
		ofName, _, _ := strings.Cut(e.digest, ".")
		return digests[ofName]
	}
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

// Update stores edits and then removes the earlier ones with some names. It reports which of the edits fit within the bounds.
// The caller must not run two at once for one log, or both could take the last of the room.
func (l Log) Update(ctx context.Context, add []Edit, remove []Name, now time.Time) (kept []bool, err error) {
	current, _, err := l.entries(ctx, now)
	if err != nil {
		return nil, err
	}
	added := map[string]bool{}
	for _, edit := range add {
		added[edit.digest()] = true
	}
	isRemoved := isAmong(remove)
	var removed, notices []entry
	bytes, count, has := 0, 0, map[string]bool{}
	for _, e := range current {
		switch {
		case isRemoved(e) && !added[e.digest]:
			removed = append(removed, e)
			continue
		case e.size == 0:
			notices = append(notices, e)
		default:
			bytes, count = bytes+e.size, count+1
		}
		has[e.digest] = true
	}
	var docs []storedEdit
	newNotices := 0
	for i, edit := range add {
		at, err := time.Parse(timeLayout, edit.At)
		if err != nil {
			at, edit.At = now, now.UTC().Format(timeLayout)
		}
		encoded, err := json.Marshal(edit)
		if err != nil {
			return nil, err
		}
		size := len(encoded)
		if kept = append(kept, has[edit.digest()] || count < MaxEdits && bytes+size <= MaxBytes); !kept[i] {
			edit = Edit{Name: edit.Name, Reason: edit.Reason + NoRoom, At: edit.At}
			encoded, _ = json.Marshal(edit) // It holds only text.
			size = 0
		}
		if has[edit.digest()] || size == 0 && (len(encoded) > maxNotice || newNotices == MaxNotices) {
			continue
		}
		if has[edit.digest()], bytes = true, bytes+size; size > 0 {
			count++
		} else {
			newNotices++
		}
		id := fmt.Sprintf("%016d-%d-%s", at.UnixMicro()+int64(i), size, edit.digest())
		docs = append(docs, storedEdit{id, map[string]attachment{attachmentName: {"application/octet-stream", encoded}}})
	}
	if err := l.write(ctx, docs, len(current) == 0); transfer.Status(err) == http.StatusRequestEntityTooLarge {
		return make([]bool, len(add)), nil // The store's limit on attachments is lower than ours.
	} else if err != nil {
		return nil, err
	}
	return kept, l.purge(ctx, append(removed, notices[:max(0, len(notices)+newNotices-MaxNotices)]...))
}

func (l Log) write(ctx context.Context, docs []storedEdit, mayBeMissing bool) error {
	if len(docs) == 0 {
		return nil
	}
	if mayBeMissing {
		if err := l.store.EnsureUserDatabase(ctx, l.description); err != nil {
			return err
		}
	}
	var results []transfer.Refusal
	err := l.db.Call(ctx, http.MethodPost, "/_bulk_docs", map[string]any{"docs": docs}, &results)
	if i := slices.IndexFunc(results, func(r transfer.Refusal) bool { return r.Code != "" && r.Code != "conflict" }); i >= 0 {
		err = &results[i]
	}
	return err
}

// purge leaves no tombstones, which a user could otherwise pile up by dismissing edits.
func (l Log) purge(ctx context.Context, entries []entry) error {
	revs := make([]transfer.Leaves, len(entries))
	for i, e := range entries {
		revs[i] = transfer.Leaves{ID: e.id, Revs: []string{e.rev}}
	}
	return l.db.Purge(ctx, revs)
}

// Each visits the edits, the oldest first.
func (l Log) Each(ctx context.Context, now time.Time, visit func(Edit) error) error {
	current, _, err := l.entries(ctx, now)
	if err != nil {
		return err
	}
	return l.read(ctx, current, visit)
}

// Find returns the edits with these names, the oldest first.
func (l Log) Find(ctx context.Context, names []Name, now time.Time) (found []Edit, err error) {
	current, _, err := l.entries(ctx, now)
	if err != nil {
		return nil, err
	}
	isWanted := isAmong(names)
	err = l.read(ctx, slices.DeleteFunc(current, func(e entry) bool { return !isWanted(e) }), func(edit Edit) error {
		found = append(found, edit)
		return nil
	})
	return found, err
}

func (l Log) read(ctx context.Context, entries []entry, visit func(Edit) error) (err error) {
	// Two instances may each have kept the same edit.
	visited := map[string]bool{}
	for len(entries) > 0 && err == nil {
		var ids []string
		for bytes := 0; len(entries) > 0 && bytes < bytesPerRead; entries = entries[1:] {
			if e := entries[0]; !visited[e.digest] {
				ids, bytes, visited[e.digest] = append(ids, e.id), bytes+e.size, true
			}
		}
		var reply struct{ Rows []struct{ Doc *storedEdit } }
		if len(ids) > 0 {
			err = l.db.Call(ctx, http.MethodPost, "/_all_docs?include_docs=true&attachments=true", map[string]any{"keys": ids}, &reply)
		}
		for _, row := range reply.Rows {
			var edit Edit
			// A row without a document was removed a moment ago.
			if err == nil && row.Doc != nil {
				if err = json.Unmarshal(row.Doc.Attachments[attachmentName].Data, &edit); err == nil {
					err = visit(edit)
				}
			}
		}
	}
	return err
}

// Expire deletes the edits that have been kept long enough.
func (l Log) Expire(ctx context.Context, now time.Time) error {
	_, expired, err := l.entries(ctx, now)
	if err != nil {
		return err
	}
	return l.purge(ctx, expired)
}
