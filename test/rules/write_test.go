package rules_test

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

const (
	notAuthor   = "only the author may edit"
	mustSign    = "a document must name its author"
	noDeleting  = "the app's rules do not let you delete this document"
	authorRules = `
create:
  - require: doc.author == user.id
    message: ` + mustSign + `
update:
  - require: old.author == user.id || size(changed) == 0
    message: ` + notAuthor + `
  - require: "!('author' in changed)"
delete: user.role == 'owner'
`
)

func multipartBody(document string, content string) string {
	return "--b\r\nContent-Type: application/json\r\n\r\n" + document + "\r\n--b\r\n\r\n" + content + "\r\n--b--"
}

func TestEveryWayToWriteIsJudged(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{"write rules": authorRules, "with a read rule": authorRules + "read: true\n"} {
		t.Run(name, func(t *testing.T) {
			m := startTeam(t, rules)
			const hers = `"author":"user_ann"`
			// In each request, ID is a document of Ann's with the attachment f, and REV its revision.
			for i, c := range []struct{ method, path, header, body, reason string }{
				{"PUT", "/ID-new", "", `{` + hers + `}`, mustSign},
				{"PUT", "/ID-new", "", `{"author":"user_bob","auth\u006fr":"user_ann"}`, mustSign},
				{"POST", "", "", `{` + hers + `}`, mustSign},
				{"POST", "?batch=ok", "", `{"_id":"ID","_rev":"REV",` + hers + `}`, notAuthor},
				{"PUT", "/ID?rev=REV", "", `{"_id":"other",` + hers + `}`, notAuthor},
				{"PUT", "//ID/", "If-Match: REV", `{` + hers + `}`, notAuthor},
				{"PUT", "/ID?new_edits=false", "", `{"_revisions":{"start":2,"ids":["x","HASH"]},` + hers + `}`, notAuthor},
				{"PUT", "/ID/g?rev=REV", "Content-Type: image/png", "bytes", notAuthor},
				{"DELETE", "/ID/f?rev=REV", "", "", notAuthor},
				{"COPY", "/ID", "Destination: ID-copy", "", mustSign},
				{"COPY", "/_local/note", "Destination: ID?rev=REV", "", notAuthor},
				{
					"PUT", "/ID?rev=REV", "Content-Type: multipart/related; boundary=b",
					multipartBody(`{`+hers+`,"_attachments":{"g":{"follows":true,"content_type":"a/b","length":2}}}`, "hi"), notAuthor,
				},
				{"POST", "/_bulk_docs", "", `{"docs":[{"_id":"ID","_rev":"REV",` + hers + `}]}`, notAuthor},
				{"POST", "/_bulk_docs", "", `{"docs":[{"_id":"ID","_revisions":{"start":2,"ids":["x","HASH"]},` + hers + `}],"new_edits":false}`, notAuthor},
			} {
				id := fmt.Sprint("d", i)
				rev := m.put(t, m.ann, id, doc{"author": "user_ann", "_attachments": doc{"f": inline("text/plain", "hello")}})
				fill := strings.NewReplacer("ID", id, "REV", rev, "HASH", rev[len("1-"):]).Replace
				ask := func(user *harness.Client) *harness.Reply {
					if strings.Contains(c.path, "_local") {
						m.put(t, user, "_local/note", doc{"author": "user_ann"})
					}
					if name, value, ok := strings.Cut(fill(c.header), ": "); ok {
						user = user.With(name, value)
					}
					return user.Do(t, c.method, m.db+fill(c.path), fill(c.body))
				}
				before := m.boss.Get(t, m.db+"/_changes?style=all_docs").Want(200).At("results").Text()
				refusal := ask(m.bob).Want(403, 201)
				assert.Contains(t, refusal.Text(), `"error":"forbidden"`, "%v", c)
				assert.Contains(t, refusal.Text(), c.reason, "%v", c)
				assert.Equal(t, before, m.boss.Get(t, m.db+"/_changes?style=all_docs").At("results").Text(), "%v", c)

				assert.NotContains(t, ask(m.ann).Want(200, 201).Text(), "error", "%v", c)
				assert.NotEqual(t, before, m.boss.Get(t, m.db+"/_changes?style=all_docs").At("results").Text(), "%v", c)
			}
			assert.Equal(t, "hello", m.bob.Get(t, m.db+"/d9-copy/f").Want(200).Text())
			assert.Equal(t, "hi", m.bob.Get(t, m.db+"/d11/g").Want(200).Text())

			rev := m.put(t, m.ann, "gone", doc{"author": "user_ann"})
			assert.Equal(t, noDeleting, m.ann.Delete(t, m.db+"/gone?rev="+rev).Want(403).String("reason"))
			assert.Equal(t, noDeleting, m.ann.Put(t, m.db+"/gone", doc{"_rev": rev, "_deleted": true}).Want(403).String("reason"))
			assert.Equal(t, []string{noDeleting}, m.push(t, m.ann, revision("gone", doc{"_deleted": true}, "2-x", rev)))
			m.boss.Delete(t, m.db+"/gone?rev=1-stale").Want(409)
			m.boss.Delete(t, m.db+"/gone?rev="+rev).Want(200)
			m.boss.Delete(t, m.db+"/never").Want(404)
			m.bob.Put(t, m.db+"/gone", doc{"author": "user_bob"}).Want(201)
			m.bob.Put(t, m.db+"/gone", doc{"author": "user_bob"}).Want(409)
		})
	}
}

func TestARefusalIsForOneDocumentAndTheEditIsKept(t *testing.T) {
	t.Parallel()
	m := startTeam(t, authorRules)
	viewer := m.join(t, "vi", "viewer")
	assert.JSONEq(t, `{"rows":[]}`, m.bob.Get(t, m.db+"/_refused").Want(200).Text())

	rows := m.bob.Post(t, m.db+"/_bulk_docs", `{"docs":[{"_id":"a","author":"user_bob"},{"_id":"b"},{"_id":"_c"},{"_id":"a","author":"user_bob"},{"author":"user_bob"}]}`).Want(201)
	assert.True(t, rows.Bool("0.ok") && rows.Bool("4.ok"), rows.Text())
	assert.Equal(t, []string{"forbidden", "illegal_docid", "conflict"}, []string{rows.String("1.error"), rows.String("2.error"), rows.String("3.error")})

	forged := revision("c", doc{"author": "user_ann", "text": "<b>", "_attachments": doc{"f": inline("a/b", "photo")}}, "1-c")
	for range 2 {
		assert.Equal(t, []string{mustSign}, m.push(t, m.bob, forged, revision("d", doc{"author": "user_bob"}, "1-d")))
	}
	assert.Len(t, m.ids(t, m.ann), 3)
	kept := m.bob.Get(t, m.db+"/_refused").Want(200)
	require.Equal(t, []string{"b", "c"}, kept.Pluck("rows", "id"))
	assert.Equal(t, []string{"1-c", mustSign}, []string{kept.String("rows.1.rev"), kept.String("rows.1.reason")})
	assert.Regexp(t, `^\d{4}-.*Z$`, kept.String("rows.1.at"))
	delete(forged, "_revisions")
	assert.Equal(t, fmt.Sprint(forged), fmt.Sprint(kept.Doc("rows.1.doc")))
	assert.Empty(t, m.ann.Get(t, m.db+"/_refused").Want(200).Items("rows"))

	// What the store has already is no edit, whoever offers it, and its content stays.
	assert.Empty(t, m.push(t, viewer, revision("d", doc{"author": "nobody"}, "1-d")))
	assert.Equal(t, "user_bob", m.ann.Get(t, m.db+"/d").String("author"))
	assert.Len(t, m.push(t, viewer, revision("e", doc{"author": "user_vi"}, "1-e")), 1)
	assert.Equal(t, []string{"e"}, viewer.Get(t, m.db+"/_refused").Pluck("rows", "id"))
}

func TestConflictsCannotBeUsedToGetRoundARule(t *testing.T) {
	t.Parallel()
	m := startTeam(t, authorRules)
	gone := doc{"_deleted": true}
	hash := strings.Repeat("ab", 16)
	m.store(t, revision("a", doc{"author": "user_ann", "text": "loser"}, "1-0"), revision("a", doc{"author": "user_ann", "text": "winner"}, "1-"+hash))

	assert.Equal(t, []string{notAuthor}, m.push(t, m.bob, revision("a", gone, "2-x", "1-"+hash)), "closing the winner changes the text")
	for _, spelling := range []string{"1-" + strings.ToUpper(hash), "1-" + strings.Repeat("x", 16)} {
		assert.Equal(t, []string{"Invalid rev format"}, m.push(t, m.bob, revision("a", gone, "2-x", spelling)))
	}
	// Each of these alone only closes a leaf. Together they would delete the document.
	assert.Equal(t, []string{noDeleting}, m.push(t, m.ann, revision("a", gone, "2-y", "1-0"), revision("a", gone, "2-z", "1-"+hash)))
	assert.Equal(t, "winner", m.bob.Get(t, m.db+"/a").Want(200).String("text"))

	// A deletion of nothing needs no right, and so carries nothing.
	assert.Empty(t, m.push(t, m.bob, revision("b", doc{"_deleted": true, "smuggled": true}, "2-b", "1-b")))
	assert.NotContains(t, m.ann.Get(t, m.db+"/b?rev=2-b").Want(200).Text(), "smuggled")
}

func TestRulesSeeAttachmentsAsTheyAre(t *testing.T) {
	t.Parallel()
	m := startTeam(t, `
read: "!has(doc.private) || user.role == 'owner'"
create: "!has(doc._attachments) || doc._attachments.all(name, doc._attachments[name].length <= 100)"
update: "!('_attachments' in changed) || user.role == 'owner'"
`)
	text, large := strings.Repeat("a", 100), strings.Repeat("a", 101)
	understated := inline("text/plain", large)
	understated["length"] = 1
	m.ann.Put(t, m.db+"/a", doc{"_attachments": doc{"f": understated}}).Want(403)
	m.ann.Put(t, m.db+"/a/f", io.MultiReader(strings.NewReader(large))).Want(403)
	rev := m.ann.With("Content-Type", "text/plain").Put(t, m.db+"/a/f", io.MultiReader(strings.NewReader(text))).Want(201).String("rev")

	// PouchDB sends an unchanged attachment again, and CouchDB's digest of a text is not that of the text.
	assert.Empty(t, m.push(t, m.ann, revision("a", doc{"n": 1, "_attachments": doc{"f": inline("text/plain", text)}}, "2-a", rev)))
	assert.Len(t, m.push(t, m.ann, revision("a", doc{"_attachments": doc{"f": inline("text/plain", strings.ToUpper(text))}}, "3-a", "2-a")), 1)
	current := m.ann.Get(t, m.db+"/a").Want(200).Doc("")
	current["n"] = 2
	m.ann.Put(t, m.db+"/a", current).Want(201)
	assert.Equal(t, text, m.bob.Get(t, m.db+"/a/f").Want(200).Text())

	// A stub must not fetch an attachment from a time when the document was hidden.
	hidden := m.put(t, m.boss, "b", doc{"private": true, "_attachments": doc{"f": inline("a/b", "secret")}})
	m.boss.Delete(t, m.db+"/b?rev="+hidden).Want(200)
	m.ann.Put(t, m.db+"/b?new_edits=false", revision("b", doc{"_attachments": doc{"f": doc{"stub": true, "revpos": 1}}}, "2-b", hidden)).Want(403)
}

func TestRulesSeeStoredValuesAndNeverTheToken(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, `create: doc.mail == user.email && tenant.metadata.open && tenant.id == doc.tenant && timestamp(doc.due) > now`)
	eve := m.server.Client().WithToken(m.server.DevToken(t, doc{"sub": "eve", "email": "Eve@example.com"}))
	eve.Post(t, "/__bootstrap", nil).Want(200, 201)
	m.setMember(t, "eve", doc{"role": "member"})
	entry := doc{"mail": "eve@example.com", "tenant": m.id, "due": "2999-01-01T00:00:00Z"}
	eve.Post(t, m.db, entry).Want(403)

	tenant := m.boss.Get(t, "/__tenants/"+m.id).Want(200)
	m.boss.Put(t, "/__tenants/"+m.id, doc{"_rev": tenant.String("_rev"), "name": "The firm", "metadata": doc{"open": true}}).Want(200, 201)
	eve.Post(t, m.db, entry).Want(201)
	m.server.Client().WithToken(m.server.DevToken(t, doc{"sub": "bob", "email": "eve@example.com"})).Post(t, m.db, entry).Want(403)
	entry["due"] = "2001-01-01T00:00:00Z"
	eve.Post(t, m.db, entry).Want(403)
}
