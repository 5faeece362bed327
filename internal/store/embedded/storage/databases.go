package storage

import (
	"context"
	"net/http"
	"time"

	"couchgate/internal/protocol/apierr"
)

// A key holds a database's id above a counter of this many bits, which leaves
// room for 134 million databases of 68 billion changes each.
const (
	counterBits = 36
	// MaxSeq is beyond every sequence.
	MaxSeq = 1<<counterBits - 1
	maxDB  = 1<<(63-counterBits) - 1
)

// The errors about databases, in CouchDB's words.
var (
	ErrNoDatabase     = apierr.NotFound("Database does not exist.")
	errDatabaseExists = apierr.New(http.StatusPreconditionFailed, "file_exists", "The database could not be created, the file already exists.")
	errCountersUsedUp = apierr.New(http.StatusInsufficientStorage, "insufficient_storage", "the embedded store has used up its sequence numbers; move to CouchDB")
)

// DB identifies a database. A database made later under the same name has another.
type DB int64

func (db DB) key(counter int64) int64 { return int64(db)<<counterBits | counter }

// Database describes a database at one moment.
type Database struct {
	ID   DB
	Name string
	// Epoch names the history that sequences count in.
	Epoch         string
	Created       int64
	Seq, PurgeSeq int64
	// DesignSeq changes whenever a design document does. While it is 0, none has a validation function.
	DesignSeq     int64
	Live, Deleted int64
	// Bytes is the size of all that it holds, with old revisions and local documents, but without indexes.
	Bytes     int64
	RevsLimit int
	Security  []byte
	// Compacting says that a compaction has been asked for and has not finished.
	Compacting bool

	lastBody, compactedSeq int64
}

const selectDatabase = `SELECT id, name, epoch, created, seq, purge_seq, live, deleted, bytes, revs_limit, security, last_body, compacted_seq, compact_to > compacted_seq, design_seq FROM databases `

func scanDatabase(r row, err error) (*Database, error) {
	if err != nil {
		return nil, err
	}
	if r == nil {
		return nil, ErrNoDatabase
	}
	return &Database{
		ID: DB(r.int(0)), Name: r.text(1), Epoch: r.text(2), Created: r.int(3), Seq: r.int(4), PurgeSeq: r.int(5),
		Live: r.int(6), Deleted: r.int(7), Bytes: r.int(8), RevsLimit: int(r.int(9)), Security: r.bytes(10),
		lastBody: r.int(11), compactedSeq: r.int(12), Compacting: r.bool(13), DesignSeq: r.int(14),
	}, nil
}

// DatabaseNamed returns a database, or ErrNoDatabase.
func (s Snapshot) DatabaseNamed(name string) (*Database, error) {
	return scanDatabase(s.c.one(selectDatabase+`WHERE name = ?`, name))
}

// Database returns a database, or ErrNoDatabase if it has been deleted.
func (s Snapshot) Database(db DB) (*Database, error) {
	return scanDatabase(s.c.one(selectDatabase+`WHERE id = ?`, int64(db)))
}

// CheckExists returns ErrNoDatabase if a database has been deleted.
func (s Snapshot) CheckExists(db DB) error {
	r, err := s.c.one(`SELECT 1 FROM databases WHERE id = ?`, int64(db))
	if r == nil && err == nil {
		return ErrNoDatabase
	}
	return err
}

// Databases visits the databases whose names are in a range, until visit returns false.
func (s Snapshot) Databases(names Range, visit func(*Database) bool) error {
	query := selectDatabase + `WHERE name >= ? AND name < ? ORDER BY name` + names.order()
	return s.c.each(query, []any{names.From, names.To}, func(r row) error {
		db, err := scanDatabase(r, nil)
		return stopUnless(err == nil && visit(db), err)
	})
}

// SharedHistory returns the last sequence that a database has in common with one of its past epochs, or 0.
func (s Snapshot) SharedHistory(db DB, epoch string) (int64, error) {
	return s.c.number(`SELECT last_seq FROM past_epochs WHERE db = ? AND epoch = ?`, int64(db), epoch)
}

const newEpoch = `lower(hex(randomblob(8)))`

// CreateDatabase makes an empty database.
func (e *Engine) CreateDatabase(ctx context.Context, name string, security []byte) error {
	return e.write(ctx, func(t *tx) error {
		if taken, err := t.c.number(`SELECT id FROM databases WHERE name = ?`, name); err != nil {
			return err
		} else if taken != 0 {
			return errDatabaseExists
		}
		id, err := t.c.number(`INSERT INTO databases (name, epoch, created, security) VALUES (?, `+newEpoch+`, ?, ?) RETURNING id`,
			name, time.Now().Unix(), security)
		if err != nil {
			return err
		}
		if id > maxDB {
			return errCountersUsedUp
		}
		t.addEvent(name, "created")
		return t.c.exec(`INSERT INTO id_counts VALUES (?, '', 0, 0)`, id)
	})
}

// DeleteDatabase makes a database vanish at once. Its rows are removed afterwards, a few at a time.
func (e *Engine) DeleteDatabase(ctx context.Context, db DB) error {
	defer e.wakeCleanup()
	return e.writeDatabase(ctx, db, func(t *tx, d *Database) error {
		t.addEvent(d.Name, "deleted")
		if err := t.c.exec(`INSERT INTO dropped VALUES (?)`, int64(db)); err != nil {
			return err
		}
		return t.c.exec(`DELETE FROM databases WHERE id = ?`, int64(db))
	})
}

// SetSecurity replaces a database's security object.
func (e *Engine) SetSecurity(ctx context.Context, db DB, security []byte) error {
	return e.writeDatabase(ctx, db, func(t *tx, _ *Database) error {
		return t.c.exec(`UPDATE databases SET security = ? WHERE id = ?`, security, int64(db))
	})
}

// SetRevsLimit sets how much history is kept. The next compaction applies it to every document.
func (e *Engine) SetRevsLimit(ctx context.Context, db DB, limit int64) error {
	return e.writeDatabase(ctx, db, func(t *tx, _ *Database) error {
		return t.c.exec(`UPDATE databases SET revs_limit = ?, compact_to = 0, compacted_seq = 0 WHERE id = ?`, limit, int64(db))
	})
}

// writeDatabase is write for a database that must still exist.
func (e *Engine) writeDatabase(ctx context.Context, db DB, run func(*tx, *Database) error) error {
	return e.write(ctx, func(t *tx) error {
		d, err := t.Database(db)
		if err != nil {
			return err
		}
		return run(t, d)
	})
}
