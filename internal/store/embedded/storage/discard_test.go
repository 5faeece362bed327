package storage

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/protocol/revid"
	"couchgate/internal/store/embedded/revtree"
)

// traces counts a word in the file and its log.
func (f fixture) traces(word string) (count int) {
	for _, path := range []string{f.path, f.path + "-wal"} {
		content, err := os.ReadFile(path)
		require.NoError(f.t, err)
		count += bytes.Count(content, []byte(word))
	}
	return count
}

// wordy returns documents that repeat a word. Their ids and bodies range from a few bytes to several pages.
func wordy(random *rand.Rand, word string, count int) (edits []*Edit) {
	for range count {
		repeated := func() string { return strings.Repeat(word, 1+random.IntN(1<<random.IntN(12))) }
		edits = append(edits, &Edit{ID: fmt.Sprint(random.Int(), repeated()), Content: Content{JSON: []byte(`"` + repeated() + `"`)}})
	}
	return edits
}

func TestDiscardingLeavesNoTraceAndChangesNothingElse(t *testing.T) {
	for _, secureDelete := range []string{"FAST", "OFF"} {
		t.Run("written with secure_delete "+secureDelete, func(t *testing.T) {
			f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
			f.run("PRAGMA secure_delete = " + secureDelete)
			var written []*Edit
			kept, erased := f.create("kept"), f.create("erased")
			keep := func(ctx context.Context, count int) {
				edits := wordy(random, "stays", count)
				if _, err := f.Update(ctx, kept, edits, false); ctx.Err() == nil && assert.NoError(t, err) {
					written = append(written, edits...)
				}
			}
			for range 20 {
				_, err := f.Update(t.Context(), erased, wordy(random, "hidden", 30), false)
				require.NoError(t, err)
				keep(t.Context(), 10)
			}
			require.NoError(t, f.DeleteDatabase(t.Context(), erased))
			require.NoError(t, f.removeGarbage(t.Context(), false))
			keep(t.Context(), 100) // These reuse some of the freed pages.
			require.NoError(t, f.emptyLog(t.Context()))
			require.Positive(t, f.traces("hidden"), "deleting alone leaves traces")
			require.Positive(t, f.number(`PRAGMA freelist_count`))

			require.NoError(t, f.zeroUnusedBytes(t.Context()))
			require.NoError(t, f.emptyLog(t.Context()))
			assert.Zero(t, f.traces("hidden"), "free pages are cleaned too")

			ctx, stop := context.WithCancel(t.Context())
			var writer sync.WaitGroup
			writer.Go(func() {
				for ctx.Err() == nil {
					keep(ctx, 1)
				}
			})
			err := f.DiscardDeleted(t.Context(), "kept")
			stop()
			writer.Wait()
			require.NoError(t, err)
			assert.EqualValues(t, 1, f.number(`SELECT integrity_check = 'ok' FROM pragma_integrity_check`))
			require.NoError(t, f.InSnapshot(t.Context(), func(s Snapshot) error {
				for _, edit := range written {
					doc, err := s.Document(kept, edit.ID, WithContent)
					require.NoError(t, err)
					require.NotNil(t, doc)
					require.Equal(t, edit.JSON, doc.Content.JSON)
				}
				return nil
			}))
		})
	}
}

func TestAPurgedIDDoesNotStayAsTheNameOfARange(t *testing.T) {
	f := newFixture(t)
	db := f.create("db")
	var edits []*Edit
	for n := range 2 * idSpan {
		edits = append(edits, &Edit{ID: fmt.Sprintf("id-%04d", n), Content: Content{JSON: []byte("{}")}})
	}
	results, err := f.Update(t.Context(), db, edits, false)
	require.NoError(t, err)
	rev, err := revid.Parse(results[idSpan-1].Rev)
	require.NoError(t, err)
	_, err = f.Purge(t.Context(), db, map[string][]revtree.Rev{edits[idSpan-1].ID: {rev}})
	require.NoError(t, err)
	require.NoError(t, f.DiscardDeleted(t.Context(), "db"))

	assert.Zero(t, f.traces(edits[idSpan-1].ID))
	require.NoError(t, f.InSnapshot(t.Context(), func(s Snapshot) error {
		count, err := s.CountBelow(db, "z")
		assert.EqualValues(t, 2*idSpan-1, count)
		return err
	}))
}
