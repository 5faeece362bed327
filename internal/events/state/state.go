// Package state keeps what the event log and the webhooks must remember between restarts, in a
// database of their own. It also has the leases that let one instance at a time do their work.
package state

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/records"
	"couchgate/internal/store/couch"
)

const (
	databaseName = "events"
	// revsLimit is low because the documents are rewritten all the time, and never replicated by clients.
	revsLimit = 50
	// keysPage is how many documents one request reads or writes.
	keysPage = 200
	// lastCharacter sorts after every other in an id.
	lastCharacter = "\U0010FFFF"
)

// ErrConflict says that another instance has written the document since it was read.
var ErrConflict = errors.New("another instance has written the same state")

// ErrTooFewReplicas is for a cluster's 202. The write is stored somewhere, but another may win over it.
var ErrTooFewReplicas = apierr.Unavailable("the store", errors.New("fewer than a majority of the replicas took a write"))

// Meta is embedded in every stored document.
type Meta struct {
	ID      string `json:"_id"`
	Rev     string `json:"_rev,omitempty"`
	Deleted bool   `json:"_deleted,omitempty"`
}

func (m *Meta) meta() *Meta { return m }

// Document is a pointer to a struct that embeds Meta.
type Document interface{ meta() *Meta }

// DB is the state's database. Until Ensure has made it, it reads as empty.
type DB struct {
	store  *couch.Store
	locker *records.Locker
	// Name is the database's name in the store.
	Name string
}

// Open does not call the store.
func Open(store *couch.Store, log *slog.Logger) *DB {
	name := store.ServiceDatabaseName(databaseName)
	return &DB{store, records.NewLocker(store.Admin().DB(name), log), name}
}

// Ensure creates the database unless it exists.
func (d *DB) Ensure(ctx context.Context) error {
	if err := d.store.EnsureServiceDatabase(ctx, databaseName); err != nil {
		return err
	}
	// On a cluster this write waits for every replica, also for one that is down. So it is made only once.
	target, current := couch.Path(d.Name)+"/_revs_limit", 0
	if _, err := d.store.Call(ctx, http.MethodGet, target, nil, &current); err != nil || current == revsLimit {
		return err
	}
	_, err := d.store.Call(ctx, http.MethodPut, target, revsLimit, nil)
	return err
}

// Get fills doc from the stored document with that id. If there is none, it only sets the id.
func (d *DB) Get(ctx context.Context, id string, doc Document) error {
	_, err := d.store.Call(ctx, http.MethodGet, couch.Path(d.Name)+couch.DocumentPath(id), nil, doc, http.StatusNotFound)
	doc.meta().ID = id
	return err
}

type rows[T any] struct {
	Offset int
	Rows   []struct {
		Key string
		Doc *T
	}
}

// GetAll returns those of the documents that exist, by id.
func GetAll[T any](ctx context.Context, d *DB, ids []string) (map[string]*T, error) {
	found := make(map[string]*T, len(ids))
	for page := range slices.Chunk(ids, keysPage) {
		var reply rows[T]
		if _, err := d.store.Call(ctx, http.MethodPost, couch.Path(d.Name)+"/_all_docs?include_docs=true", map[string]any{"keys": page}, &reply); err != nil {
			return nil, err
		}
		for _, row := range reply.Rows {
			if row.Doc != nil {
				found[row.Key] = row.Doc
			}
		}
	}
	return found, nil
}

// List returns, in order, up to limit documents whose ids begin with prefix and sort after the id after.
func List[T any](ctx context.Context, d *DB, prefix, after string, limit int) ([]*T, error) {
	return list[T](ctx, d, prefix, url.Values{"start_key": {couch.Quote(max(prefix, after+" "))}, "limit": {strconv.Itoa(limit)}})
}

// Page returns up to limit of the documents whose ids begin with prefix, after skipping some, and counts them all.
func Page[T any](ctx context.Context, d *DB, prefix string, skip, limit int) (docs []*T, total int, err error) {
	// A listing's offset is the number of documents before its first key.
	var first, last rows[T]
	for key, reply := range map[string]*rows[T]{prefix: &first, prefix + lastCharacter: &last} {
		query := url.Values{"start_key": {couch.Quote(key)}, "limit": {"1"}}
		if _, err := d.store.Call(ctx, http.MethodGet, couch.Path(d.Name)+"/_all_docs?"+query.Encode(), nil, reply, http.StatusNotFound); err != nil {
			return nil, 0, err
		}
	}
	docs, err = list[T](ctx, d, prefix, url.Values{"start_key": {couch.Quote(prefix)}, "skip": {strconv.Itoa(skip)}, "limit": {strconv.Itoa(limit)}})
	return docs, max(last.Offset-first.Offset, 0), err
}

func list[T any](ctx context.Context, d *DB, prefix string, query url.Values) ([]*T, error) {
	query.Set("end_key", couch.Quote(prefix+lastCharacter))
	return couch.Documents[T](ctx, d.store, couch.Path(d.Name), query)
}

// Each visits the documents whose ids begin with prefix, in order. It holds one page of them at a time.
func Each[T any, P interface {
	*T
	Document
}](ctx context.Context, d *DB, prefix string, visit func(*T) error) error {
	for after := ""; ; {
		docs, err := List[T](ctx, d, prefix, after, keysPage)
		if err != nil || len(docs) == 0 {
			return err
		}
		for _, doc := range docs {
			after = P(doc).meta().ID
			if err := visit(doc); err != nil {
				return err
			}
		}
	}
}

// Swap is Save for a document that several instances write. Of those that race, all but one get ErrConflict, on a cluster too.
func (d *DB) Swap(ctx context.Context, doc Document) error {
	err := d.locker.WriteOver(ctx, doc.meta().ID, doc.meta().Rev, func(ctx context.Context) error { return d.Save(ctx, doc) })
	if errors.Is(err, records.ErrStale) {
		return ErrConflict
	}
	return err
}

// Save writes documents over the revisions that they were read at, and gives them their new ones.
// On a cluster two racing saves can both be stored, so it is for what only the holder of a lease writes.
func (d *DB) Save(ctx context.Context, docs ...Document) error {
	for page := range slices.Chunk(docs, keysPage) {
		var results []struct{ Rev, Error, Reason string }
		status, err := d.store.Call(ctx, http.MethodPost, couch.Path(d.Name)+"/_bulk_docs", map[string]any{"docs": page}, &results)
		if err != nil {
			return err
		}
		if len(results) != len(page) {
			return apierr.Unavailable("the store", fmt.Errorf("%d results for %d documents", len(results), len(page)))
		}
		for i, result := range results {
			switch result.Error {
			case "":
				page[i].meta().Rev = result.Rev
			case "conflict":
				return ErrConflict
			default:
				return apierr.Unavailable("the store", fmt.Errorf("writing %s: %s: %s", page[i].meta().ID, result.Error, result.Reason))
			}
		}
		if status == http.StatusAccepted {
			return ErrTooFewReplicas
		}
	}
	return nil
}

// DeleteAll deletes the documents whose ids begin with prefix.
func (d *DB) DeleteAll(ctx context.Context, prefix string) error {
	for after := ""; ; {
		found, err := List[Meta](ctx, d, prefix, after, keysPage)
		if err != nil || len(found) == 0 {
			return err
		}
		tombstones := make([]Document, len(found))
		for i, doc := range found {
			tombstones[i], after = Tombstone(doc), doc.ID
		}
		if err := d.Save(ctx, tombstones...); err != nil {
			return err
		}
	}
}

// Digest stands for any text in an id. All have one length, so that none is the beginning of another.
func Digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:12])
}

// Tombstone returns what Save takes to delete a document.
func Tombstone(doc Document) Document {
	return &Meta{ID: doc.meta().ID, Rev: doc.meta().Rev, Deleted: true}
}
