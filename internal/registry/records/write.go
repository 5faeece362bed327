package records

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/go-kivik/kivik/v4"
)

var (
	// ErrStale says that another writer came first. From an Update's change, it starts the Update again.
	ErrStale = errors.New("the record changed meanwhile")
	// ErrUnchanged, from an Update's change, ends the Update well without a write.
	ErrUnchanged = errors.New("the record needs no change")
)

const updateAttempts = 40

// Update applies change to the stored record, or to a blank one if there is
// none, and reports whether it wrote. change runs again whenever another writer
// came first, and must not call Update. The record returned is the caller's own.
func (t *Table[T, P]) Update(ctx context.Context, key string, change func(*T) error) (record *T, wrote bool, err error) {
	if _, err := t.db.writers.Acquire(ctx, t.DocID(key)); err != nil {
		return nil, false, unavailable(err)
	}
	defer t.db.writers.Release(t.DocID(key))

	write := NewID()
	for attempt := 1; attempt <= updateAttempts; attempt++ {
		if record, err = t.Load(ctx, key); err != nil {
			return nil, false, err
		}
		if record == nil {
			record = new(T)
			*P(record).meta() = Meta{DocID: t.DocID(key), FirstWrite: write}
		}
		meta := P(record).meta()
		if meta.Stored() && (meta.LastWrite == write || meta.FirstWrite == write) {
			t.db.changed(meta.DocID, generation(meta.StoreRev))
			return record, true, nil
		}
		meta.LastWrite = write
		if err = change(record); err == nil {
			err = t.Put(ctx, record)
		}
		switch {
		case err == nil:
			return record, true, nil
		case errors.Is(err, ErrUnchanged):
			// Another instance may have done the work so recently that the cache does not show it.
			t.db.cache.dropOlder(meta.DocID, generation(meta.StoreRev))
			return record, false, nil
		case !errors.Is(err, ErrStale):
			return nil, false, err
		}
		if err := pause(ctx, rand.N(time.Duration(attempt)*5*time.Millisecond)); err != nil {
			return nil, false, err
		}
	}
	return nil, false, unavailable(errors.New("too many writers of one registry record"))
}

// Put writes a record over the revision that it was loaded at, or fails with ErrStale.
func (t *Table[T, P]) Put(ctx context.Context, record *T) error {
	meta := P(record).meta()
	body, err := json.Marshal(record)
	if err != nil {
		return err
	}
	return t.db.compareAndSwap(ctx, meta, func(ctx context.Context) error {
		rev, err := t.db.store.Put(ctx, meta.DocID, json.RawMessage(body))
		// A write that failed may have landed all the same.
		t.db.changed(meta.DocID, generation(rev))
		if err != nil {
			return writeError(err)
		}
		meta.StoreRev = rev
		return nil
	})
}

// Delete removes a record at the revision that it was read at, or fails with ErrStale.
func (t *Table[T, P]) Delete(ctx context.Context, record *T) error {
	meta := P(record).meta()
	return t.db.compareAndSwap(ctx, meta, func(ctx context.Context) error {
		_, err := t.db.store.Delete(ctx, meta.DocID, meta.StoreRev)
		t.db.changed(meta.DocID, 0)
		if err != nil {
			return writeError(err)
		}
		return nil
	})
}

// Remove deletes the record under key at whatever revision it has, and reports whether there was one.
func (t *Table[T, P]) Remove(ctx context.Context, key string) (found bool, err error) {
	for {
		record, err := t.Load(ctx, key)
		if record == nil {
			return false, err
		}
		if err := t.Delete(ctx, record); !errors.Is(err, ErrStale) {
			return true, err
		}
	}
}

// compareAndSwap runs a write of one record so that, of all writes over one revision, only one succeeds.
func (d *DB) compareAndSwap(ctx context.Context, meta *Meta, write func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if strings.HasPrefix(meta.DocID, "_local/") {
		return write(ctx) // Of these, the last write wins.
	}
	err := d.WriteOver(ctx, meta.DocID, meta.StoreRev, write)
	if stale, ok := errors.AsType[staleError](err); ok {
		d.changed(meta.DocID, generation(stale.current))
	}
	return err
}

// CreateAll stores many new records in one call, and returns the keys that were already taken.
func (t *Table[T, P]) CreateAll(ctx context.Context, byKey map[string]*T) (taken []string, err error) {
	if len(byKey) == 0 {
		return nil, nil
	}
	err = t.db.exclusively(ctx, everyRecord, func(ctx context.Context, clustered bool) error {
		free := maps.Clone(byKey)
		if clustered {
			// As in compareAndSwap, a replica that is behind would accept a key that is taken.
			var ids []string
			for key := range byKey {
				ids = append(ids, t.DocID(key))
			}
			if err := t.EachExisting(ctx, ids, func(record *T) error {
				key := strings.TrimPrefix(P(record).meta().DocID, t.prefix)
				delete(free, key)
				taken = append(taken, key)
				return nil
			}); err != nil || len(free) == 0 {
				return err
			}
		}
		refused, err := t.bulkCreate(ctx, free)
		taken = append(taken, refused...)
		return err
	})
	return taken, err
}

func (t *Table[T, P]) bulkCreate(ctx context.Context, byKey map[string]*T) (taken []string, err error) {
	docs := make([]any, 0, len(byKey))
	for key, record := range byKey {
		*P(record).meta() = Meta{DocID: t.DocID(key)}
		docs = append(docs, record)
	}
	results, err := t.db.store.BulkDocs(ctx, docs)
	if err != nil {
		return nil, writeError(err)
	}
	for _, result := range results {
		t.db.changed(result.ID, generation(result.Rev))
		if kivik.HTTPStatus(result.Error) == http.StatusConflict {
			taken = append(taken, strings.TrimPrefix(result.ID, t.prefix))
		} else if result.Error != nil {
			return nil, writeError(result.Error)
		}
	}
	return taken, nil
}
