package rules_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestManyConflictsWithALongHistoryLockNobodyOut(t *testing.T) {
	t.Parallel()
	const generations = 999
	conflicts := 1400
	if harness.CouchDBURL() != "" {
		conflicts = 60 // CouchDB itself goes through the whole tree for each leaf that it stores or reads.
	}
	store := tap.Start(t)
	m := newTeam(t, store.Store.Start(t, flagsFor(t, assignedWork)...))
	hers := doc{"assignee": "user_ann", "group": "none"}
	var history []string
	for generation := generations; generation > 0; generation-- {
		history = append(history, fmt.Sprintf("%d-p", generation))
	}
	branches := func(id string) (docs []doc) {
		for i := range conflicts {
			docs = append(docs, revision(id, doc{"group": "north", "n": i}, fmt.Sprintf("%d-c%d", generations+1, i), history[0]))
		}
		return docs
	}
	m.setMember(t, "ann", doc{"groups": []string{"north"}})
	m.put(t, m.ann, "other", hers)
	m.store(t, revision("job", doc{"group": "north"}, history...), revision("pushed", doc{"group": "north"}, history[:2]...))
	m.store(t, branches("job")...)

	// A pull reads each leaf, and must not take a request for each.
	pull := func(wantLive int) {
		t.Helper()
		store.Forget()
		var asked []doc
		row := m.ann.Get(t, m.db+`/_changes?style=all_docs&filter=_doc_ids&doc_ids=["job"]`).Want(200).At("results.0")
		for _, rev := range row.Pluck("changes", "rev") {
			asked = append(asked, doc{"id": "job", "rev": rev})
		}
		require.Len(t, asked, conflicts)
		pulled := m.ann.Post(t, m.db+"/_bulk_get?revs=true&latest=true", doc{"docs": asked}).Want(200).Text()
		assert.Equal(t, conflicts, strings.Count(pulled, `"ok"`))
		assert.Equal(t, wantLive, strings.Count(pulled, "north"))
		assert.Less(t, len(store.Seen("jobs")), 50)
	}
	pull(conflicts)

	m.server.Restart()
	store.Forget()
	assert.Equal(t, []string{"job", "other", "pushed"}, m.ids(t, m.ann))
	assert.Empty(t, m.ids(t, m.bob))
	m.put(t, m.ann, "other", doc{"assignee": "user_ann", "done": true})
	m.put(t, m.ann, "job", doc{"group": "north", "done": true})
	assert.Less(t, len(store.Seen("jobs")), 100)

	// What a user pushes is merged, so they can make no such document.
	m.push(t, m.ann, branches("pushed")[:20]...)
	assert.False(t, m.boss.Get(t, m.db+"/pushed?conflicts=true").Want(200).Has("_conflicts"))

	m.setMember(t, "ann", doc{"groups": []string{}})
	pull(0)
	assert.Equal(t, []string{"other"}, m.ids(t, m.ann))
}

func TestNoRevisionIsServedOnceAccessIsLost(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	hers := doc{"assignee": "user_ann", "text": "SECRET", "_attachments": doc{"f": inline("a/b", "SECRET")}}
	first := m.put(t, m.boss, "job", hers)
	require.Len(t, m.ids(t, m.ann), 1)
	second := m.put(t, m.boss, "job", hers)
	m.ann.Get(t, m.db+"/job?rev="+first).Want(200)
	third := m.put(t, m.boss, "job", doc{"assignee": "user_bob", "text": "SECRET"})

	ann := m.ann.With("Accept", "application/json")
	for _, rev := range []string{first, second, third} {
		for _, path := range []string{"/job?rev=", "/job/f?rev="} {
			ann.Get(t, m.db+path+rev).Want(404)
			m.boss.Get(t, m.db+"/job?rev="+rev).Want(200)
		}
		for _, latest := range []string{"true", "false"} {
			assert.NotContains(t, ann.Get(t, m.db+"/job?latest="+latest+"&rev="+rev).Want(200, 404).Text(), "SECRET")
			assert.NotContains(t, ann.Get(t, m.db+"/job?latest="+latest+`&open_revs=["`+rev+`"]`).Want(200).Text(), "SECRET")
			assert.NotContains(t, ann.Post(t, m.db+"/_bulk_get?latest="+latest, doc{"docs": []doc{{"id": "job", "rev": rev}}}).Want(200).Text(), "SECRET")
		}
		ann.With("Destination", "mine").Do(t, "COPY", m.db+"/job?rev="+rev, nil).Want(404)
	}
	// Nor does whoever has it now get what it was before.
	m.bob.Get(t, m.db+"/job?rev="+first).Want(404)
}

func TestADeletedAndPurgedDocumentLeavesItsReaders(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	rev := m.put(t, m.boss, "gone", doc{"assignee": "user_ann"})
	m.put(t, m.boss, "stays", doc{"assignee": "user_ann"})
	require.Len(t, m.found(t, m.ann), 2)
	since := m.ann.Get(t, m.db+"/_changes").Want(200).String("last_seq")

	// Both happen behind the server's back, so it never sees the deletion.
	source := "/__couchdb/" + url.PathEscape(m.sourceName(t))
	deletion := m.root.Delete(t, source+"/gone?rev="+rev).Want(200).String("rev")
	m.root.Post(t, source+"/_purge", doc{"gone": []string{deletion}}).Want(201)

	harness.Until(t, "the document is gone", func() bool { return len(m.ids(t, m.ann)) == 1 })
	assert.Equal(t, []string{"stays"}, m.found(t, m.ann))
	m.ann.Get(t, m.db+"/gone?rev="+rev).Want(404)
	row := m.ann.Get(t, m.db+"/_changes?since="+since).Want(200).At("results.0")
	assert.Equal(t, []any{"gone", true}, []any{row.String("id"), row.Bool("deleted")}, "devices must lose it too")
}

func TestAnEditOfMetadataThatNoRuleNamesListsNothingAgain(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := tap.Start(t)
	m := newTeam(t, store.Store.Start(t, flagsFor(t, "read: doc.level <= tenant.metadata.level")...))
	set := func(level int, colour string) {
		m.boss.Put(t, "/__tenants/"+m.id, doc{"metadata": doc{"level": level, "colour": colour}}).Want(200)
	}
	set(1, "red")
	m.store(t, revision("low", doc{"level": 1}, "1-a"), revision("high", doc{"level": 2}, "1-a"))
	require.Equal(t, []string{"low"}, m.ids(t, m.ann))
	since := m.ann.Get(t, m.db+"/_changes").Want(200).String("last_seq")

	store.Forget()
	set(1, "blue")
	after := m.ann.Get(t, m.db+"/_changes?since="+since).Want(200)
	assert.Empty(t, after.Items("results"))
	assert.Equal(t, since, after.String("last_seq"))
	seen := store.Seen("jobs")
	require.NotEmpty(t, seen)
	for _, request := range seen {
		assert.Equal(t, "GET", request.Method, "nothing is stored, and no revision is read: %s", request.URL)
		assert.NotEqual(t, "0", request.URL.Query().Get("since"))
	}

	set(2, "blue")
	assert.Equal(t, []string{"high"}, m.ann.Get(t, m.db+"/_changes?since="+since).Want(200).Pluck("results", "id"))
}
