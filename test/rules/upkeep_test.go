package rules_test

import (
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestWhatIsKeptBesideASourceGoesWhenItIsOfNoMoreUse(t *testing.T) {
	t.Parallel()
	m := startTeam(t, "read: user.role == 'owner' || doc.assignee == user.id || doc.to == user.email\ncreate: user.role == 'owner'\n")
	cat := m.join(t, "cat", "member")
	m.put(t, m.boss, "a", doc{"assignee": "user_cat"})
	query := func(user *harness.Client) []string {
		return user.Post(t, m.db+"/_find", doc{"selector": doc{}}).Want(200).Pluck("docs", "_id")
	}
	for _, user := range []*harness.Client{m.ann, m.bob} {
		require.Len(t, m.push(t, user, revision("mine", nil, "1-a")), 1)
		query(user)
	}
	query(cat)
	left := func(copies, refused int) {
		t.Helper()
		harness.Until(t, "the databases are erased", func() bool {
			return len(m.userDatabases(t, "query")) == copies && len(m.userDatabases(t, "refused")) == refused
		})
		require.Len(t, m.userDatabases(t, "index"), 1)
	}
	left(3, 2)
	inStore := func(name string) string { return "/__couchdb/" + url.QueryEscape(name) }
	head := func() harness.JSON {
		return m.root.Get(t, inStore(m.userDatabases(t, "index")[0])+"/head").Want(200).JSON
	}
	require.Contains(t, head().Text(), "user_ann")
	require.False(t, head().Has("segments"))

	m.boss.Delete(t, "/__tenants/"+m.id+"/members/user_ann").Want(200, 204)
	left(2, 1)
	harness.Until(t, "the index is written anew", func() bool { return head().Has("segments") && !strings.Contains(head().Text(), "user_ann") })

	// A deleted user can be restored, so their refused edits stay.
	m.root.Delete(t, "/__users/user_bob").Want(200)
	left(1, 1)
	assert.Contains(t, m.server.Store.Run(t, "doctor", "--dev", "--app", "jobs").Stdout, "copies for queries: 1, lists of refused edits: 1")

	position := inStore(m.userDatabases(t, "query")[0]) + "/_local/couchgate-position"
	idle := m.root.Get(t, position).Want(200).Doc("")
	idle["used"] = "2020-01-01T00:00:00Z"
	m.root.Put(t, position, idle).Want(201)
	m.server.Restart()
	left(0, 1)
	assert.Equal(t, []string{"a"}, query(cat))

	m.boss.Delete(t, "/__tenants/"+m.id).Want(200)
	left(0, 1)
	m.root.Post(t, "/__tenants/"+m.id+"/purge", nil).Want(200)
	for _, kind := range []string{"refused", "index", "history"} {
		assert.Empty(t, m.userDatabases(t, kind))
	}
}

func TestEachKindOfRestoreBeginsARecovery(t *testing.T) {
	t.Parallel()
	archive := func(t *testing.T) string { return filepath.Join(t.TempDir(), "archive.tar.gz") }
	for kind, restore := range map[string]func(*testing.T, team){
		"a deployment's archive": func(t *testing.T, m team) {
			path, to := archive(t), harness.NewStore(t)
			m.server.Store.Run(t, "backup", path).Want(0)
			to.Run(t, "import", path).Want(0)
			m.server.Store = to
		},
		"a tenant's archive": func(t *testing.T, m team) {
			path := archive(t)
			m.server.Store.Run(t, "export", m.id, path).Want(0)
			m.server.Store.Run(t, "import", path).Want(0)
		},
		"a folder": func(t *testing.T, m team) {
			if harness.CouchDBURL() != "" {
				t.Skip("only the embedded store has folders")
			}
			to := harness.EmbeddedStore(t)
			m.server.Store.Run(t, "backup", to.DataDir).Want(0)
			m.server.Store = to
		},
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			m := startTeam(t, "create: user.role == 'owner' || doc.group in user.groups\n")
			recovering := func() bool {
				return m.root.Get(t, "/api/v1/admin/tenants/"+m.id+"/databases").Want(200).Has("data.0.recoveringUntil")
			}
			refused := func(args ...string) harness.Result {
				return m.server.Store.Run(t, append([]string{"refused"}, args...)...)
			}
			require.Len(t, m.push(t, m.ann, revision("before", doc{"group": "north"}, "1-a")), 1)
			require.False(t, recovering())
			restore(t, m)
			m.server.Restart()
			require.True(t, recovering())
			if kind == "a deployment's archive" {
				assert.Contains(t, m.server.Store.Run(t, "doctor", "--dev", "--app", "jobs").Stdout, m.id+"/jobs until")
				assertTheOperatorSettlesRefusedEdits(t, m, refused)
			}
			assert.Contains(t, refused("end-recovery").Want(0).Stdout, "ended: 1.")
			m.server.Restart()
			assert.False(t, recovering(), "only the first start is a restore")
		})
	}
}

func assertTheOperatorSettlesRefusedEdits(t *testing.T, m team, refused func(...string) harness.Result) {
	require.Len(t, m.push(t, m.ann, revision("north", doc{"group": "north"}, "1-a"), revision("south", doc{"group": "south"}, "1-a")), 2)
	require.Len(t, m.push(t, m.bob, revision("west", doc{"group": "west"}, "1-a")), 1)
	listed := refused("list", "--tenant", m.id).Want(0).Stdout
	assert.Equal(t, 4, strings.Count(listed, "\n"), listed)
	assert.Equal(t, 3, strings.Count(listed, `"recovering":true`), listed)

	m.setMember(t, "ann", doc{"groups": []string{"north"}})
	assert.Contains(t, refused("retry", "--all").Want(0).Stdout, "Stored: 1. Still refused: 2.")
	assert.Equal(t, []string{"north"}, m.ids(t, m.boss), "what was undone before the restore stays so")
	refused("accept").Want(2)
	assert.Contains(t, refused("list", "--tenant", "tenant_none").Want(1).Stderr, "no tenant")
	assert.Contains(t, refused("accept", "--tenant", m.id, "--doc", "east").Want(1).Stderr, "no such refused edit")
	refused("accept", "--tenant", m.id, "--doc", "before").Want(0)
	refused("accept", "--all", "--user", "bob").Want(0)
	assert.Equal(t, []string{"before", "north", "west"}, m.ids(t, m.ann))
	assert.Equal(t, []string{"south"}, m.ann.Get(t, m.db+"/_refused").Want(200).Pluck("rows", "id"))
}
