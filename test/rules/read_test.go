package rules_test

import (
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// found lists a user's documents by Mango, which makes their copy for queries.
func (m team) found(t *testing.T, user *harness.Client) []string {
	t.Helper()
	return user.Post(t, m.db+"/_find", `{"selector":{}}`).Want(200).Pluck("docs", "_id")
}

func TestNoReadShowsAHiddenDocument(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	m.put(t, m.boss, "hers", doc{"assignee": "user_ann", "hours": 2, "_attachments": doc{"f": inline("text/plain", "her photo")}})
	rev := m.put(t, m.boss, "hidden", doc{"assignee": "user_bob", "text": "SECRET", "_attachments": doc{"f": inline("text/plain", "SECRET")}})
	m.boss.Post(t, m.db+"/_index", doc{"index": doc{"fields": []string{"assignee"}}, "ddoc": "by"}).Want(200)

	for _, request := range []string{
		"GET /_all_docs?include_docs=true", "GET /_changes?include_docs=true", "GET /_changes?feed=longpoll&include_docs=true",
		"GET /_changes?feed=continuous&timeout=1&include_docs=true", `POST /_find {"selector":{"assignee":{"$gt":""}},"sort":["assignee"]}`,
		`POST /_changes?filter=_selector&include_docs=true {"selector":{"_id":{"$gt":""}}}`, `POST /_all_docs/queries {"queries":[{"include_docs":true}]}`,
	} {
		parts := append(strings.SplitN(request, " ", 3), "")
		reply := m.ann.Do(t, parts[0], m.db+parts[1], parts[2]).Want(200).Text()
		assert.Contains(t, reply, "user_ann", request)
		assert.NotContains(t, reply, "hidden", request)
	}
	for _, path := range []string{"/hidden", "/hidden/f", "/hidden?rev=" + rev} {
		m.ann.Get(t, m.db+path).Want(404)
		assert.Contains(t, m.bob.Get(t, m.db+path).Want(200).Text(), "SECRET")
	}
	assert.NotContains(t, m.ann.Post(t, m.db+"/_bulk_get", doc{"docs": []doc{{"id": "hidden"}}}).Want(200).Text(), "SECRET")
	assert.Equal(t, []string{rev}, m.ann.Post(t, m.db+"/_revs_diff", doc{"hidden": []string{rev}}).Strings("hidden.missing"))
	m.ann.With("Destination", "mine").Do(t, "COPY", m.db+"/hidden", nil).Want(404)
	assert.Contains(t, m.ann.Put(t, m.db+"/hidden?rev="+rev, doc{"assignee": "user_ann"}).Want(403).String("reason"), "may not read")
	m.ann.Delete(t, m.db+"/hidden?rev="+rev).Want(403)

	info := m.ann.Get(t, m.db).Want(200)
	assert.Equal(t, []any{"jobs", 2}, []any{info.String("db_name"), info.Int("doc_count")})
	assert.Equal(t, "her photo", m.ann.Get(t, m.db+"/hers/f").Want(200).Text())

	// A copy is reached only through the app's own URL, and couchgate's notes in it not at all.
	require.NotEmpty(t, m.userDatabases(t, "query"))
	for _, name := range m.userDatabases(t, "query") {
		m.ann.Get(t, "/"+url.QueryEscape(name)+"/_all_docs").Want(403)
	}
	m.ann.Get(t, m.db+"/_local/couchgate-description").Want(404)
	assert.Len(t, m.push(t, m.ann, doc{"_id": "_local/couchgate-position"}), 1)
}

func TestViewsAndValidationWorkUnderAReadRule(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork, "--design-docs", folderWith(t, "jobs/app.json", `{
		"views": {"hours": {"map": "function (doc) { emit(doc._id, doc.hours); }", "reduce": "_sum"}},
		"validate_doc_update": "function (doc) { if (!doc.hours) throw({forbidden: 'hours are needed'}); }"}`))
	rev := m.put(t, m.boss, "a", doc{"assignee": "user_ann", "hours": 2})
	m.put(t, m.boss, "b", doc{"assignee": "user_bob", "hours": 40})
	sum := func(user *harness.Client) int {
		return user.Get(t, m.db+"/_design/app/_view/hours").Want(200).Int("rows.0.value")
	}
	assert.Equal(t, []int{2, 42}, []int{sum(m.ann), sum(m.boss)})

	// The function's refusal is kept and undone like a rule's, although it would refuse the tombstone too.
	assert.Equal(t, []string{"hours are needed"}, m.push(t, m.ann, revision("a", doc{"assignee": "user_ann"}, "2-a", rev)))
	assert.Equal(t, []string{"a"}, m.ann.Get(t, m.db+"/_refused").Pluck("rows", "id"))
	assert.JSONEq(t, "{}", m.ann.Post(t, m.db+"/_revs_diff", doc{"a": []string{"2-a"}}).Text())
	assert.Equal(t, 2, sum(m.ann))
}

func TestQueriesUnderAReadRuleTellTheWordAttachmentsInTextFromTheField(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork, "--design-docs", folderWith(t, "jobs/app.json", `{"views": {
		"titles": {"map": "function (doc) { emit(doc.title, Object.keys(doc._attachments || {})); }"}}}`))
	titles := []string{"see _attachments", "see _b", `see "_attachments": here`, "see cgAttachmnts"}
	for i, title := range titles {
		m.put(t, m.boss, strconv.Itoa(i), doc{"assignee": "user_ann", "title": title, "_attachments": files(strconv.Itoa(i), "content")})
	}
	// The owner's queries go to the source, and Ann's to her copy.
	for _, user := range []*harness.Client{m.boss, m.ann} {
		rows := user.Get(t, m.db+"/_design/app/_view/titles").Want(200)
		assert.Equal(t, titles, rows.Pluck("rows", "key"))
		assert.Equal(t, []string{"0", "1", "2", "3"}, rows.Pluck("rows", "value.0"))
		found := user.Post(t, m.db+"/_find", doc{
			"selector": doc{"title": doc{"$regex": "e _att"}, "_attachments.0.length": 7}, "fields": []string{"title", "_attachments.0.length"},
		}).Want(200)
		assert.JSONEq(t, `[{"title": "see _attachments", "_attachments": {"0": {"length": 7}}}]`, found.At("docs").Text())
	}
}

func TestAStandInIsTheRealRevisionToAPlainWriteAndNeverReachesTheSource(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	original := m.put(t, m.boss, "a", doc{"group": "north", "_attachments": doc{"f": inline("text/plain", "photo")}})
	regain := func() *harness.Reply {
		m.setMember(t, "ann", doc{"groups": []string{}})
		require.Empty(t, m.ids(t, m.ann))
		m.setMember(t, "ann", doc{"groups": []string{"north"}})
		return m.ann.Get(t, m.db+"/a?revs=true").Want(200)
	}
	regain()
	standIn := regain()
	require.NotEqual(t, original, standIn.String("_rev"))
	assert.Equal(t, "photo", m.ann.Get(t, m.db+"/a/f").Want(200).Text())

	tombstone := "2-" + standIn.String("_revisions.ids.1")
	for _, user := range []*harness.Client{m.ann, m.boss} {
		assert.Empty(t, m.push(t, user, revision("a", doc{"_deleted": true}, tombstone, original)))
		assert.Empty(t, m.push(t, user, revision("a", doc{"group": "forged"}, standIn.String("_rev"), tombstone, original)))
	}
	assert.Equal(t, "north", m.boss.Get(t, m.db+"/a").Want(200).String("group"))
	source := "/__couchdb/" + url.QueryEscape(m.server.Store.Prefix+"$"+strings.TrimPrefix(m.id, "tenant_")+"$jobs")
	assert.Equal(t, []string{original}, m.root.Get(t, source+"/_changes?style=all_docs").Want(200).Pluck("results.0.changes", "rev"))

	edited := m.ann.Get(t, m.db+"/a").Doc("")
	edited["done"] = true
	rev := m.ann.Put(t, m.db+"/a", edited).Want(201).String("rev")
	assert.Equal(t, []string{rev}, m.root.Get(t, source+"/_changes?style=all_docs").Pluck("results.0.changes", "rev"))
	assert.Equal(t, rev, m.ann.Get(t, m.db+"/a").String("_rev"))
	assert.Equal(t, "photo", m.ann.Get(t, m.db+"/a/f").Want(200).Text())
	m.ann.Put(t, m.db+"/a", edited).Want(409)

	m.ann.Delete(t, m.db+"/a/f?rev="+regain().String("_rev")).Want(200)
	m.ann.Delete(t, m.db+"/a?rev="+regain().String("_rev")).Want(200)
	assert.Empty(t, m.ids(t, m.boss))
}

func TestDeletingADatabaseErasesItsCopies(t *testing.T) {
	t.Parallel()
	m := newTeam(t, harness.Start(t, "--dev", "--self-service", "jobs", "--rules", folderWith(t, "jobs.yaml", "read: '!has(doc.hidden)'")))
	m.boss.Put(t, m.db, nil).Want(201)
	m.put(t, m.boss, "old", doc{})
	assert.Equal(t, []string{"old"}, m.found(t, m.ann))
	require.Len(t, m.userDatabases(t, "query"), 1)
	m.boss.Delete(t, m.db).Want(200)
	assert.Empty(t, m.userDatabases(t, "query"))
	m.ann.Get(t, m.db+"/old").Want(404)

	m.boss.Put(t, m.db, nil).Want(201)
	m.put(t, m.boss, "new", doc{})
	assert.Equal(t, []string{"new"}, m.ids(t, m.ann))
	assert.Equal(t, []string{"new"}, m.found(t, m.ann))
}

func TestTheRulesOfTheLastStartAreInForceOnEveryInstance(t *testing.T) {
	t.Parallel()
	m := startTeam(t, "create: true")
	m.put(t, m.ann, "a", doc{"assignee": "user_bob"})
	sees := func(want ...string) {
		t.Helper()
		harness.Until(t, "the first instance follows", func() bool { return len(m.ids(t, m.ann)) == len(want) })
		assert.ElementsMatch(t, want, m.ids(t, m.ann))
	}
	m.server.Store.Start(t, flagsFor(t, assignedWork)...).Stop()
	sees()

	careless := m.server.Store.Start(t, "--dev", "--app", "jobs")
	assert.Empty(t, m.ids(t, m.ann.At(careless)))
	assert.Contains(t, careless.Log(), "the stored rules stay in force")

	m.server.Store.Start(t, "--dev", "--app", "jobs", "--rules", t.TempDir())
	sees("a")
}

func TestAnOwnersCompactionReachesTheCopies(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	edited := m.put(t, m.boss, "edited", doc{"assignee": "user_ann", "text": "private"})
	withdrawn := m.put(t, m.boss, "withdrawn", doc{"assignee": "user_ann", "text": "private"})
	require.Len(t, m.found(t, m.ann), 2)
	m.put(t, m.boss, "edited", doc{"assignee": "user_ann"})
	m.put(t, m.boss, "withdrawn", doc{"assignee": "user_bob"})

	m.ann.Post(t, m.db+"/_compact", doc{}).Want(403)
	m.boss.Post(t, m.db+"/_compact", doc{}).Want(202)
	assert.Empty(t, m.userDatabases(t, "query"))
	for _, user := range []*harness.Client{m.ann, m.boss} {
		for _, path := range []string{"/edited?rev=" + edited, "/withdrawn?rev=" + withdrawn} {
			harness.Until(t, "the old revision is gone", func() bool { return user.Get(t, m.db+path).Want(200, 404).Status == 404 })
		}
	}
	assert.Equal(t, []string{"edited"}, m.found(t, m.ann))
}
