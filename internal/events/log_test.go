package events

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/embedded"
)

func openStore(t *testing.T) *couch.Store {
	disk, err := embedded.Open(t.TempDir(), embedded.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, disk.Close()) })
	store, err := couch.Connect(t.Context(), couch.Options{Transport: disk, User: embedded.AdminName, Password: embedded.AdminPassword})
	require.NoError(t, err)
	return store
}

func TestTheLogReadsAcrossSegmentsAndSaysWhenAPositionHasExpired(t *testing.T) {
	ctx := t.Context()
	store := openStore(t)
	log := OpenLog(store, slog.New(slog.DiscardHandler))
	log.segmentSize = 3
	require.NoError(t, log.State.Ensure(ctx))

	var ids []string
	var writer *appender
	var err error
	for i := range 12 {
		// Each batch has a new writer, which has to find the end.
		writer, err = log.newAppender(ctx)
		require.NoError(t, err)
		ids = append(ids, fmt.Sprint(i, "a"), fmt.Sprint(i, "b"))
		require.NoError(t, writer.appendBatch(ctx, []Event{{ID: ids[2*i]}, {ID: ids[2*i+1]}}, false))
	}
	readAll := func(at Position, limit int) (read []string, err error) {
		for {
			page, err := log.Read(ctx, at, Query{Limit: limit})
			if err != nil || page.End == at {
				return read, err
			}
			for _, entry := range page.Entries {
				read = append(read, entry.Event.ID)
			}
			at = page.End
		}
	}
	for _, limit := range []int{1, 3, 100} {
		read, err := readAll(Position{}, limit)
		require.NoError(t, err)
		assert.Equal(t, ids, read)
	}
	early, err := log.Read(ctx, Position{}, Query{Limit: 1})
	require.NoError(t, err)

	stale := *writer
	require.NoError(t, writer.appendBatch(ctx, []Event{{ID: "last"}}, false))
	require.Error(t, stale.appendBatch(ctx, []Event{{ID: "rival"}}, false), "a writer that has lost its lease cannot fork the log")

	require.NoError(t, writer.dropExpired(ctx, time.Now().Add(-time.Hour)))
	_, err = readAll(early.End, 100)
	require.NoError(t, err)

	require.NoError(t, writer.dropExpired(ctx, time.Now()))
	for _, gone := range []Position{{}, early.End} {
		_, err = readAll(gone, 100)
		require.ErrorIs(t, err, ErrGone)
	}
	oldest, err := log.Oldest(ctx)
	require.NoError(t, err)
	read, err := readAll(oldest, 100)
	require.NoError(t, err)
	assert.Equal(t, append(ids[16:], "last"), read)
}

func TestOnlyATenantsDatabaseHasEvents(t *testing.T) {
	store := openStore(t)

	for _, tenant := range []ident.TenantID{"tenant_plain", "tenant_auth0|Odd$_personal"} {
		prefix, app, ok := store.SplitDatabaseName(store.DatabaseName(tenant, "a/b$c"))
		assert.True(t, ok)
		assert.Equal(t, []string{store.TenantPrefix(tenant), "a/b$c"}, []string{prefix, app})
	}
	for _, name := range []string{"couchgate_registry", "couchgate$events-1", "couchgate$$$aa$bb$copy$jobs", "couchgate2$t$jobs", "shared", "couchgate$t$"} {
		_, _, ok := store.SplitDatabaseName(name)
		assert.False(t, ok, name)
	}
}
