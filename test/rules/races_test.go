package rules_test

import (
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"couchgate/test/harness"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAPushBeginsAgainOnceTheIndexHasForgottenItsDevice(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	checkpoint := m.db + "/_local/" + url.QueryEscape("aaaaaaaaaaaaaaaaaaaaaa==")
	save := func(session string, seq int) {
		m.ann.Put(t, checkpoint, doc{"session_id": session, "last_seq": seq}).Want(201)
	}
	m.put(t, m.boss, "a", doc{"assignee": "user_ann"})
	save("first", 1)
	m.ann.Get(t, checkpoint).Want(200)

	indexes := m.userDatabases(t, "index")
	require.Len(t, indexes, 1)
	m.root.Delete(t, "/__couchdb/"+url.PathEscape(indexes[0])).Want(200)
	m.ann.Get(t, checkpoint).Want(404)

	// This session read the checkpoint before the loss, and is still running.
	for _, seq := range []int{2, 3} {
		save("second", seq)
		m.ann.Get(t, checkpoint).Want(404)
	}
	for _, seq := range []int{4, 5} {
		save("third", seq)
		assert.Equal(t, seq, m.ann.Get(t, checkpoint).Want(200).Int("last_seq"))
	}
}

func TestOfTwoPushesOfOneRevisionTheStoredOneDecidesWhoReadsIt(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	m := startTeam(t, assignedWork)
	ids := strings.Split("abcdefghijkl", "")
	for _, id := range ids {
		var pushes sync.WaitGroup
		for _, assignee := range []string{"user_ann", "user_bob"} {
			pushes.Go(func() { m.push(t, m.boss, revision(id, doc{"assignee": assignee}, "1-aa")) })
		}
		pushes.Wait()
	}
	hers := m.ids(t, m.ann)
	for _, id := range ids {
		stored := m.boss.Get(t, m.db+"/"+id).Want(200).String("assignee")
		assert.Equal(t, stored == "user_ann", slices.Contains(hers, id), id)
	}
}
