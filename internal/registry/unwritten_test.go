package registry

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/ident"
)

func TestUnwrittenNotesAreBoundedAndStayUntilTheyAreStored(t *testing.T) {
	notes := newUnwritten(4, func(note string) int { return len(note) })
	add := func(user ident.UserID, text string) bool {
		return notes.add(user, func(earlier string) string { return earlier + text })
	}
	require.True(t, add("ann", "ab"))
	assert.False(t, add("bob", "xyz"), "past the limit")

	require.ErrorIs(t, notes.flush(t.Context(), func(context.Context, ident.UserID, string) error { return assert.AnError }), assert.AnError)
	assert.Equal(t, "ab", notes.of("ann"), "a write that failed")

	require.NoError(t, notes.flush(t.Context(), func(context.Context, ident.UserID, string) error { add("ann", "c"); return nil }))
	assert.Equal(t, "abc", notes.of("ann"), "a note that came during the write")

	require.NoError(t, notes.flush(t.Context(), func(context.Context, ident.UserID, string) error { return nil }))
	assert.Empty(t, notes.of("ann"))
	require.True(t, add("bob", "wxyz"), "the room is free again")
	notes.drop("bob", nil)
	assert.Empty(t, notes.of("bob"))
}
