package records

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"
	"unicode/utf8"

	"github.com/go-kivik/kivik/v4"
	"golang.org/x/sync/errgroup"
)

// longestID is above any id that is ever written, and fits a URL when escaped.
const longestID = 2000

// Meta is the bookkeeping that every record embeds.
type Meta struct {
	DocID     string   `json:"_id"`
	StoreRev  string   `json:"_rev,omitempty"`
	Conflicts []string `json:"_conflicts,omitempty"`
	// FirstWrite and LastWrite let a writer recognise its own work. A cluster can
	// answer 409 to a write that it kept, and one request can complete another's.
	FirstWrite string `json:"firstWrite,omitempty"`
	LastWrite  string `json:"lastWrite,omitempty"`
}

// Stored reports whether the record is in the store yet.
func (m *Meta) Stored() bool { return m.StoreRev != "" }

func (m *Meta) meta() *Meta { return m }

// Record is a pointer to a struct that embeds Meta.
type Record[T any] interface {
	*T
	meta() *Meta
}

// Freezer is a record that wants to know when it is cached, and so will not change again.
type Freezer interface{ Freeze() }

// Table is the records of one kind.
type Table[T any, P Record[T]] struct {
	db     *DB
	prefix string
	merge  func(winner, loser *T)
}

// NewTable returns the table whose document ids are kind, a colon and the key.
// When a cluster holds conflicting revisions, merge folds each loser into the
// winner. With a nil merge the winner stands as it is.
func NewTable[T any, P Record[T]](db *DB, kind string, merge func(winner, loser *T)) *Table[T, P] {
	return &Table[T, P]{db: db, prefix: kind + ":", merge: merge}
}

// DocID is the document id for a key.
func (t *Table[T, P]) DocID(key string) string { return t.prefix + key }

// Get returns a record, or nil if there is none, from the cache if it can.
// The record is shared: do not change it.
func (t *Table[T, P]) Get(ctx context.Context, key string) (*T, error) {
	if value, ok := t.db.cache.get(t.DocID(key)); ok {
		record, _ := value.(*T)
		return record, nil
	}
	return t.Fresh(ctx, key)
}

// GetAll is Get for each key. It reads several of those that are not cached at once.
func (t *Table[T, P]) GetAll(ctx context.Context, keys []string) ([]*T, error) {
	const atOnce = 8
	found := make([]*T, len(keys))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for i, key := range keys {
		if value, ok := t.db.cache.get(t.DocID(key)); ok {
			found[i], _ = value.(*T)
			continue
		}
		group.Go(func() (err error) {
			// Fresh would start a read that outlives a caller who has gone.
			if err = ctx.Err(); err != nil {
				return unavailable(err)
			}
			found[i], err = t.Fresh(ctx, key)
			return err
		})
	}
	return found, group.Wait()
}

// Fresh is Get past the cache.
func (t *Table[T, P]) Fresh(ctx context.Context, key string) (*T, error) {
	const catchUpTries, catchUpWait = 4, 50 * time.Millisecond
	id := t.DocID(key)
	value, err := t.db.reads.Fresh(ctx, id, func(ctx context.Context) (any, error) {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		began := t.db.clock.Add(1)
		for try := 1; ; try++ {
			record, size, err := t.load(ctx, id)
			if err != nil {
				return nil, err
			}
			if behind := t.keep(id, began, record, size); !behind || try == catchUpTries {
				return record, nil
			}
			if err := pause(ctx, catchUpWait); err != nil {
				return nil, err
			}
		}
	})
	record, _ := value.(*T)
	return record, unavailableIfEnded(ctx, err)
}

// keep caches a record, or its absence.
func (t *Table[T, P]) keep(id string, began uint64, record *T, size int) (behind bool) {
	if record == nil {
		return t.db.cache.put(id, began, 0, record, size)
	}
	if freezer, ok := any(record).(Freezer); ok {
		freezer.Freeze()
	}
	return t.db.cache.put(id, began, generation(P(record).meta().StoreRev), record, size)
}

// Load returns a copy of the stored record for the caller to change and Put, or nil if there is none.
func (t *Table[T, P]) Load(ctx context.Context, key string) (*T, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	record, _, err := t.load(ctx, t.DocID(key))
	return record, err
}

func (t *Table[T, P]) load(ctx context.Context, id string) (*T, int, error) {
	for {
		record, size, err := t.read(ctx, id, kivik.Param("conflicts", true))
		if err != nil || record == nil || len(P(record).meta().Conflicts) == 0 {
			return record, size, err
		}
		if err := t.resolve(ctx, record); !errors.Is(err, ErrStale) {
			return record, size, err
		}
	}
}

func (t *Table[T, P]) read(ctx context.Context, id string, option kivik.Option) (*T, int, error) {
	// The store would refuse such an id, and that would read as an outage.
	if len(id) > longestID || !utf8.ValidString(id) {
		return nil, 0, nil
	}
	var body json.RawMessage
	if err := t.db.store.Get(ctx, id, option).ScanDoc(&body); isMissingDocument(err) {
		return nil, 0, nil
	} else if err != nil {
		return nil, 0, unavailable(err)
	}
	record := new(T)
	if err := json.Unmarshal(body, record); err != nil {
		return nil, 0, fmt.Errorf("registry record %q is damaged: %w", id, err)
	}
	return record, len(body), nil
}

// resolve stores the merge of a record's conflicting revisions, and only then closes the losers.
func (t *Table[T, P]) resolve(ctx context.Context, winner *T) error {
	meta := P(winner).meta()
	losers := meta.Conflicts
	meta.Conflicts = nil
	for _, rev := range losers {
		loser, _, err := t.read(ctx, meta.DocID, kivik.Rev(rev))
		if err != nil {
			return err
		}
		if loser == nil {
			return ErrStale
		}
		if t.merge != nil {
			t.merge(winner, loser)
		}
	}
	if err := t.Put(ctx, winner); err != nil {
		return err
	}
	for _, rev := range losers {
		if _, err := t.db.store.Delete(ctx, meta.DocID, rev); err != nil && kivik.HTTPStatus(err) != http.StatusConflict {
			return unavailable(err)
		}
	}
	return nil
}
