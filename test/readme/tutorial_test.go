package readme_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// The test follows the page block by block. It leaves out the installation, and the command for production,
// which needs an identity provider.
func TestTheTutorialPrintsWhatItPromises(t *testing.T) {
	t.Parallel()
	page, folder := read(t, filepath.Join(harness.Root(t), "docs", "tutorial.md")), appFolder(t)
	require.NoError(t, os.Mkdir(filepath.Join(folder, "rules"), 0o700))
	var server *harness.Server
	local := func(text string) string { return strings.ReplaceAll(text, "http://127.0.0.1:5985", server.URL) }
	scriptsRun := 0

	for _, block := range regexp.MustCompile("(?s)```(\\w+)\n(.*?)```").FindAllStringSubmatch(page, -1) {
		language, text := block[1], block[2]
		firstLine, rest, _ := strings.Cut(text, "\n")
		words := strings.Fields(firstLine)
		switch language {
		case "sh":
			if !strings.HasPrefix(text, "couchgate serve --dev") {
				continue
			}
			flags := words[2:]
			if server == nil {
				server = harness.Start(t, flags...)
				continue
			}
			// The last flag names the folder of rules, and the server does not run in the app's folder.
			flags[len(flags)-1] = filepath.Join(folder, flags[len(flags)-1])
			server.Restart(flags...)
		case "text":
			require.Contains(t, server.Stdout(), local(text))
		case "js", "yaml":
			require.NoError(t, os.WriteFile(filepath.Join(folder, words[1]), []byte(local(text)), 0o600))
		case "console":
			command := exec.CommandContext(t.Context(), words[1], words[2:]...)
			command.Dir = folder
			require.Equal(t, rest, harness.Spawn(t, command).Wait(t).Want(0).Stdout, firstLine)
			scriptsRun++
		default:
			require.FailNow(t, "a block of an unknown kind", block[0])
		}
	}
	require.NotZero(t, scriptsRun)
}
