package backoffice_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestAnAdministratorInspectsATenantsDocuments(t *testing.T) {
	t.Parallel()
	rules := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(rules, "jobs.yaml"), []byte("read: doc.assignee == user.id\nupdate: 'false'\n"), 0o600))
	server := harness.Start(t, "--dev", "--app", "jobs", "--rules", rules, "--base-path", "/below", "--audit-days", "1")
	root, owner, mate := server.Admin(t, "root"), server.User(t, "owner"), server.User(t, "mate")
	team := owner.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
	mate.Get(t, "/__users/me").Want(200)
	root.Put(t, "/__tenants/"+team+"/members/mate", doc{"role": "member"}).Want(200)
	own, inspected := "/t/"+team+"/jobs", "/__inspect/"+team+"/jobs"
	owner.Put(t, own+"/owners", doc{"assignee": "user_owner"}).Want(201)
	rev := mate.Put(t, own+"/a%2Fb", doc{"assignee": "user_mate"}).Want(201).String("rev")

	t.Run("past the rules", func(t *testing.T) {
		root.Get(t, own+"/_all_docs").Want(403)
		assert.Equal(t, []string{"a/b", "owners"}, root.Get(t, inspected+"/_all_docs").Want(200).Pluck("rows", "id"))
		rev = root.Put(t, inspected+"/a%2Fb", doc{"_rev": rev, "assignee": "user_mate", "mended": true}).Want(201).String("rev")
		assert.True(t, mate.Get(t, own+"/a%2Fb").Want(200).Bool("mended"))
	})

	t.Run("or as a member sees them", func(t *testing.T) {
		mate.Post(t, own+"/_bulk_docs", doc{"new_edits": false, "docs": []doc{{"_id": "a/b", "_rev": "9-a", "assignee": "user_mate", "text": "refused"}}}).Want(201)
		assert.Equal(t, []string{"a/b"}, root.Get(t, inspected+"/_all_docs?as=mate").Want(200).Pluck("rows", "id"))
		assert.Equal(t, []string{"owners"}, root.Post(t, inspected+"/_find?as=user_owner", doc{"selector": doc{}}).Want(200).Pluck("docs", "_id"))
		root.Get(t, inspected+"/owners?as=mate").Want(404)
		assert.Equal(t, "refused", root.Get(t, inspected+"/_refused?as=mate").Want(200).String("rows.0.doc.text"))
		assert.Empty(t, root.Get(t, inspected+"/_refused?as=owner").Want(200).Items("rows"))

		root.Put(t, inspected+"/new?as=mate", doc{}).Want(403)
		root.Get(t, inspected+"/_refused").Want(400)
		for _, nobody := range []string{"", "root", "unknown"} {
			root.Get(t, inspected+"/_all_docs?as="+nobody).Want(404)
		}
	})

	t.Run("with an audit line that names them", func(t *testing.T) {
		byDocument := root.Get(t, "/api/v1/admin/audit?search=a/b").Want(200)
		assert.Equal(t, []string{"documents_written"}, byDocument.Pluck("data", "action"))
		// Reading the same thing again, as a search does, is in the log alone.
		logged := strings.Count(server.Log(), "documents_read")
		root.Get(t, inspected+"/_all_docs?limit=1").Want(200)
		harness.Until(t, "the read is logged", func() bool { return strings.Count(server.Log(), "documents_read") > logged })
		read := root.Get(t, "/api/v1/admin/audit?search=documents_read").Want(200)
		assert.Len(t, read.Items("data"), 4, "the database as stored and as each member, and one document")
		assert.Equal(t, "user_root", read.String("data.0.actor"))
		assert.Equal(t, doc{"tenant": team, "database": "jobs", "as": "user_owner"}, read.Doc("data.1.details"))
		assert.Contains(t, server.Log(), `"method":"PUT","document":"a/b"`)
	})

	t.Run("and nothing else, and nobody else", func(t *testing.T) {
		key := server.Client().WithToken(root.Post(t, "/api/v1/admin/api-keys", doc{"name": "k", "permissions": []string{"DATA_READ"}}).Want(201).String("data.key"))
		key.Get(t, inspected+"/_all_docs").Want(401, 403)
		owner.Get(t, inspected+"/_all_docs").Want(403)
		owner.Get(t, inspected+"/_all_docs?as=mate").Want(403)
		for _, subpath := range []string{"/_changes", "/%5Fchanges", "//_changes", "/_local/x", "/_local%2Fx", "/_security"} {
			root.Get(t, inspected+subpath+"?as=mate").Want(403)
		}
		root.Delete(t, inspected).Want(403)
		root.Put(t, inspected, nil).Want(403)
		for _, path := range []string{"/__inspect/", "/__inspect/" + team, "/__inspect//jobs/x", "/__inspect/" + team + "//jobs", "/__inspect/" + team + "/_all_dbs"} {
			root.Get(t, path).Want(400)
		}
		root.Get(t, "/__inspect/nobody/jobs/_all_docs").Want(404)
		owner.Delete(t, "/__tenants/"+team).Want(200)
		root.Get(t, inspected+"/_all_docs").Want(404)
	})
}
