package readme_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// mapOfTheCode returns the folders of architecture.md's table in order, and the folders that it names below them.
func mapOfTheCode(t *testing.T) (folders, below []string) {
	t.Helper()
	_, section, _ := strings.Cut(read(t, filepath.Join(harness.Root(t), "docs", "architecture.md")), "\n## The code\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z/]+)` \\|[^|]*\\|([^|]*)\\|$").FindAllStringSubmatch(section, -1) {
		folders = append(folders, row[1])
		for _, name := range regexp.MustCompile("`([a-z]+)`").FindAllStringSubmatch(row[2], -1) {
			below = append(below, row[1]+"/"+name[1])
		}
	}
	require.NotEmpty(t, folders)
	return folders, below
}

func TestTheMapOfTheCodeMatchesTheTree(t *testing.T) {
	t.Parallel()
	root := harness.Root(t)
	mapped, below := mapOfTheCode(t)
	for _, folder := range slices.Concat(mapped, below) {
		assert.DirExists(t, filepath.Join(root, folder))
	}
	folders, err := os.ReadDir(filepath.Join(root, "internal"))
	require.NoError(t, err)
	for _, folder := range folders {
		assert.Contains(t, mapped, "internal/"+folder.Name())
	}
}

// Imports that all run down one list cannot form a cycle between folders.
func TestAFolderImportsOnlyThoseBelowItInTheMap(t *testing.T) {
	t.Parallel()
	root := harness.Root(t)
	mapped, _ := mapOfTheCode(t)
	for row, folder := range mapped {
		require.NoError(t, fs.WalkDir(os.DirFS(root), folder, func(name string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
				return err
			}
			file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, name), nil, parser.ImportsOnly)
			if err != nil {
				return err
			}
			for _, spec := range file.Imports {
				if imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "couchgate/"); ours {
					importedRow := slices.IndexFunc(mapped, func(other string) bool { return strings.HasPrefix(imported+"/", other+"/") })
					assert.GreaterOrEqual(t, importedRow, row, "%s imports %s", name, imported)
				}
			}
			return nil
		}))
	}
}
