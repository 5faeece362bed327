package client_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"

	"couchgate/test/harness"
)

// runScript runs a script that uses steps.mjs against a server with these flags. input.board is a shared database.
func runScript(t *testing.T, name string, input doc, flags ...string) {
	t.Helper()
	store := harness.NewStore(t)
	board := store.Prefix + "-board" // With this prefix, it is deleted after the test.
	flags = append(flags, "--shared-db", board+":rw")
	server := store.Start(t, flags...)
	input["board"] = board
	input["url"] = server.URL
	script := harness.StartNode(t, name, input)
	for {
		var step struct{ Scenario, Action string }
		script.Receive().Decode(&step)
		switch step.Action {
		case "":
			t.Log(step.Scenario)
			continue
		case "done":
			script.Result()
			return
		case "stop":
			server.Stop()
		case "start":
			server.Restart()
		case "add rules":
			server.Restart(append(flags, "--rules", filepath.Join(harness.Root(t), "test", "client", "testdata", "rules"))...)
		case "replace":
			server.Kill()
			server.Store = harness.NewStore(t)
			server.Restart()
		}
		script.Send(nil)
	}
}

func TestTheClientSyncsInNode(t *testing.T) {
	t.Parallel()
	runScript(t, "sync.mjs", doc{}, "--dev", "--app", "jobs", "--max-request-size", "300KiB")
}

func TestTheClientWatchesPushesAndReports(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	runScript(t, "watch.mjs", doc{}, "--dev", "--app", "jobs")
}

func TestTheClientSyncsWithReactNativesGlobals(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	runScript(t, "native.mjs", doc{}, "--dev", "--app", "jobs")
}

func TestTheClientObeysRules(t *testing.T) {
	t.Parallel()
	runScript(t, "rules.mjs", doc{}, "--dev", "--app", "jobs")
}

func TestTheClientMergesAndHoldsPartOfADatabase(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	runScript(t, "field.mjs", doc{}, "--dev", "--app", "jobs", "--app", "notes", "--rules", filepath.Join(harness.Root(t), "test", "client", "testdata", "field"))
}

func TestTheClientLosesNothingInUndoingAndResolving(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	testdata := filepath.Join(harness.Root(t), "test", "client", "testdata")
	runScript(t, "undoing.mjs", doc{}, "--dev", "--app", "jobs", "--app", "notes",
		"--rules", filepath.Join(testdata, "rules"), "--design-docs", filepath.Join(testdata, "design"))
}

func TestTheClientSyncsInChromium(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	files := http.NewServeMux()
	files.HandleFunc("/{$}", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<!doctype html><script src="pouchdb.min.js"></script>`)
	})
	files.Handle("/{file}", http.FileServer(http.Dir(filepath.Join(harness.Root(t), "node_modules", "pouchdb", "dist"))))
	page := httptest.NewServer(files)
	defer page.Close()

	runScript(t, "browser.mjs", doc{"chromium": harness.Chromium(t), "page": page.URL},
		"--dev", "--app", "jobs", "--clock-skew", "0s", "--cors-origin", page.URL)
}
