package storage

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/revid"
)

type fixture struct {
	*Engine
	t *testing.T
}

func newFixture(t *testing.T) fixture {
	t.Helper()
	e, err := Open(t.TempDir(), slog.New(slog.DiscardHandler), false)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, e.Close()) })
	return fixture{e, t}
}

func (f fixture) number(query string) int64 {
	f.t.Helper()
	n, err := f.readNumber(f.t.Context(), query)
	require.NoError(f.t, err)
	return n
}

// run runs SQL as a write.
func (f fixture) run(query string) {
	f.t.Helper()
	require.NoError(f.t, f.write(f.t.Context(), func(t *tx) error { return t.c.exec(query) }))
}

func (f fixture) create(name string) DB {
	f.t.Helper()
	require.NoError(f.t, f.CreateDatabase(f.t.Context(), name, []byte("{}")))
	return DB(f.number(`SELECT max(id) FROM databases`))
}

// put writes a revision with an attachment of some size, after the revision given.
func (f fixture) put(db DB, id, parent string, size int) (string, error) {
	edit := &Edit{ID: id, Content: Content{JSON: []byte("{}"), Attachments: []Attachment{{Name: "f", Data: make([]byte, size), Size: int64(size)}}}}
	if rev, err := revid.Parse(parent); err == nil {
		edit.Path = append(edit.Path, rev)
	}
	results, err := f.Update(f.t.Context(), db, []*Edit{edit}, false)
	return results[0].Rev, err
}

func (f fixture) countRows() map[string]int64 {
	counts := map[string]int64{}
	for _, table := range []string{"documents", "bodies", "local_documents", "seq_counts", "id_counts", "blobs", "chunks", "indexes", "index_entries", "past_epochs", "dropped"} {
		counts[table] = f.number("SELECT count(*) FROM " + table)
	}
	return counts
}

func TestADeletedDatabaseLeavesNoRowsAndTakesNoneOfItsNeighbours(t *testing.T) {
	f := newFixture(t)
	setContent := func(name string) DB {
		db := f.create(name)
		for _, id := range []string{"a", "b", LocalPrefix + "c"} {
			_, err := f.put(db, id, "", 10)
			require.NoError(t, err)
		}
		_, err := f.RefreshIndex(t.Context(), db, "signature", Indexer{
			InSnapshot:     func(read func(Snapshot) error) error { return f.InSnapshot(t.Context(), read) },
			BeforeCreating: func() error { return nil },
			Keys: func(docs []*Document, add func([]byte) bool) error {
				for i := 0; i < len(docs) && add([]byte(docs[i].ID)); i++ {
				}
				return nil
			},
		})
		require.NoError(t, err)
		f.run(fmt.Sprintf(`INSERT INTO past_epochs VALUES (%d, 'old', 1)`, db))
		return db
	}
	setContent("before")
	one := f.countRows()
	doomed := setContent("doomed")
	setContent("after")

	require.NoError(t, f.DeleteDatabase(t.Context(), doomed))
	require.NoError(t, f.removeGarbage(t.Context(), false))
	for table, count := range f.countRows() {
		assert.Equal(t, 2*one[table], count, table)
	}
	_, err := f.put(doomed, "late", "", 0)
	assert.ErrorIs(t, err, ErrNoDatabase)
}

func TestAnUploadIsKeptUntilItExpires(t *testing.T) {
	f := newFixture(t)
	db, a := f.create("db"), Attachment{Name: "f"}
	require.NoError(t, f.Upload(t.Context(), db, &a, bytes.NewReader(make([]byte, chunkSize+1)), 0))
	require.NoError(t, f.removeGarbage(t.Context(), false))
	require.EqualValues(t, 2, f.countRows()["chunks"])

	f.run(`UPDATE blobs SET expires = unixepoch() - 1`)
	require.NoError(t, f.removeGarbage(t.Context(), false))
	assert.Zero(t, f.countRows()["chunks"])
	_, err := f.Update(t.Context(), db, []*Edit{{ID: "a", Content: Content{JSON: []byte("{}"), Attachments: []Attachment{a}}}}, false)
	assert.ErrorIs(t, err, errBlobGone, "no revision may refer to what has been swept")
}

func TestAnUploadThatCannotBeDiscardedAtOnceIsDiscardedLater(t *testing.T) {
	f := newFixture(t)
	db, a := f.create("db"), Attachment{Name: "f"}
	require.NoError(t, f.Upload(t.Context(), db, &a, bytes.NewReader(make([]byte, chunkSize+1)), 0))
	f.run(`CREATE TRIGGER refuse BEFORE UPDATE ON blobs BEGIN SELECT raise(ABORT, 'no room'); END`)
	f.Discard([]int64{a.Blob})
	require.EqualValues(t, 2, f.countRows()["chunks"])

	f.run(`DROP TRIGGER refuse`)
	f.wakeCleanup()
	require.Eventually(t, func() bool {
		n, err := f.readNumber(t.Context(), `SELECT count(*) FROM chunks`)
		return n == 0 && err == nil
	}, time.Minute, time.Millisecond)
}

func TestASmallAttachmentHoldsLittleMemory(t *testing.T) {
	f, a := newFixture(t), Attachment{Name: "f"}
	require.NoError(t, f.Upload(t.Context(), f.create("db"), &a, bytes.NewReader([]byte("x")), uploadBufferSize))
	assert.Equal(t, []byte("x"), a.Data)
	assert.Less(t, cap(a.Data), 64)
}

func TestStemmingAndCleanupKeepOldRevisionsFromPilingUp(t *testing.T) {
	f := newFixture(t)
	db, rev := f.create("db"), ""
	require.NoError(t, f.SetRevsLimit(t.Context(), db, 3))
	for range 5 {
		var err error
		rev, err = f.put(db, "a", rev, 10)
		require.NoError(t, err)
	}
	require.NoError(t, f.compactDue(t.Context()))
	require.EqualValues(t, 3, f.countRows()["bodies"], "a small database is left alone")

	grown := f.number(`SELECT bytes FROM databases`) + compactGrowth
	f.run(fmt.Sprint(`UPDATE databases SET bytes = `, grown))
	f.wakeCleanup()
	require.Eventually(t, func() bool { n, _ := f.readNumber(t.Context(), `SELECT count(*) FROM blobs`); return n == 1 }, time.Minute, time.Millisecond)
	assert.Less(t, f.number(`SELECT bytes FROM databases`), grown)
}

func TestTheRunningSizeIsWhatAMigrationCounts(t *testing.T) {
	f := newFixture(t)
	db, rev := f.create("db"), ""
	for size := range 5 {
		var err error
		rev, err = f.put(db, "é", rev, size)
		require.NoError(t, err)
		content := Content{JSON: fmt.Appendf(nil, `{"n":%d}`, 1<<(8*size))}
		_, err = f.Update(t.Context(), db, []*Edit{{ID: LocalPrefix + "é", Content: content}, {ID: LocalPrefix + "b", Content: content, Deleted: size%2 == 0}}, false)
		require.NoError(t, err)
	}
	require.NoError(t, f.SetRevsLimit(t.Context(), db, 3))
	require.NoError(t, f.Compact(t.Context(), db))
	running := f.number(`SELECT bytes FROM databases`)

	f.run(`UPDATE databases SET bytes = (SELECT sum(length(json)) FROM bodies) + (SELECT sum(length(data)) FROM chunks)`)
	f.run(migrations[2])
	assert.Equal(t, running, f.number(`SELECT bytes FROM databases`))
}

func TestAFullFileIsA507AndStaysSound(t *testing.T) {
	f := newFixture(t)
	db := f.create("db")
	f.run(`PRAGMA max_page_count = 100`)
	_, err := f.put(db, "large", "", 1<<20)
	require.True(t, apierr.HasStatus(err, http.StatusInsufficientStorage), err)

	_, err = f.put(db, "small", "", 10)
	require.NoError(t, err)
	assert.EqualValues(t, 1, f.number(`SELECT live FROM databases`))
	assert.EqualValues(t, 1, f.number(`SELECT integrity_check = 'ok' FROM pragma_integrity_check`))
}

func TestCommitsAreSyncedToAWriteAheadLog(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.write(t.Context(), func(tx *tx) error {
		r, err := tx.c.one(`SELECT journal_mode, synchronous, auto_vacuum FROM pragma_journal_mode, pragma_synchronous, pragma_auto_vacuum`)
		assert.Equal(t, row{"wal", int64(2), int64(2)}, r)
		return err
	}))
}

func TestAPanicInOneWriteUndoesOnlyThatWrite(t *testing.T) {
	f := newFixture(t)
	require.ErrorContains(t, f.write(t.Context(), func(t *tx) error {
		_ = t.c.exec(`INSERT INTO past_epochs VALUES (1, 'undone', 1)`)
		panic("bug")
	}), "bug")
	f.create("db")
	assert.Zero(t, f.countRows()["past_epochs"])
}

// Pending adds up spans of three sizes. Sequences are set far apart to reach the larger ones.
func TestCountSinceCrossesEverySpan(t *testing.T) {
	f := newFixture(t)
	db := f.create("db")
	seqs := []int64{1, 127, 128, 129, 1<<14 - 1, 1 << 14, 1<<21 - 1, 1 << 21, 1<<21 + 1<<14 + 200, MaxSeq - 1}
	for _, seq := range seqs {
		f.run(fmt.Sprint(`UPDATE databases SET seq = `, seq-1))
		_, err := f.put(db, fmt.Sprint(seq), "", 0)
		require.NoError(t, err)
	}
	_, err := f.put(f.create("next"), "a", "", 0)
	require.NoError(t, err)
	require.NoError(t, f.InSnapshot(t.Context(), func(s Snapshot) error {
		for i, seq := range seqs {
			count, err := s.CountSince(db, seq)
			require.NoError(t, err)
			assert.EqualValues(t, len(seqs)-1-i, count, seq)
		}
		return nil
	}))
	_, err = f.put(db, "one too many", "", 0)
	assert.ErrorIs(t, err, errCountersUsedUp)
}
