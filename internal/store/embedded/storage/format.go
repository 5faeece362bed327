package storage

import (
	"crypto/rand"
	"errors"
	"fmt"
)

// applicationID marks the file as ours in SQLite's header. It spells "CGAT".
const applicationID = 0x43474154

// migrations[n] takes a file from format n to format n+1, so the current format
// is their count. Never edit one that has been released: append another, and add
// a sample of the new format to the embedded package's testdata.
var migrations = []string{`
CREATE TABLE deployment (uuid TEXT NOT NULL, secret TEXT NOT NULL) STRICT;

-- Ids are never reused, so a request cannot stray into a namesake of its database.
CREATE TABLE databases (
	id INTEGER PRIMARY KEY AUTOINCREMENT,
	name TEXT NOT NULL UNIQUE,
	epoch TEXT NOT NULL,
	created INTEGER NOT NULL,
	seq INTEGER NOT NULL DEFAULT 0,
	purge_seq INTEGER NOT NULL DEFAULT 0,
	last_body INTEGER NOT NULL DEFAULT 0,
	live INTEGER NOT NULL DEFAULT 0,
	deleted INTEGER NOT NULL DEFAULT 0,
	bytes INTEGER NOT NULL DEFAULT 0,
	compact_to INTEGER NOT NULL DEFAULT 0,
	compacted_seq INTEGER NOT NULL DEFAULT 0,
	compacted_bytes INTEGER NOT NULL DEFAULT 0,
	revs_limit INTEGER NOT NULL DEFAULT 1000,
	security BLOB NOT NULL
) STRICT;
-- Where a backup parted from the history of the database that it copied.
CREATE TABLE past_epochs (db INTEGER, epoch TEXT, last_seq INTEGER NOT NULL, PRIMARY KEY (db, epoch)) STRICT, WITHOUT ROWID;
-- Deleted databases whose rows are still to be removed.
CREATE TABLE dropped (db INTEGER PRIMARY KEY) STRICT;
-- The last event of each kind for each database name.
CREATE TABLE events (seq INTEGER PRIMARY KEY, name TEXT NOT NULL, kind TEXT NOT NULL, UNIQUE (name, kind)) STRICT;

-- The key is the database's id above the sequence, so the table is in the order of the changes feed.
-- rev, deleted and body are those of the winner.
CREATE TABLE documents (
	key INTEGER PRIMARY KEY,
	db INTEGER NOT NULL,
	id TEXT NOT NULL,
	rev TEXT NOT NULL,
	deleted INTEGER NOT NULL,
	branched INTEGER NOT NULL,
	body INTEGER NOT NULL,
	tree BLOB NOT NULL
) STRICT;
CREATE INDEX documents_by_id ON documents (db, id, deleted);
-- The key is the database's id above a counter.
CREATE TABLE bodies (key INTEGER PRIMARY KEY, attachments BLOB, json BLOB NOT NULL) STRICT;
CREATE TABLE local_documents (db INTEGER NOT NULL, id TEXT NOT NULL, rev INTEGER NOT NULL, json BLOB NOT NULL, UNIQUE (db, id)) STRICT;

-- Running totals, so that "pending" and "offset" need no scan.
CREATE TABLE seq_counts (shift INTEGER, bucket INTEGER, count INTEGER NOT NULL, PRIMARY KEY (shift, bucket)) STRICT, WITHOUT ROWID;
CREATE TABLE id_counts (db INTEGER, first TEXT, live INTEGER NOT NULL, total INTEGER NOT NULL, PRIMARY KEY (db, first)) STRICT, WITHOUT ROWID;

-- The content of attachments. A blob with no references is being uploaded, or is garbage.
CREATE TABLE blobs (id INTEGER PRIMARY KEY AUTOINCREMENT, db INTEGER NOT NULL, refs INTEGER NOT NULL, expires INTEGER NOT NULL) STRICT;
CREATE INDEX blobs_by_db ON blobs (db);
CREATE INDEX loose_blobs ON blobs (expires) WHERE refs = 0;
CREATE TABLE chunks (blob INTEGER NOT NULL, n INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (blob, n)) STRICT;

-- Mango indexes. They can be rebuilt from the documents. One with a negative db is garbage.
CREATE TABLE indexes (id INTEGER PRIMARY KEY AUTOINCREMENT, db INTEGER NOT NULL, signature TEXT NOT NULL, seq INTEGER NOT NULL, UNIQUE (db, signature)) STRICT;
CREATE TABLE index_entries (idx INTEGER, key BLOB, id TEXT, PRIMARY KEY (idx, key, id)) STRICT, WITHOUT ROWID;
CREATE UNIQUE INDEX index_entries_by_id ON index_entries (idx, id);
`, `
-- The sequence of the last change to a design document. It is 0 if there has been none since format 1,
-- which stored no validation functions. A release that would not run them refuses this format.
ALTER TABLE databases ADD COLUMN design_seq INTEGER NOT NULL DEFAULT 0;

-- An index with a view_state is a map/reduce view. The views package encodes that and its nodes.
ALTER TABLE indexes ADD COLUMN view_state BLOB;
CREATE TABLE view_nodes (idx INTEGER NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (idx, number)) STRICT;

-- Sort keys have changed, so the Mango indexes become garbage. Each is rebuilt by its next query.
UPDATE indexes SET db = -id WHERE db > 0;
`, `
-- A database's bytes also count ids, revision trees, the descriptions of attachments and local documents.
UPDATE databases SET bytes = bytes
	+ (SELECT coalesce(sum(100 + 2 * octet_length(d.id) + length(tree)), 0) FROM documents d
		WHERE key >= databases.id << 36 AND key < (databases.id + 1) << 36)
	+ (SELECT coalesce(sum(length(attachments)), 0) FROM bodies WHERE key >= databases.id << 36 AND key < (databases.id + 1) << 36)
	+ (SELECT coalesce(sum(100 + 2 * octet_length(l.id) + length(json)), 0) FROM local_documents l WHERE db = databases.id);
`}

// ErrOldFormat refuses to open a file as it is, when it needs a migration.
var ErrOldFormat = errors.New("its format is an older one, which the next start of the server will upgrade")

// Format is the current format's version.
func Format() int { return len(migrations) }

// readFormat returns the file's format, 0 for an empty file, or why we cannot use it.
func readFormat(c *conn) (int, error) {
	r, err := c.one(`SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version`)
	if err != nil {
		return 0, err
	}
	format := int(r.int(1))
	switch {
	case r.int(0) == 0 && format == 0 && r.int(2) == 0:
		return 0, nil
	case r.int(0) != applicationID || format < 1:
		return 0, errors.New("it is a SQLite database of some other program")
	case format > len(migrations):
		return 0, newerFormat(format)
	}
	return format, nil
}

func newerFormat(format int) error {
	return fmt.Errorf("its format is version %d, and this couchgate reads up to version %d: upgrade couchgate", format, len(migrations))
}

// migrate brings the file to the current format, all or nothing. The format is
// read under the write lock, because another process may be doing the same.
func migrate(c *conn) error {
	return c.transaction(func() error {
		format, err := readFormat(c)
		if err != nil || format == len(migrations) {
			return err
		}
		for _, script := range migrations[format:] {
			if err := c.exec(script); err != nil {
				return err
			}
		}
		if format == 0 {
			if err := c.exec(`INSERT INTO deployment VALUES (lower(hex(randomblob(16))), ?)`, rand.Text()); err != nil {
				return err
			}
		}
		return c.exec(fmt.Sprintf("PRAGMA application_id = %d; PRAGMA user_version = %d", applicationID, len(migrations)))
	})
}
