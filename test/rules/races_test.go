package rules_test

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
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

func TestARequestWaitsUntilTheStoreHasForgottenADeletedIndex(t *testing.T) {
	t.Parallel()
	upstream := tap.Start(t)
	m := newTeam(t, upstream.Store.Start(t, flagsFor(t, assignedWork)...))
	m.put(t, m.boss, "a", doc{"assignee": "user_ann"})
	index := m.userDatabases(t, "index")[0]
	m.root.Delete(t, "/__couchdb/"+url.PathEscape(index)).Want(200)

	var asked atomic.Int32
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if strings.HasPrefix(r.URL.Path, "/"+index) && asked.Add(1) <= 3 {
			http.Error(w, `{"error":"internal_server_error","reason":"No DB shards could be opened."}`, 500)
		} else {
			store.ServeHTTP(w, r)
		}
	})
	m.ann.Get(t, m.db+"/a").Want(200)
	assert.Greater(t, asked.Load(), int32(3))
}
