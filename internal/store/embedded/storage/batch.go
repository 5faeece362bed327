package storage

import (
	"context"
	"encoding/json"
	"strings"

	"couchgate/internal/store/embedded/revtree"
)

// batch changes documents of one database within a transaction.
type batch struct {
	*tx
	db          *Database
	countDeltas countDeltas
}

// pendingDocument is a document being changed.
type pendingDocument struct {
	id   string
	tree *revtree.Tree
	// stored is the document as the batch found it, or nil.
	stored  *Document
	changed bool
}

// rowBytes is what a row of documents or local_documents adds to its database's Bytes. The id is in an index too.
// It is part of the stored format, since the migration to format 3 counts in the same way.
func rowBytes(id string, content int) int64 { return int64(100 + 2*len(id) + content) }

// writeBatch runs change on a batch and saves what it did.
func (e *Engine) writeBatch(ctx context.Context, db DB, change func(*batch) error) error {
	return e.writeDatabase(ctx, db, func(t *tx, d *Database) error {
		b, seq, bytes := &batch{tx: t, db: d}, d.Seq, d.Bytes
		if err := change(b); err != nil || (d.Seq == seq && d.Bytes == bytes) {
			return err
		}
		if d.Seq != seq {
			b.addEvent(d.Name, "updated")
		}
		return b.saveTotals()
	})
}

// editDocument reads a document, lets change work on it, and saves it if it changed.
// Histories can be long, so a batch holds only one at a time.
func (b *batch) editDocument(id string, change func(*pendingDocument) error) error {
	stored, err := b.Document(b.db.ID, id, WithTree)
	if err != nil {
		return err
	}
	d := &pendingDocument{id: id, stored: stored, tree: &revtree.Tree{}}
	if stored != nil {
		d.tree = stored.Tree
	}
	if err := change(d); err != nil || !d.changed {
		return err
	}
	return b.saveDocument(d)
}

func (b *batch) saveTotals() error {
	if max(b.db.Seq, b.db.lastBody) >= MaxSeq {
		return errCountersUsedUp
	}
	if err := b.countDeltas.save(b.c, b.db.ID); err != nil {
		return err
	}
	return b.c.exec(`UPDATE databases SET seq = ?, purge_seq = ?, design_seq = ?, last_body = ?, live = ?, deleted = ?, bytes = ? WHERE id = ?`,
		b.db.Seq, b.db.PurgeSeq, b.db.DesignSeq, b.db.lastBody, b.db.Live, b.db.Deleted, b.db.Bytes, int64(b.db.ID))
}

// saveDocument moves a document to the end of the changes feed, or removes it if it has been purged.
func (b *batch) saveDocument(d *pendingDocument) error {
	if err := b.dropBodies(d.tree.Stem(b.db.RevsLimit)); err != nil {
		return err
	}
	for limit := min(b.db.RevsLimit, d.tree.Len()) / 2; limit > 0 && d.tree.Size() > maxTreeSize; limit /= 2 {
		if err := b.dropBodies(d.tree.Stem(limit)); err != nil {
			return err
		}
	}
	change := idChange{id: d.id}
	count := func(key int64, deleted bool, delta int) {
		b.countDeltas.countKey(key, delta)
		change.total += delta
		if deleted {
			b.db.Deleted += int64(delta)
		} else {
			b.db.Live += int64(delta)
			change.live += delta
		}
	}
	if d.stored != nil {
		key := b.db.ID.key(d.stored.Seq)
		count(key, d.stored.Deleted, -1)
		b.db.Bytes -= rowBytes(d.id, d.stored.treeBytes)
		if err := b.c.exec(`DELETE FROM documents WHERE key = ?`, key); err != nil {
			return err
		}
	}
	if b.db.Seq++; strings.HasPrefix(d.id, DesignPrefix) {
		b.db.DesignSeq = b.db.Seq
	}
	if d.tree.Len() > 0 {
		key, winner := b.db.ID.key(b.db.Seq), d.tree.At(d.tree.Winner())
		count(key, winner.Deleted, 1)
		tree := d.tree.Encode()
		b.db.Bytes += rowBytes(d.id, len(tree))
		err := b.c.exec(`INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?, ?, ?)`,
			key, int64(b.db.ID), d.id, winner.String(), winner.Deleted, d.tree.Branched(), winner.Body, tree)
		if err != nil {
			return err
		}
	}
	if change.live != 0 || change.total != 0 {
		b.countDeltas.ids = append(b.countDeltas.ids, change)
	}
	return nil
}

// addBody stores a revision's content and returns the number to find it by.
func (b *batch) addBody(content Content) (int64, error) {
	var attachments any
	if len(content.Attachments) > 0 {
		for i := range content.Attachments {
			if err := b.retainBlob(&content.Attachments[i]); err != nil {
				return 0, err
			}
		}
		encoded, err := json.Marshal(content.Attachments)
		if err != nil {
			return 0, err
		}
		attachments = encoded
		b.db.Bytes += int64(len(encoded))
	}
	b.db.lastBody++
	b.db.Bytes += int64(len(content.JSON))
	return b.db.lastBody, b.c.exec(`INSERT INTO bodies VALUES (?, ?, ?)`, b.db.ID.key(b.db.lastBody), attachments, []byte(content.JSON))
}

func (b *batch) dropBodies(bodies []int64) error {
	for _, body := range bodies {
		content, err := b.Content(b.db.ID, body)
		if err != nil {
			return err
		}
		for i := range content.Attachments {
			if err := b.releaseBlob(&content.Attachments[i]); err != nil {
				return err
			}
		}
		described, err := b.c.number(`DELETE FROM bodies WHERE key = ? RETURNING length(attachments)`, b.db.ID.key(body))
		if err != nil {
			return err
		}
		b.db.Bytes -= int64(len(content.JSON)) + described
	}
	return nil
}
