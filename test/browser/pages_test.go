package browser_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestPagesAreServed(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev")
	anyone := server.Client()

	t.Run("with the locked PouchDB, unchanged", func(t *testing.T) {
		for served, packaged := range map[string]string{"pouchdb.min.js": "dist/pouchdb.min.js", "LICENSE": "LICENSE"} {
			want, err := os.ReadFile(filepath.Join(harness.Root(t), "node_modules", "pouchdb", packaged))
			require.NoError(t, err)
			if got := anyone.Get(t, "/__demo/pouchdb/"+served).Want(200).Text(); got != string(want) {
				t.Errorf("copy node_modules/pouchdb/%s to examples/checklist/pouchdb/", packaged)
			}
		}
	})

	for _, site := range []string{"/__demo/", "/__console/"} {
		t.Run("under a strict policy at "+site, func(t *testing.T) {
			page := anyone.Get(t, site).Want(200)
			assert.Contains(t, page.Header.Get("Content-Security-Policy"), "default-src 'none'; script-src 'self'; style-src 'self';")
			assert.Equal(t, "nosniff", page.Header.Get("X-Content-Type-Options"))
			anyone.With("If-None-Match", page.Header.Get("Etag")).Get(t, site).Want(304)
			anyone.With("If-None-Match", page.Header.Get("Etag")).Get(t, site+"icon.svg").Want(200)
			anyone.Post(t, site, nil).Want(405)
			for _, name := range []string{"missing.js", "pages", "pouchdb/", "../site/icon.svg", "%2e%2e/checklist/icon.svg"} {
				anyone.Get(t, site+name).Want(404)
			}
		})
	}

	t.Run("with the demo's database chosen from the apps", func(t *testing.T) {
		assert.Contains(t, anyone.Get(t, "/__demo/config.js").Text(), `database = "checklist"`)
	})

	t.Run("with the demo's rules on its database alone", func(t *testing.T) {
		user, forged := server.User(t, "someone"), harness.Doc{"authorId": "user_other"}
		storedAuthor := func(path string) string {
			user.Put(t, path, forged).Want(201)
			return user.Get(t, path).Want(200).String("authorId")
		}
		assert.Equal(t, "user_someone", storedAuthor("/checklist/a"))
		assert.Equal(t, "user_other", storedAuthor("/notes/a"))
		server.Restart("--dev", "--rules", t.TempDir())
		assert.Equal(t, "user_other", storedAuthor("/checklist/b"))
	})

	server.Restart("--dev", "--app", "notes")
	assert.Contains(t, anyone.Get(t, "/__demo/config.js").Text(), `database = "notes"`)

	server.Restart("--dev", "--app", "notes", "--app", "checklist")
	assert.Contains(t, anyone.Get(t, "/__demo/config.js").Text(), `database = "checklist"`)

	server.RestartWithoutDev("--users-api")
	assert.Contains(t, anyone.Get(t, "/__demo/").Want(404).String("reason"), "--dev")
	assert.Contains(t, anyone.Get(t, "/__console/config.js").Want(200).Text(), "dev = false")
}
