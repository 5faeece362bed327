package records

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/go-kivik/kivik/v4"
)

// purgeRepeatDelay is how long a record that was on its way between replicas during its purge is given to arrive.
const purgeRepeatDelay = time.Second

// Purge deletes records whose ids must go too, except those that have changed since they were read. It leaves no
// tombstone, so other instances do not notice it: use it only in a table that is never read from the cache.
func (t *Table[T, P]) Purge(ctx context.Context, records []*T) error {
	purged := map[string][]string{}
	for _, record := range records {
		meta := P(record).meta()
		switch revs, err := t.db.purgeIfUnchanged(ctx, meta); {
		case err == nil:
			purged[meta.DocID] = revs
		case !errors.Is(err, ErrStale):
			return err
		}
	}
	replicas, err := t.db.replicaCount(ctx)
	if err != nil || replicas == 1 || len(purged) == 0 {
		return err
	}
	// A replica that has not purged a record yet can send it to one that has, and CouchDB then copies it back to all.
	// So we purge again. That needs no lock, since it names the same revisions and leaves any newer one alone.
	if err := pause(ctx, purgeRepeatDelay); err != nil {
		return err
	}
	for id, revs := range purged {
		if err := t.db.purgeRevisions(ctx, id, revs); err != nil {
			return err
		}
	}
	return nil
}

// purgeIfUnchanged purges every leaf revision of a record and returns them, or fails with ErrStale.
func (d *DB) purgeIfUnchanged(ctx context.Context, meta *Meta) (revs []string, err error) {
	err = d.compareAndSwap(ctx, meta, func(ctx context.Context) error {
		var leaves struct {
			Meta
			Closed []string `json:"_deleted_conflicts"`
		}
		err := d.store.Get(ctx, meta.DocID, kivik.Param("conflicts", true), kivik.Param("deleted_conflicts", true)).ScanDoc(&leaves)
		if err != nil && !isMissingDocument(err) {
			return unavailable(err)
		}
		if leaves.StoreRev != meta.StoreRev {
			return ErrStale
		}
		revs = slices.Concat([]string{meta.StoreRev}, leaves.Conflicts, leaves.Closed)
		return d.purgeRevisions(ctx, meta.DocID, revs)
	})
	return revs, err
}

func (d *DB) purgeRevisions(ctx context.Context, id string, revs []string) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if _, err := d.store.Purge(ctx, map[string][]string{id: revs}); err != nil {
		return writeError(err)
	}
	return nil
}
