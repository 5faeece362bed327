package rules_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

const withHistory = `read: user.role == 'owner' || doc.assignee == user.id
create: user.role == 'owner'
update:
  - require: user.role == 'owner' || !('price' in changed)
    message: only the owner sets prices
delete: true
stamp:
  create: {createdBy: user.id, number: next('jobs')}
  update: {updatedBy: user.id}
`

// key makes an API key with some permissions.
func (m team) key(t *testing.T, permissions string) *harness.Client {
	t.Helper()
	made := m.server.Store.Run(t, "apikey", "create", "--name", strings.ToLower(permissions), "--permission", permissions).Want(0)
	return m.server.Client().WithToken(strings.TrimSpace(made.Stdout))
}

// story gives each row of a history as its author, what changed, and what was overwritten.
func story(page *harness.Reply) (rows []string) {
	for _, row := range page.Want(200).Items("rows") {
		text := fmt.Sprint(row.String("by"), " ", row.Strings("changed"))
		if row.Has("overwrote") {
			text += fmt.Sprint(" over ", row.Strings("overwrote"))
		}
		if row.Has("deleted") {
			text += " deleted"
		}
		rows = append(rows, text)
	}
	return rows
}

// besideSource is all that the databases of a kind hold.
func (m team) besideSource(t *testing.T, kind string) (text string) {
	t.Helper()
	for _, name := range m.userDatabases(t, kind) {
		text += m.root.Get(t, "/__couchdb/"+url.PathEscape(name)+"/_all_docs?include_docs=true").Want(200).Text()
	}
	return text
}

func TestHistory(t *testing.T) {
	t.Parallel()
	m := startTeam(t, withHistory, "--app", "plain")
	history := m.db + "/_history/"
	hers := func(fields doc) doc { fields["assignee"] = "user_ann"; return fields }

	t.Run("says who changed what, in pages", func(t *testing.T) {
		id := url.QueryEscape("a/b c")
		first := m.put(t, m.boss, id, hers(doc{"title": "Roof"}))
		m.put(t, m.boss, id, hers(doc{"title": "Roof, north"}))
		require.Empty(t, m.push(t, m.ann, revision("a/b c", hers(doc{"title": "Roof, south", "done": true}), "2-x", first)))
		want := []string{"user_ann [done title] over [title]", "user_boss [title]", "user_boss [assignee title]"}
		whole := m.ann.Get(t, history+id)
		assert.Equal(t, want, story(whole))
		assert.Equal(t, []string{"Roof, south", "Roof, north", "Roof"}, whole.Pluck("rows", "doc.title"))
		assert.NotEmpty(t, whole.String("rows.2.at"))
		next := ""
		for i := range want {
			page := m.ann.Get(t, history+id+"?limit=1&before="+next)
			require.Equal(t, want[i:i+1], story(page))
			if require.Equal(t, i < 2, page.Has("next")); i < 2 {
				next = page.String("next")
			}
		}
		m.bob.Get(t, history+id).Want(404)
		m.ann.Get(t, history+"unknown").Want(404)
		m.ann.Get(t, history+id+"?limit=201").Want(400)
		m.ann.Get(t, history+id+"?before=x").Want(400)
		m.ann.Post(t, history+id, doc{}).Want(400)
		m.ann.Post(t, history+id, doc{"rev": "2-x"}).Want(404)
		m.ann.Get(t, "/t/"+m.id+"/plain/_history/a").Want(404)
	})

	t.Run("tells nothing of a hidden version", func(t *testing.T) {
		first := m.put(t, m.boss, "hidden", hers(doc{"title": "A"}))
		secret := m.put(t, m.boss, "hidden", doc{"title": "B", "note": "secret"})
		m.put(t, m.boss, "hidden", hers(doc{"title": "B"}))
		require.Empty(t, m.push(t, m.boss, revision("hidden", hers(doc{"title": "C"}), "2-x", first)))
		assert.Equal(t, "user_boss [title] over [title]", story(m.boss.Get(t, history+"hidden"))[0])
		assert.Equal(t, []string{"user_boss [title]", "user_boss [title]", "user_boss [assignee title]"}, story(m.ann.Get(t, history+"hidden")))
		m.ann.Post(t, history+"hidden", doc{"rev": secret}).Want(404)
		m.put(t, m.boss, "hidden", doc{})
		m.ann.Get(t, history+"hidden").Want(404)
		m.ann.Post(t, history+"hidden", doc{"rev": first}).Want(404)
	})

	t.Run("a restore is an update, also of a deleted document", func(t *testing.T) {
		contents := map[string]string{"photo": "pixels", "copy": "pixels", "empty": "", "film": strings.Repeat("frame", 20_000), "notes": strings.Repeat("words ", 50)}
		files := doc{}
		for name, content := range contents {
			files[name] = inline("image/png", content)
		}
		files["notes"] = inline("text/plain", contents["notes"])
		cheap := m.put(t, m.boss, "gone", hers(doc{"price": 1}))
		full := m.put(t, m.boss, "gone", hers(doc{"price": 2, "_attachments": files}))
		number := m.ann.Get(t, m.db+"/gone").Int("number")
		deletion := m.ann.Delete(t, m.db+"/gone?rev="+full).Want(200).String("rev")
		assert.Equal(t, "user_ann [] deleted", story(m.ann.Get(t, history+"gone"))[0])
		m.bob.Post(t, history+"gone", doc{"rev": full}).Want(404)
		m.ann.Post(t, history+"gone", doc{"rev": deletion}).Want(400)
		assert.Equal(t, "only the owner sets prices", m.ann.Post(t, history+"gone", doc{"rev": cheap}).Want(403).String("reason"))
		m.ann.Post(t, history+"gone", doc{"rev": full}).Want(201)
		back := m.ann.Get(t, m.db+"/gone").Want(200)
		assert.Equal(t, []any{"user_boss", number, "user_ann"}, []any{back.String("createdBy"), back.Int("number"), back.String("updatedBy")})
		assert.Len(t, story(m.ann.Get(t, history+"gone")), 4)

		// This time the history has the files already.
		m.ann.Delete(t, m.db+"/gone?rev="+back.String("_rev")).Want(200)
		m.ann.Post(t, history+"gone", doc{"rev": full}).Want(201)
		for name, content := range contents {
			assert.Equal(t, content, m.ann.Get(t, m.db+"/gone/"+name).Want(200).Text(), name)
		}
	})

	t.Run("keys, the console and roles", func(t *testing.T) {
		reader, writer, viewer := m.key(t, "DATA_READ"), m.key(t, "DATA_WRITE"), m.join(t, "vic", "viewer")
		first := m.put(t, m.boss, "keyed", doc{"assignee": "user_vic", "large": strings.Repeat("x", 1<<20)})
		m.put(t, m.boss, "keyed", doc{"assignee": "user_vic"})
		inspected := "/__inspect/" + m.id + "/jobs/_history/keyed"
		assert.Len(t, reader.Get(t, history+"keyed").Want(200).String("rows.1.doc.large"), 1<<20)
		writer.Get(t, history+"keyed").Want(403)
		for _, may := range []*harness.Client{reader, viewer} {
			may.Post(t, history+"keyed", doc{"rev": first}).Want(403)
			may.Delete(t, history+"keyed").Want(403)
		}
		m.root.Post(t, inspected+"?as=boss", doc{"rev": first}).Want(403)
		m.root.Post(t, inspected, doc{"rev": first}).Want(201)
		assert.Equal(t, "user_root [large]", story(m.root.Get(t, inspected))[0])
		m.ann.Delete(t, history+"gone").Want(403)
		writer.Delete(t, history+"keyed").Want(200)
		assert.Len(t, story(viewer.Get(t, history+"keyed")), 1)
		assert.Len(t, story(m.ann.Get(t, history+"gone")), 6, "other documents keep theirs")
	})

	t.Run("compacting erases values and files, and offline edits still merge", func(t *testing.T) {
		first := m.put(t, m.boss, "erased", hers(doc{"customer": "Mrs Private", "_attachments": doc{"f": inline("image/png", "her face")}}))
		m.put(t, m.boss, "erased", hers(doc{"customer": "nobody"}))
		require.Contains(t, m.besideSource(t, "history"), "Mrs Private")
		m.boss.Post(t, m.db+"/_compact", doc{}).Want(202)
		assert.NotContains(t, m.besideSource(t, "history"), "Mrs Private")
		assert.NotContains(t, m.besideSource(t, "history"), "_attachments")
		assert.Len(t, story(m.boss.Get(t, history+"erased")), 1)
		m.boss.Post(t, history+"erased", doc{"rev": first}).Want(404)
		offline := hers(doc{"customer": "Mrs Private", "done": true, "_attachments": doc{"f": inline("image/png", "her face")}})
		require.Empty(t, m.push(t, m.ann, revision("erased", offline, "2-x", first)))
		merged := m.boss.Get(t, m.db+"/erased?conflicts=true")
		assert.Equal(t, []any{"nobody", true, false}, []any{merged.String("customer"), merged.Bool("done"), merged.Has("_conflicts")})
	})
}

func TestAHistoryExpiresButForItsDigests(t *testing.T) {
	t.Parallel()
	m := startTeam(t, "history: 1s\n")
	first := m.put(t, m.ann, "a", doc{"customer": "Mrs Private", "_attachments": doc{"f": inline("image/png", "her face")}})
	m.put(t, m.ann, "a", doc{"customer": "nobody"})
	require.Contains(t, m.besideSource(t, "history"), "Mrs Private")
	harness.Until(t, "the version has expired", func() bool { return len(story(m.ann.Get(t, m.db+"/_history/a"))) == 1 })
	m.ann.Post(t, m.db+"/_history/a", doc{"rev": first}).Want(404)
	m.server.Restart()
	harness.Until(t, "the sweep has erased it", func() bool { return strings.Contains(m.besideSource(t, "history"), "digests") })
	assert.NotRegexp(t, "Mrs Private|_attachments", m.besideSource(t, "history"))
}
