package records

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/go-kivik/kivik/v4"
)

const (
	// listPage is how many records one call to the store returns.
	listPage = 1000
	// keysPage is smaller, since CouchDB opens each record that is asked for by key on its own.
	keysPage = 200
)

// Each visits the records whose keys begin with prefix, in the order of their keys.
// It reads past the cache, and of conflicting revisions sees only the winner.
func (t *Table[T, P]) Each(ctx context.Context, prefix string, visit func(*T) error) error {
	return t.EachFrom(ctx, prefix, prefix, visit)
}

// EachFrom is Each without the keys that come before first.
func (t *Table[T, P]) EachFrom(ctx context.Context, prefix, first string, visit func(*T) error) error {
	const lastCharacter = "\U0010FFFF"
	for from := t.DocID(first); ; {
		// One more than a page is read: it is where the next page starts.
		page, err := t.list(ctx, map[string]any{"startkey": from, "endkey": t.DocID(prefix) + lastCharacter, "limit": listPage + 1}, false)
		if err != nil {
			return err
		}
		more := len(page) > listPage
		if more {
			from, page = P(page[listPage]).meta().DocID, page[:listPage]
		}
		for _, record := range page {
			if err := visit(record); err != nil {
				return err
			}
		}
		if !more {
			return nil
		}
	}
}

// EachOf is Each for those of these document ids, which come from ChangedSince, that are the table's and not deleted.
func (t *Table[T, P]) EachOf(ctx context.Context, docIDs []string, visit func(*T) error) error {
	return t.eachOf(ctx, docIDs, false, visit)
}

// EachExisting is EachOf for ids that the store may never have had.
func (t *Table[T, P]) EachExisting(ctx context.Context, docIDs []string, visit func(*T) error) error {
	return t.eachOf(ctx, docIDs, true, visit)
}

func (t *Table[T, P]) eachOf(ctx context.Context, docIDs []string, mayBeUnknown bool, visit func(*T) error) error {
	own := slices.DeleteFunc(slices.Clone(docIDs), func(id string) bool { return !strings.HasPrefix(id, t.prefix) })
	for ids := range slices.Chunk(own, keysPage) {
		page, err := t.list(ctx, map[string]any{"keys": ids}, mayBeUnknown)
		if err != nil {
			return err
		}
		for _, record := range page {
			if err := visit(record); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *Table[T, P]) list(ctx context.Context, params map[string]any, mayBeUnknown bool) ([]*T, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	rows := t.db.store.AllDocs(ctx, kivik.IncludeDocs(), kivik.Params(params))
	defer func() { _ = rows.Close() }()
	var page []*T
	for rows.Next() {
		// The row for a key that the store does not know has no id.
		if id, err := rows.ID(); mayBeUnknown && err == nil && id == "" {
			continue
		}
		body, err := documentOf(rows)
		if err != nil {
			return nil, unavailable(err)
		}
		if body == nil {
			continue
		}
		record := new(T)
		if err := json.Unmarshal(body, record); err != nil {
			id, _ := rows.ID()
			return nil, fmt.Errorf("registry record %q is damaged: %w", id, err)
		}
		meta := P(record).meta()
		t.db.cache.dropOlder(meta.DocID, generation(meta.StoreRev))
		page = append(page, record)
	}
	if err := rows.Err(); err != nil {
		return nil, unavailable(err)
	}
	return page, nil
}

// documentOf returns a row's document, or nil if it is deleted. Any other
// row without one is a fault of the store, and must not read as "there is no such record".
func documentOf(row *kivik.ResultSet) (json.RawMessage, error) {
	var value struct{ Deleted bool }
	if err := row.ScanValue(&value); err != nil {
		return nil, err
	}
	if value.Deleted {
		return nil, nil
	}
	var body json.RawMessage
	if err := row.ScanDoc(&body); err != nil || string(body) != "null" {
		return body, err
	}
	// CouchDB reads the document after the row, so this one was deleted in between.
	return nil, nil
}

// ChangedSince returns the document ids of one page of changes, and the position after
// them. The position "now" is the end of the feed.
func (d *DB) ChangedSince(ctx context.Context, since string) (docIDs []string, next string, more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	next, more, err = d.readChanges(ctx, since, "normal", listPage, func(id string, _ int) { docIDs = append(docIDs, id) })
	return docIDs, next, more, err
}
