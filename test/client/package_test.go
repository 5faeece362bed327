package client_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/client"
	"couchgate/test/harness"
)

func spawnIn(t *testing.T, dir, program string, args ...string) *harness.Process {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = dir
	return harness.Spawn(t, cmd)
}

func runIn(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	return strings.TrimSpace(spawnIn(t, dir, program, args...).Wait(t).Want(0).Stdout)
}

// newProject installs the archive from npm pack in an empty project outside the checkout, with the files of testdata/project.
func newProject(t *testing.T, installArgs ...string) (project, archive string) {
	t.Helper()
	project = t.TempDir()
	archive = filepath.Join(project, runIn(t, project, "npm", "pack", "--silent", filepath.Join(harness.Root(t), "client")))
	require.NoError(t, os.WriteFile(filepath.Join(project, "package.json"), []byte(`{"type": "module"}`), 0o600))
	runIn(t, project, "npm", append([]string{"install", "--no-audit", "--no-fund", archive}, installArgs...)...)
	require.NoError(t, os.CopyFS(project, os.DirFS(filepath.Join("testdata", "project"))))
	return project, archive
}

func TestTheBundleIsMadeFromTheSources(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	fresh := filepath.Join(t.TempDir(), "bundle.js")
	runIn(t, harness.Root(t), "node", "client/build.mjs", fresh)
	built, err := os.ReadFile(fresh)
	require.NoError(t, err)
	if string(built) != client.Script {
		t.Error("client/couchgate.min.js is out of date: run node client/build.mjs")
	}
}

func TestTheArchiveWorksInAnEmptyProject(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	project, archive := newProject(t, "--offline")
	info, err := os.Stat(archive)
	require.NoError(t, err)
	assert.Less(t, info.Size(), int64(25_000))

	// The app's own dependencies are linked, so that the test needs no registry.
	modules := filepath.Join(harness.Root(t), "node_modules")
	require.NoDirExists(t, filepath.Join(project, "node_modules", "react"), "React is optional")
	for _, name := range []string{"pouchdb", "@types", "react", "react-dom"} {
		require.NoError(t, os.Symlink(filepath.Join(modules, name), filepath.Join(project, "node_modules", name)))
	}
	page := httptest.NewServer(http.FileServer(http.Dir(filepath.Join(project, "dist"))))
	defer page.Close()
	server := harness.Start(t, "--dev", "--cors-origin", page.URL)

	assert.Equal(t, "from-node", runIn(t, project, "node", "node.mjs", server.URL, "from-node"))
	// PouchDB's own types do not pass TypeScript 5.9, so ours are first checked without them.
	tsc, strict := filepath.Join(modules, ".bin", "tsc"), []string{"--strict", "--noEmit", "--target", "es2022", "--module", "nodenext"}
	runIn(t, project, tsc, append(strict, "--typeRoots", "none", "node_modules/couchgate-client/react.d.ts")...)
	runIn(t, project, tsc, append(strict, "--skipLibCheck", "--types", "pouchdb", "--jsx", "react-jsx", "app.ts")...)
	runIn(t, project, filepath.Join(modules, ".bin", "vite"), "build")
	shown := harness.Node(t, "built.mjs", doc{"chromium": harness.Chromium(t), "url": server.URL, "page": page.URL})
	assert.Equal(t, "from-node from-react from-vite", shown.String(""))
}

func TestTheFetchKeepsRxDBSyncing(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--clock-skew", "0s")
	rxdb, user := spawnIn(t, ".", "node", "rxdb.mjs", server.URL), server.User(t, "rx")
	harness.Until(t, "RxDB has pushed", func() bool { return user.Get(t, "/jobs/from-rxdb").Status == http.StatusOK })
	harness.Until(t, "two tokens have expired", func() bool { return strings.Count(rxdb.Stdout(), "refreshed") >= 2 })
	server.Restart()
	user.Put(t, "/jobs/last", doc{}).Want(201)
	assert.Contains(t, rxdb.Wait(t).Want(0).Stdout, "from-rxdb last")
}

func TestThePackageWorksWithPouchDB8(t *testing.T) {
	if !harness.Soak() {
		t.Skip("installs PouchDB 8 from the registry; set COUCHGATE_SOAK=1")
	}
	t.Parallel()
	project, _ := newProject(t, "pouchdb@8")
	server := harness.Start(t, "--dev")
	server.User(t, "packed").Put(t, "/jobs/from-server", doc{}).Want(201)
	assert.Equal(t, "first from-server", runIn(t, project, "node", "node.mjs", server.URL, "first"))
	assert.Equal(t, "first from-server second", runIn(t, project, "node", "node.mjs", server.URL, "second"))
	assert.Equal(t, "second", server.User(t, "packed").Get(t, "/jobs/second/f").Want(200).Text())
}
