package rules_test

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestTheServerStampsEditsAndNumbersDocuments(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, `
create: doc.createdBy == user.id && !has(doc.bad)
update: changed == ['text']
stamp:
  create: {createdBy: user.id, number: next(doc.project)}
  update: {updatedBy: user.id}
`)
	stamped := func(project, text string, number int, by string) doc {
		return doc{"project": project, "text": text, "number": number, "createdBy": "user_ann", "updatedBy": by}
	}
	for range 2 {
		assert.Len(t, m.push(t, m.ann,
			revision("a", doc{"project": "p", "text": "a", "number": 9, "createdBy": "user_bob"}, "1-a"), revision("bad", doc{"project": "p", "bad": true}, "1-a"),
			revision("b", doc{"project": "p", "text": "b"}, "1-a"), revision("c", doc{"project": "q", "text": "c"}, "1-a")), 1)
	}
	m.assertJob(t, m.ann, "a", stamped("p", "a", 1, "user_ann"))
	m.assertJob(t, m.ann, "b", stamped("p", "b", 2, "user_ann"))
	m.assertJob(t, m.ann, "c", stamped("q", "c", 1, "user_ann"))

	// Her device has not pulled the numbers yet.
	m.accepts(t, m.ann, revision("a", doc{"project": "p", "text": "more"}, "2-x", "1-a"))
	m.assertJob(t, m.ann, "a", stamped("p", "more", 1, "user_ann"))
	m.put(t, m.bob, "b", stamped("p", "his", 7, "user_boss"))
	m.assertJob(t, m.ann, "b", stamped("p", "his", 2, "user_bob"))
	m.put(t, m.bob, "b", stamped("p", "b", 2, "user_bob"))
	m.accepts(t, m.ann, revision("b", deletion, "2-x", "1-a"))
	m.bob.Get(t, m.db+"/b").Want(404)

	// She deletes a document, and pulls its stamped form before she pushes.
	withStamps := revision("c", stamped("q", "c", 1, "user_ann"), m.revOf(t, m.ann, "c"))
	assert.Equal(t, []string{hasChanged}, m.push(t, m.ann, revision("c", deletion, "2-x", "1-a"), withStamps))
	m.ann.Post(t, m.db+"/_refused/c?rev=2-x", nil).Want(201)
	m.bob.Get(t, m.db+"/c").Want(404)

	m.server.Kill()
	m.server.Restart()
	m.put(t, m.ann, "b", doc{"project": "p", "text": "again"})
	m.assertJob(t, m.bob, "b", stamped("p", "again", 3, "user_ann"))

	key := m.server.Client().WithToken(strings.TrimSpace(m.server.Store.Run(t, "apikey", "create", "--name", "office", "--permission", "DATA_READ,DATA_WRITE").Want(0).Stdout))
	m.put(t, key, "imported", stamped("p", "old", 70, "user_bob"))
	m.assertJob(t, m.bob, "imported", stamped("p", "old", 70, "user_bob"))
	m.accepts(t, key, revision("imported", doc{"text": "other"}, "1-0"))
	assert.Len(t, m.bob.Get(t, m.db+"/imported?conflicts=true").Strings("_conflicts"), 1, "a key's push is stored as it is")
}

func TestNumbersGoOnAfterThoseThatDocumentsHold(t *testing.T) {
	t.Parallel()
	m := startTeam(t, `
stamp:
  create:
    number: 1000 + next(doc.project)
    code: "doc.project + '-' + string(next('code ' + doc.project))"
`)
	next := func(id, project string, number int, code string) {
		t.Helper()
		m.put(t, m.ann, id, doc{"project": project})
		m.assertJob(t, m.ann, id, doc{"project": project, "number": number, "code": code})
	}
	next("a", "p", 1001, "p-1")
	key := m.server.Client().WithToken(strings.TrimSpace(m.server.Store.Run(t, "apikey", "create", "--name", "office", "--permission", "DATA_READ,DATA_WRITE").Want(0).Stdout))
	m.put(t, key, "odd", doc{"project": "p", "number": 1e30, "code": "other-50"})
	m.put(t, key, "imported", doc{"project": "p", "number": 1070, "code": "p-8"})
	next("b", "p", 1071, "p-9")
	next("c", "q", 1001, "q-1")

	m.root.Delete(t, "/__couchdb/"+url.PathEscape(m.userDatabases(t, "index")[0])).Want(200)
	next("d", "p", 1072, "p-10")
}
