package readme_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestTheBackOfficesCommandsWork(t *testing.T) {
	t.Parallel()
	if exec.CommandContext(t.Context(), "curl", "--json", "{}", "--version").Run() != nil {
		t.Skip("needs curl 7.82")
	}
	server := harness.Start(t, "--users-api", "--app", "notes")
	script := `set -e; couchgate() { "$0" "$@"; }; curl() { command curl -fsS "$@"; }` + "\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(read(t, filepath.Join(harness.Root(t), "docs", "back-office.md")), -1) {
		script += strings.ReplaceAll(block[1], "http://127.0.0.1:5985", server.URL)
	}

	shell := exec.CommandContext(t.Context(), "sh", "-c", script, harness.Binary(t))
	shell.Env = append(server.Store.Env(), "PATH="+os.Getenv("PATH"))
	printed := harness.Spawn(t, shell).Wait(t).Want(0).Stdout
	assert.Contains(t, printed, `"tokenType":"Bearer"`)
	assert.Contains(t, printed, `"attributes":{"seats":12}`)
}

func TestACopyOfTheDemoAndTheConsoleExplainTrouble(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server, source := harness.Start(t, "--dev"), filepath.Join(harness.Root(t), "examples", "checklist")
	config := read(t, filepath.Join(source, "config.js"))
	require.Contains(t, config, "http://127.0.0.1:5985")
	files := http.NewServeMux()
	files.Handle("/", http.FileServer(http.Dir(source)))
	files.HandleFunc("/config.js", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/javascript")
		_, _ = strings.NewReplacer("http://127.0.0.1:5985", server.URL).WriteString(w, config)
	})
	site := httptest.NewServer(files)
	defer site.Close()

	harness.Node(t, "trouble.mjs", harness.Doc{"chromium": harness.Chromium(t), "url": server.URL, "copy": site.URL})
}
