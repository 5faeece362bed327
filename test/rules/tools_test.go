package rules_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// startProjects has the recipe's rules, and Ann's project p with the issue i and the comment c.
func startProjects(t *testing.T, heading string, flags ...string) team {
	t.Helper()
	m := startTeam(t, sample(t, heading, "yaml"), flags...)
	if heading == "Private projects" {
		m.put(t, m.ann, "p", doc{"type": "project", "members": []string{"user_ann"}})
		m.put(t, m.ann, "i", doc{"type": "issue", "project": "p", "_attachments": doc{"f": inline("a/b", "plan")}})
		m.put(t, m.ann, "c", doc{"type": "comment", "issue": "i"})
	}
	return m
}

func TestTheRecipeForPrivateProjects(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startProjects(t, "Private projects")
	setMembers := func(archived bool, members ...string) {
		m.put(t, m.ann, "p", doc{"type": "project", "members": members, "archived": archived})
	}
	assert.Empty(t, m.ids(t, m.boss))
	m.bob.Put(t, m.db+"/c2", doc{"type": "comment", "issue": "i"}).Want(403)
	m.bob.Put(t, m.db+"/i2", doc{"type": "issue", "project": "p"}).Want(403)
	m.bob.Put(t, m.db+"/q", doc{"type": "project"}).Want(403)

	setMembers(false, "user_ann", "user_bob")
	assert.Equal(t, []string{"c", "i", "p"}, m.ids(t, m.bob))
	m.put(t, m.bob, "c2", doc{"type": "comment", "issue": "i", "author": "user_ann"})
	assert.Equal(t, "user_bob", m.ann.Get(t, m.db+"/c2").Want(200).String("author"))
	m.bob.Put(t, m.db+"/c?rev="+m.bob.Get(t, m.db+"/c").String("_rev"), doc{"type": "comment", "issue": "i", "text": "x"}).Want(403)
	signed := m.bob.Post(t, m.db+"/_sign", doc{"id": "i", "attachment": "f"}).Want(200, 201).String("url")
	anyone, signed := m.server.Client(), strings.TrimPrefix(signed, m.server.URL)
	assert.Equal(t, "plan", anyone.Get(t, signed).Want(200).Text())

	t.Log("an issue that moves takes its comments along")
	m.put(t, m.ann, "own", doc{"type": "project", "members": []string{"user_ann"}})
	m.put(t, m.ann, "i", doc{"type": "issue", "project": "own", "_attachments": doc{"f": doc{"stub": true}}})
	assert.Equal(t, []string{"p"}, m.ids(t, m.bob))
	anyone.Get(t, signed).Want(403, 404)

	setMembers(true, "user_ann", "user_bob")
	m.bob.Put(t, m.db+"/i3", doc{"type": "issue", "project": "p"}).Want(403)
	m.ann.Put(t, m.db+"/i?rev="+m.revOf(t, m.ann, "i"), doc{"type": "issue", "project": "p"}).Want(403)

	t.Log("nobody takes over a deleted project")
	m.ann.Delete(t, m.db+"/own?rev="+m.ann.Get(t, m.db+"/own").String("_rev")).Want(200)
	m.bob.Put(t, m.db+"/own", doc{"type": "project", "members": []string{"user_bob"}}).Want(403)
	m.put(t, m.ann, "own", doc{"type": "project", "members": []string{"user_ann"}})
	assert.Equal(t, []string{"c", "c2", "i", "own", "p"}, m.ids(t, m.ann))
}

func TestTheRecipeForMembershipsAsDocuments(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startProjects(t, "Memberships as documents")
	const membership = "member:p:user_ann"
	m.put(t, m.boss, "task", doc{"project": "p"})
	m.ann.Put(t, m.db+"/"+membership, doc{"project": "p"}).Want(403)
	rev := m.put(t, m.boss, membership, doc{"project": "p"})
	assert.Equal(t, []string{membership, "task"}, m.ids(t, m.ann))
	m.put(t, m.ann, "note", doc{"project": "p"})
	m.ann.Put(t, m.db+"/member:p:user_bob", doc{"project": "p"}).Want(403)
	m.ann.Delete(t, m.db+"/"+membership+"?rev="+rev).Want(403)
	assert.Empty(t, m.ids(t, m.bob))
	m.boss.Delete(t, m.db+"/"+membership+"?rev="+rev).Want(200)
	assert.Empty(t, m.ids(t, m.ann))
}

func TestRulesAreExplainedPreviewedAndCounted(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startProjects(t, "Private projects", "--metrics-listen", "127.0.0.1:0")
	store := m.server.Store
	explain := func(user, id string) harness.Result {
		return store.Run(t, "rules", "explain", "--tenant", m.id, "--user", user, "--app", "jobs", "--doc", id)
	}
	why := explain("bob", "c").Want(0).Stdout
	for _, part := range []string{"denied by read, line 1", `doc.issue is "i"`, `readable("i") is false`, `readable("p") is false`, `doc.members is ["user_ann"]`} {
		assert.Contains(t, why, part)
	}
	assert.Contains(t, explain("ann", "c").Want(0).Stdout, "allowed by read")
	assert.Contains(t, explain("ann", "nothing").Want(1).Stderr, "no such document")
	assert.Contains(t, explain("stranger", "c").Want(1).Stderr, "not a member")
	inspect := "/__inspect/" + m.id + "/jobs/_why/p?as=bob"
	assert.Contains(t, m.root.Get(t, inspect).Want(200).String("text"), `doc.members is ["user_ann"]`)
	m.ann.Get(t, inspect).Want(403)

	t.Log("a typo shows in the preview, and changes nothing without --yes")
	typo := folderWith(t, "jobs.yaml", "# Projects.\nread: doc.type == 'comment' || user.id in doc.membres\ncreate: false\n")
	preview := store.Run(t, "rules", "push", typo).Want(1)
	assert.Contains(t, preview.Stdout, "would gain: 1. That a member would lose: 2. On which an expression fails: 2.")
	assert.Contains(t, preview.Stdout, `line 2 fails: "no such key: membres"`)
	assert.Contains(t, preview.Stderr, "--yes")
	assert.Equal(t, []string{"c", "i", "p"}, m.ids(t, m.ann))

	elsewhere := "read: true\ndelete: old.auther == user.id\nmerge: {membres: set}\nsubsets: {open: doc.stauts == 'open' && doc.type == 'issue'}\n"
	preview = store.Run(t, "rules", "push", folderWith(t, "jobs.yaml", elsewhere)).Want(1)
	assert.Contains(t, preview.Stdout, `jobs: no document has these fields, which the rules newly use: ["auther" "membres" "stauts"]`)

	store.Run(t, "rules", "push", typo, "--yes").Want(0)
	harness.Until(t, "the rules are in force", func() bool { return len(m.ids(t, m.ann)) == 1 })
	assert.Equal(t, []string{"c"}, m.ids(t, m.bob))
	m.ann.Put(t, m.db+"/new", doc{}).Want(403)
	reasons := map[string]string{}
	for _, row := range m.root.Get(t, "/api/v1/admin/errors").Want(200).Items("data") {
		reasons[row.String("route")] = row.String("reason")
	}
	assert.Equal(t, "the expression failed: there is no field membres", reasons["jobs: read, line 2"])
	assert.Equal(t, "the app's rules do not let you create this document", reasons["jobs: create, line 3"])
	require.Len(t, m.server.Logged("read_rule_fails"), 1)
	scraper := harness.NewClient(m.server.Logged("serving_metrics")[0].String("url"))
	assert.Contains(t, scraper.Get(t, "").Want(200).Text(), `couchgate_rule_denials_total{app="jobs",failed="false",line="3",rule="create"} 1`)

	t.Log("an instance that restarts with its older files does not undo the push")
	m.server.Restart()
	assert.Equal(t, []string{"c"}, m.ids(t, m.ann))
}
