// Package readme_test keeps the README and the docs true to the product.
package readme_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(text)
}

func pages(t *testing.T) []string {
	paths, err := filepath.Glob(filepath.Join(harness.Root(t), "docs", "*.md"))
	require.NoError(t, err)
	return append(paths, filepath.Join(harness.Root(t), "README.md"), filepath.Join(harness.Root(t), "CHANGELOG.md"))
}

// manual is the text of all pages.
func manual(t *testing.T) string {
	var text strings.Builder
	for _, page := range pages(t) {
		text.WriteString(read(t, page))
	}
	return text.String()
}

func TestTheDocsAndTheCommandsNameTheSameFlags(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store, help := harness.EmbeddedStore(t), ""
	for _, command := range regexp.MustCompile(`(?m)^  ([a-z]+(?: [a-z]+)?)  `).FindAllStringSubmatch(store.Run(t).Want(0).Stdout, -1) {
		help += store.Run(t, append(strings.Fields(command[1]), "--help")...).Want(0).Stdout
	}
	flags := func(text string) []string {
		found := regexp.MustCompile(`--[a-z][a-z-]+`).FindAllString(text, -1)
		slices.Sort(found)
		return slices.Compact(found)
	}
	// In the docs, the lines of other programs have flags too.
	ours := regexp.MustCompile(`(?m)^ *(curl|mkdir|useradd|systemctl) .*$|--json\b`).ReplaceAllString(manual(t), "")
	assert.ElementsMatch(t, flags(help), flags(ours+" --help"))
}

// appFolder makes a folder in which PouchDB and the client package are installed.
func appFolder(t *testing.T) string {
	folder := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(folder, "node_modules"), 0o700))
	for name, source := range map[string]string{"pouchdb": "node_modules/pouchdb", "couchgate-client": "client"} {
		require.NoError(t, os.Symlink(filepath.Join(harness.Root(t), source), filepath.Join(folder, "node_modules", name)))
	}
	return folder
}

func TestTheSnippetSyncsADocument(t *testing.T) {
	t.Parallel()
	server, folder := harness.Start(t, "--dev"), appFolder(t)
	snippet := regexp.MustCompile("(?s)```js\n(.*?)```").FindStringSubmatch(read(t, filepath.Join(harness.Root(t), "README.md")))[1]
	require.Contains(t, snippet, "http://127.0.0.1:5985")
	require.NoError(t, os.WriteFile(filepath.Join(folder, "sync.mjs"), []byte(strings.ReplaceAll(snippet, "http://127.0.0.1:5985", server.URL)), 0o600))

	node := exec.CommandContext(t.Context(), "node", "sync.mjs")
	node.Dir = folder
	assert.Contains(t, harness.Spawn(t, node).Wait(t).Want(0).Stdout, "Written offline")
	assert.Equal(t, 1, server.User(t, "alice").Get(t, "/notes/").Want(200).Int("doc_count"))
}

func TestLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	link, heading, dropped := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`), regexp.MustCompile(`(?m)^#+ (.*)$`), regexp.MustCompile(`[^\w -]`)
	for _, page := range append(pages(t), filepath.Join(harness.Root(t), "CONTRIBUTING.md")) {
		for _, found := range link.FindAllStringSubmatch(read(t, page), -1) {
			target := page
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(page), found[1])
			}
			if _, err := os.Stat(target); !assert.NoError(t, err, "in %s", page) || found[2] == "" {
				continue
			}
			var anchors []string
			for _, title := range heading.FindAllStringSubmatch(read(t, target), -1) {
				anchors = append(anchors, strings.ReplaceAll(dropped.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-"))
			}
			assert.Contains(t, anchors, found[2], "%s in %s", found[0], page)
		}
	}
}
