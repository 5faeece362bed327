package rules_test

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestAStubNeverFetchesAHiddenAttachment(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	hidden := m.put(t, m.boss, "job", doc{"assignee": "nobody", "_attachments": doc{"quote.pdf": inline("a/b", "SECRET")}})
	m.put(t, m.boss, "job", doc{"assignee": "user_ann"})

	own := revision("job", doc{"assignee": "user_ann", "_attachments": doc{"quote.pdf": inline("a/b", "mine")}}, "2-a", hidden)
	stub := doc{"assignee": "user_ann", "_attachments": doc{"quote.pdf": doc{"stub": true, "revpos": 1}}}
	for _, docs := range [][]doc{{own, revision("job", stub, "3-b", "2-a", hidden)}, {revision("job", stub, "4-d", "3-c", "2-c", hidden)}} {
		m.ann.Post(t, m.db+"/_bulk_docs", doc{"docs": docs, "new_edits": false}).Want(201)
		assert.NotContains(t, m.ann.Get(t, m.db+"/job/quote.pdf").Want(200, 404).Text(), "SECRET")
		assert.NotContains(t, m.ann.With("Accept", "application/json").Get(t, m.db+"/job?open_revs=all&attachments=true").Want(200).Text(), "U0VDUkVU")
	}
}

func TestADatabasesSizesTellNothingOfHiddenDocuments(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	m.put(t, m.boss, "hers", doc{"assignee": "user_ann"})
	before := m.ann.Get(t, m.db).Want(200).Int("sizes.external")
	assert.Positive(t, before)
	m.put(t, m.boss, "hidden", doc{"assignee": "nobody", "text": strings.Repeat("x", 50_000)})
	assert.Equal(t, before, m.ann.Get(t, m.db).Want(200).Int("sizes.external"))
	assert.Greater(t, m.boss.Get(t, m.db).Want(200).Int("sizes.external"), 50_000)
}

func TestEachConflictMustPassTheReadRuleByItself(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	m.store(t, revision("job", doc{"assignee": "user_ann"}, "3-c", "2-b", "1-a"), revision("job", doc{"assignee": "user_bob", "memo": "SECRET"}, "2-x", "1-a"))

	ann := m.ann.With("Accept", "application/json")
	for _, path := range []string{"/job?open_revs=all", "/job?conflicts=true", "/_changes?style=all_docs", "/_all_docs?include_docs=true&conflicts=true"} {
		reply := ann.Get(t, m.db+path).Want(200).Text()
		assert.Contains(t, reply, "3-c", path)
		assert.NotContains(t, reply, "2-x", path)
	}
	ann.Get(t, m.db+"/job?rev=2-x").Want(404)
	m.bob.Get(t, m.db+"/job?rev=2-x").Want(404)

	m.ann.Delete(t, m.db+"/job?rev=2-x").Want(403, 409)
	m.push(t, m.ann, revision("job", doc{"_deleted": true}, "3-y", "2-x", "1-a"))
	assert.Equal(t, []string{"2-x"}, m.boss.Get(t, m.db+"/job?conflicts=true").Want(200).Strings("_conflicts"))
}

func TestAPushDoesNotConfirmAGuessOfAHiddenRevision(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, assignedWork)
	m.store(t, revision("pay", doc{"assignee": "user_bob"}, "1-right"))
	wrong := m.push(t, m.ann, revision("pay", nil, "1-wrong"))
	require.Len(t, wrong, 1)
	assert.Equal(t, []string{"1-right"}, m.ann.Post(t, m.db+"/_revs_diff", doc{"pay": []string{"1-right"}}).Strings("pay.missing"))
	assert.Equal(t, wrong, m.push(t, m.ann, revision("pay", nil, "1-right")))
}

func TestRulesSeeAllThatIsStored(t *testing.T) {
	t.Parallel()
	m := startTeam(t, `
create: "!has(doc._attachments) || doc._attachments.all(name, doc._attachments[name].length < 1000)"
update: changed.all(field, field == 'status')
`)
	zipped := func(length int) string {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, err := w.Write([]byte(strings.Repeat("x", length)))
		require.NoError(t, err)
		require.NoError(t, w.Close())
		return packed.String()
	}
	zipping := m.ann.With("Content-Encoding", "gzip").With("Content-Type", "text/plain")
	zipping.Put(t, m.db+"/large/f", zipped(500_000)).Want(403)
	zipping.Put(t, m.db+"/small/f", zipped(999)).Want(201)
	assert.Len(t, m.bob.Get(t, m.db+"/small/f").Want(200).Text(), 999)

	rev := m.put(t, m.ann, "job", doc{"status": "open", "title": "A"})
	m.ann.Put(t, m.db+"/job", doc{"_rev": rev, "status": "open", "title": "A", "_replication_state": "smuggled"}).Want(403)

	rev = m.ann.Put(t, m.db+"/job", doc{"_rev": rev, "_deleted": true, "title": "A", "note": "smuggled"}).Want(200, 201).String("rev")
	deletion := m.bob.Get(t, m.db+"/job?rev="+rev).Want(200)
	assert.Equal(t, "A", deletion.String("title"), "a filter needs the fields that it had")
	assert.False(t, deletion.Has("note"))
}
