package harness

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// Root returns the top folder of the repository.
func Root(t testing.TB) string {
	t.Helper()
	root, err := findRoot()
	require.NoError(t, err)
	return root
}

var findRoot = sync.OnceValues(func() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.Join(errors.New("no go.mod above the working folder"), err)
})

// Binary returns the path of the server, which it builds on first use. The
// server has the race detector if the test has.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	require.NoError(t, err)
	test, _, _ := strings.Cut(t.Name(), "/")
	if _, watched := withRaceDetector.Load(test); !watched {
		return cmp.Or(os.Getenv("COUCHGATE_TEST_PLAIN_BINARY"), path)
	}
	return path
}

// withRaceDetector holds the names of the tests that asked for it.
var withRaceDetector sync.Map

// WithRaceDetector is for a top-level test that makes requests overlap. The detector slows the server
// several times over, so under make test only these tests get it. In a soak all do.
func WithRaceDetector(t testing.TB) { withRaceDetector.Store(t.Name(), true) }

var build = sync.OnceValues(func() (string, error) {
	root, err := findRoot()
	if err != nil {
		return "", err
	}
	if err := trackSources(root); err != nil {
		return "", err
	}
	if path := os.Getenv("COUCHGATE_TEST_BINARY"); path != "" {
		_, err := os.Stat(path)
		return path, err
	}

	path := filepath.Join(root, "bin", "couchgate-test")
	args := []string{"build", "-buildvcs=false"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		// As in the Makefile, SQLite and QuickJS are left uninstrumented.
		path, args = path+"-race", append(args, "-race", "-gcflags=modernc.org/...=-d=checkptr=0",
			"-gcflags=modernc.org/sqlite/lib=-race=false -d=checkptr=0", "-gcflags=modernc.org/libquickjs=-race=false -d=checkptr=0")
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return "", err
	}
	// Test packages run side by side. One builds, and the others find the binary up to date.
	lock, err := os.Create(path + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	cmd := exec.Command("go", append(args, "-o", path, "./cmd/couchgate")...)
	cmd.Dir = root
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the server: %w\n%s", err, output)
	}
	return path, nil
})

// trackSources reads every folder of the repository. go test records the folders that a test reads, so its
// cached result is then dropped when the server's sources or a script change, although the test imports neither.
func trackSources(root string) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() || path == root {
			return err
		}
		if name := entry.Name(); strings.HasPrefix(name, ".") || slices.Contains([]string{"node_modules", "bin", "dist"}, name) {
			return filepath.SkipDir
		}
		return nil
	})
}

// Chromium returns the path of the browser, for playwright-core's executablePath.
func Chromium(t testing.TB) string {
	t.Helper()
	for _, name := range []string{os.Getenv("COUCHGATE_TEST_CHROMIUM"), "chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	require.FailNow(t, "Chromium is missing: install it, or set COUCHGATE_TEST_CHROMIUM to its path")
	return ""
}

// Soak reports whether the long versions of tests should run.
func Soak() bool { return os.Getenv("COUCHGATE_SOAK") == "1" }
