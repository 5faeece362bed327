// Package history keeps the versions of one database's documents that writes have replaced, and the files that they removed.
//
// They are in a database beside the source. A record's id and revision follow from what it holds, so keeping one twice does no harm.
package history

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/rules/index"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	firstRev = "1-00000000000000000000000000000000"
	// maxInline is the largest version that is a field of its record. With the record's own fields a larger one might pass the store's limit.
	maxInline = 1 << 20
	// contentName is the name of a record's one attachment: a file, or a large version.
	contentName = "content"
)

// Version is a revision of a document.
type Version struct {
	ID  string `json:"id"`
	Rev string `json:"rev"`
	index.Author
	Deleted bool `json:"deleted,omitempty"`
	// Pushed marks a revision that a device pushed, and that was merged into another. It is kept only as the base of that device's next edit.
	Pushed bool `json:"pushed,omitempty"`
	// Replaced is when it was kept, in milliseconds since 1970.
	Replaced int64 `json:"replaced"`
	// Doc is the content as edits.Document gives it. Once that is erased, Digests tells merging what it
	// was, and ValuesDigest is a keyed digest of the fields that the read rule names.
	Doc          json.RawMessage `json:"doc,omitempty"`
	Digests      string          `json:"digests,omitempty"`
	ValuesDigest string          `json:"values_digest,omitempty"`
}

type record struct {
	RecordID  string `json:"_id"`
	RecordRev string `json:"_rev,omitempty"`
	Version
	Attachments map[string]attachment `json:"_attachments,omitempty"`
}

type attachment struct {
	ContentType string `json:"content_type,omitempty"`
	Data        []byte `json:"data,omitempty"`
	Stub        bool   `json:"stub,omitempty"`
}

func inline(content []byte) map[string]attachment {
	return map[string]attachment{contentName: {ContentType: "application/octet-stream", Data: content}}
}

// Store is the history of one database. Its own database is made when the first version is kept.
type Store struct {
	store       *couch.Store
	description couch.UserDatabase
	db          transfer.Database
}

// Of returns the history that a description names. transport must sign in as the admin.
func Of(store *couch.Store, description couch.UserDatabase, transport http.RoundTripper) Store {
	return Store{store, description, transfer.Database{Transport: transport, Name: store.UserDatabaseName(description)}}
}

// prefixOf begins the ids of a document's records. Those of its versions follow in the order of their generations.
// Documents keep about the order that they have in the source, because CouchDB writes neighbours far faster than scattered ids.
func prefixOf(id string) string {
	start := strings.Map(func(r rune) rune { return min(max(r, '#'), '~') }, id[:min(len(id), 32)])
	return fmt.Sprintf("d%s!%.12x-", start, sha256.Sum256([]byte(id)))
}

func versionID(id, rev string) string {
	generation, _ := leaves.Split(rev)
	return fmt.Sprintf("%sv%016d-%.8x", prefixOf(id), generation, sha256.Sum256([]byte(rev)))
}

// write runs a write again once it has made the database.
func (s Store) write(ctx context.Context, write func() error) error {
	err := write()
	if transfer.IsMissing(err) {
		if err = s.store.EnsureUserDatabase(ctx, s.description); err == nil {
			err = write()
		}
	}
	return err
}

// Keep stores versions.
func (s Store) Keep(ctx context.Context, versions []Version) error {
	if len(versions) == 0 {
		return nil
	}
	records := make([]record, len(versions))
	for i, v := range versions {
		if records[i] = (record{RecordID: versionID(v.ID, v.Rev), RecordRev: firstRev, Version: v}); len(v.Doc) > maxInline {
			records[i].Doc, records[i].Attachments = nil, inline(v.Doc)
		}
	}
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(map[string]any{"new_edits": false, "docs": records}); err != nil {
		return err
	}
	return s.write(ctx, func() error {
		var refusals []transfer.Refusal
		if err := s.db.Call(ctx, http.MethodPost, "/_bulk_docs", json.RawMessage(body.Bytes()), &refusals); err != nil || len(refusals) == 0 {
			return err
		}
		return &refusals[0]
	})
}

// Find returns those of a document's revisions that are kept, by id and revision. After transfer.ErrTooLong, fewer must be asked for.
func (s Store) Find(ctx context.Context, wanted [][2]string) (map[[2]string]Version, error) {
	found := map[[2]string]Version{}
	if len(wanted) == 0 {
		return found, nil
	}
	keys := make([]string, len(wanted))
	for i, name := range wanted {
		keys[i] = versionID(name[0], name[1])
	}
	records, err := s.list(ctx, "&attachments=true", map[string]any{"keys": keys}, len(keys))
	for _, r := range records {
		found[[2]string{r.ID, r.Rev}] = r.Version
	}
	return found, err
}

// list reads the records that a request to _all_docs names.
func (s Store) list(ctx context.Context, query string, body any, count int) (records []*record, err error) {
	text, err := s.db.Fetch(ctx, http.MethodPost, "/_all_docs?include_docs=true"+query, body, leaves.ReplyLimit(count))
	if transfer.IsMissing(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var reply struct{ Rows []struct{ Doc *record } }
	err = json.Unmarshal([]byte(text), &reply)
	for _, row := range reply.Rows {
		if r := row.Doc; r != nil {
			if large, found := r.Attachments[contentName]; found {
				r.Doc = large.Data
			}
			records = append(records, r)
		}
	}
	return slices.Clip(records), err
}

// readLarge fills in the Doc of a version that was listed without its attachment.
func (s Store) readLarge(ctx context.Context, r *record) error {
	if !r.Attachments[contentName].Stub {
		return nil
	}
	content, err := s.db.OpenAttachment(ctx, r.RecordID, "", contentName)
	if transfer.IsMissing(err) {
		return nil // It has just been erased.
	} else if err != nil {
		return err
	}
	defer content.Close()
	r.Doc, err = io.ReadAll(content)
	return err
}
