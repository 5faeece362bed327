package storage

import (
	"context"
	"errors"
	"time"

	"couchgate/internal/store/embedded/revtree"
)

// Long work goes in steps of about this size, so that other writes get their turn.
const (
	stepRows  = 1000
	stepBytes = 8 << 20
	stepTime  = 4 * maxGroupTime
)

// compactWait is how long Compact works before it leaves the rest to the background cleanup.
const compactWait = 2 * time.Second

// Compact drops the content of every revision that is not a leaf, and gives the
// space back. It may return before that is done; the database is Compacting until then.
func (e *Engine) Compact(ctx context.Context, db DB) error {
	err := e.startCompaction(ctx, db)
	if err != nil {
		return err
	}
	defer e.wakeCleanup()
	ctx, cancel := context.WithTimeout(ctx, compactWait)
	defer cancel()
	if err = e.compact(ctx, db); err == nil {
		err = e.removeGarbage(ctx, true)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return nil
	}
	return err
}

func (e *Engine) startCompaction(ctx context.Context, db DB) error {
	return e.writeDatabase(ctx, db, func(t *tx, _ *Database) error {
		return t.c.exec(`UPDATE databases SET compact_to = seq WHERE id = ?`, int64(db))
	})
}

// compact works through the changes since the last compaction. Any process may pick it up at any step.
func (e *Engine) compact(ctx context.Context, db DB) (err error) {
	for more := true; more && err == nil; {
		err = e.writeBatch(ctx, db, func(b *batch) (err error) {
			more, err = b.compactSome()
			return err
		})
	}
	return err
}

func (b *batch) compactSome() (more bool, err error) {
	if !b.db.Compacting {
		return false, nil
	}
	var docs []*Document
	nodes, deadline := 0, time.Now().Add(stepTime)
	err = b.Changes(b.db.ID, b.db.compactedSeq, false, WithTree, func(doc *Document) (bool, error) {
		docs, nodes = append(docs, doc), nodes+doc.Tree.Len()
		more = nodes >= 2*stepRows
		return !more, nil
	})
	for i := 0; i < len(docs) && err == nil; i++ {
		if err = b.compactDocument(docs[i]); time.Now().After(deadline) {
			docs, more = docs[:i+1], true
		}
	}
	if err != nil {
		return false, err
	}
	reached := b.db.Seq
	if more {
		reached = docs[len(docs)-1].Seq
	}
	return more, b.c.exec(`UPDATE databases SET compacted_seq = ?, compacted_bytes = ? WHERE id = ?`, reached, b.db.Bytes, int64(b.db.ID))
}

func (b *batch) compactDocument(doc *Document) error {
	before := doc.Tree.Len()
	bodies := doc.Tree.Stem(b.db.RevsLimit)
	for i := range doc.Tree.Len() {
		if node := doc.Tree.At(i); !node.IsLeaf() && node.Body != 0 {
			bodies, node.Body = append(bodies, node.Body), 0
		}
	}
	if len(bodies) == 0 && doc.Tree.Len() == before {
		return nil
	}
	if err := b.dropBodies(bodies); err != nil {
		return err
	}
	tree := doc.Tree.Encode()
	b.db.Bytes += int64(len(tree) - doc.treeBytes)
	return b.c.exec(`UPDATE documents SET tree = ? WHERE key = ?`, tree, b.db.ID.key(doc.Seq))
}

// Purge removes leaves without trace, and returns those that it found.
func (e *Engine) Purge(ctx context.Context, db DB, asked map[string][]revtree.Rev) (map[string][]string, error) {
	defer e.wakeCleanup()
	purged := map[string][]string{}
	return purged, e.writeBatch(ctx, db, func(b *batch) error {
		for id, revs := range asked {
			err := b.editDocument(id, func(d *pendingDocument) (err error) {
				purged[id], err = b.purge(d, revs)
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (b *batch) purge(d *pendingDocument, revs []revtree.Rev) ([]string, error) {
	purged, leaves := []string{}, map[int]bool{}
	for _, rev := range revs {
		if i := d.tree.Find(rev); i != revtree.None && d.tree.At(i).IsLeaf() && !leaves[i] {
			purged, leaves[i] = append(purged, rev.String()), true
		}
	}
	if len(leaves) == 0 {
		return purged, nil
	}
	b.db.PurgeSeq++
	d.changed = true
	if err := b.dropBodies(d.tree.Purge(leaves)); err != nil {
		return nil, err
	}
	if d.tree.Len() == 0 {
		if err := forgetIDRange(b.c, b.db.ID, d.id); err != nil {
			return nil, err
		}
	}
	// A view learns of changes from the feed, where a purge leaves no trace. So it is built anew.
	if err := b.c.exec(`UPDATE indexes SET db = -id WHERE db = ? AND view_state IS NOT NULL`, int64(b.db.ID)); err != nil {
		return nil, err
	}
	return purged, b.c.exec(`DELETE FROM index_entries WHERE idx IN (SELECT id FROM indexes WHERE db = ?) AND id = ?`, int64(b.db.ID), d.id)
}
