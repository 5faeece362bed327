package data

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestAnImportOpensNothingThatAReadRuleHid(t *testing.T) {
	t.Parallel()
	rules, noReadRule := rulesFolder(t, "read: doc.reader == user.id\n"), rulesFolder(t, "create: true\n")
	server, path := harness.Start(t, "--dev", "--app", "jobs,notes", "--rules", rules), newArchivePath(t)
	ann := server.User(t, "ann")
	ann.Put(t, "/jobs/hers", doc{"reader": "user_ann", "tenant_id": "ann_personal"}).Want(201)
	ann.Put(t, "/notes/plain", doc{"tenant_id": "ann_personal"}).Want(201)
	push(t, server.Admin(t, "root"), "/__couchdb/"+server.Store.Prefix+"$ann_personal$jobs", revision("hidden", "a", doc{"tenant_id": "ann_personal"}))
	server.Store.Run(t, "export", "ann_personal", path).Want(0)

	to := harness.EmbeddedStore(t)
	for _, flags := range [][]string{nil, {"--dry-run"}, {"--as", "copy"}, {"--rules", t.TempDir()}, {"--rules", noReadRule}} {
		assert.Regexp(t, `nothing was written.* of jobs by a read rule`, to.Run(t, append([]string{"import", path}, flags...)...).Want(1).Stderr)
	}
	to.Run(t, "import", path, "--rules", rulesFolder(t, "read: (\n")).Want(2)
	require.NoDirExists(t, to.DataDir)

	to.Run(t, "import", path, "--rules", rules).Want(0)
	to.Run(t, "import", path).Want(0)
	// Rules that are in force are not replaced.
	to.Run(t, "import", path, "--rules", noReadRule).Want(0)
	ann = to.Start(t, "--dev", "--app", "jobs,notes").User(t, "ann")
	assert.Equal(t, []string{"hers"}, ann.Get(t, "/jobs/_changes").Want(200).Pluck("results", "id"))
	ann.Get(t, "/notes/plain").Want(200)

	open := harness.EmbeddedStore(t)
	open.Run(t, "import", path, "--members-read-all").Want(0)
	open.Start(t, "--dev", "--app", "jobs").User(t, "ann").Get(t, "/jobs/hidden").Want(200)

	t.Run("from another store", func(t *testing.T) {
		source, backup, to := tapCouch(t, "").tapped.String(), newArchivePath(t), harness.EmbeddedStore(t)
		server.Store.Run(t, "backup", backup).Want(0)
		to.Run(t, "import", backup, "--couchdb-url", source, "--db-prefix", "theirs").Want(0)
		from := func(app string, flags ...string) harness.Result {
			return to.Run(t, append([]string{"import", "--from", source + "/theirs$ann_personal$" + app, "--into", app, "--create-tenants"}, flags...)...)
		}
		assert.Contains(t, from("jobs").Want(1).Stderr, "of jobs by a read rule")
		require.NoDirExists(t, to.DataDir)
		from("notes").Want(0)
		from("jobs", "--rules", rules).Want(0)
		ann := to.Start(t, "--dev", "--app", "jobs").User(t, "ann")
		assert.Equal(t, []string{"hers"}, ann.Get(t, "/jobs/_changes").Want(200).Pluck("results", "id"))
	})
}

func TestAnArchiveThatNamesNoReadRulesNeedsOneForEachDatabase(t *testing.T) {
	t.Parallel()
	path, err := filepath.Abs("testdata/read-rule.tar.gz")
	require.NoError(t, err)
	assert.Contains(t, harness.EmbeddedStore(t).Run(t, "import", path).Want(1).Stderr, "of jobs by a read rule")
}
