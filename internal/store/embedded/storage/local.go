package storage

import (
	"strconv"

	"couchgate/internal/protocol/apierr"
)

// ErrRevFormat refuses a revision that cannot be read, in CouchDB's words.
var ErrRevFormat = apierr.BadRequest("Invalid rev format")

// LocalPrefix starts the id of a document that has no history and never replicates.
const LocalPrefix = "_local/"

func scanLocal(r row) *Document {
	return &Document{ID: r.text(0), Rev: "0-" + strconv.FormatInt(r.int(1), 10), Content: Content{JSON: r.bytes(2)}}
}

// LocalDocument returns a local document with its content, or nil.
func (s Snapshot) LocalDocument(db DB, id string) (*Document, error) {
	r, err := s.c.one(`SELECT id, rev, json FROM local_documents WHERE db = ? AND id = ?`, int64(db), id)
	if r == nil {
		return nil, err
	}
	return scanLocal(r), nil
}

// LocalDocuments visits the local documents in a range.
func (s Snapshot) LocalDocuments(db DB, ids Range, visit Visit) error {
	query := `SELECT id, rev, json FROM local_documents WHERE db = ? AND id >= ? AND id < ? ORDER BY id` + ids.order()
	return s.c.each(query, []any{int64(db), ids.From, ids.To}, func(r row) error { return stopUnless(visit(scanLocal(r))) })
}

// putLocal counts on from the revision given without checking it, as CouchDB does.
func (b *batch) putLocal(edit *Edit) (Result, error) {
	var rev int64
	if len(edit.Path) > 0 && !edit.Deleted {
		previous, err := strconv.ParseUint(edit.Path[0].Hash, 10, 62)
		if err != nil {
			return Result{Err: ErrRevFormat}, nil // The document is refused; the batch goes on.
		}
		rev = int64(previous)
	}
	stored, err := b.c.one(`SELECT length(json) FROM local_documents WHERE db = ? AND id = ?`, int64(b.db.ID), edit.ID)
	if err != nil {
		return Result{}, err
	} else if stored != nil {
		b.db.Bytes -= rowBytes(edit.ID, int(stored.int(0)))
	}
	if edit.Deleted {
		return Result{Rev: "0-0"}, b.c.exec(`DELETE FROM local_documents WHERE db = ? AND id = ?`, int64(b.db.ID), edit.ID)
	}
	rev++
	b.db.Bytes += rowBytes(edit.ID, len(edit.JSON))
	err = b.c.exec(`INSERT INTO local_documents VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET rev = excluded.rev, json = excluded.json`,
		int64(b.db.ID), edit.ID, rev, []byte(edit.JSON))
	return Result{Rev: "0-" + strconv.FormatInt(rev, 10)}, err
}
