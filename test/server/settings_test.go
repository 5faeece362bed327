package server_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func projectFile(t *testing.T, name string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(harness.Root(t), name))
	require.NoError(t, err)
	return string(content)
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	file := writeFile(t, "c.yaml", "dev: true\nbase-path: /file\napp: file\ncors-origin: https://file.test\n")
	server := harness.NewStore(t).WithEnv("COUCHGATE_BASE_PATH=/variable", "APPLICATION_ID=one, two").
		Start(t, "--config", file, "--base-path", "/flag")

	assert.True(t, strings.HasSuffix(server.URL, "/flag"), server.URL)
	alice := server.User(t, "alice")
	alice.Get(t, "/two").Want(200)
	alice.Get(t, "/file").Want(404)
	assert.Equal(t, "https://file.test", alice.With("Origin", "https://file.test").Get(t, "/").Header.Get("Access-Control-Allow-Origin"))
}

func TestFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const clean = "dev: true\nadmin-sub:\n  - zoë\napp: notes\n"
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	require.NoError(t, err)

	store := harness.NewStore(t)
	for _, content := range []string{"\uFEFF" + windows, utf16} {
		server := store.Start(t, "--config", writeFile(t, "c.yaml", content))
		server.User(t, "zoë").Get(t, "/__couchdb/").Want(200)
		server.User(t, "zoe").Get(t, "/__couchdb/").Want(403)
		server.User(t, "zoe").Get(t, "/notes").Want(200)
		server.Stop()
	}
}

func TestWrongSettingStopsTheStartAndCreatesNothing(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	for want, args := range map[string][]string{
		"--issuer URL for an identity provider": {"serve"},
		"unknown flag --prot":                   {"serve", "--prot", "1"},
		`line 2: unknown key "prot"`:            {"serve", "--config", writeFile(t, "c.yaml", "dev: true\nprot: 1")},
		"line 2: the byte 0xEB is not UTF-8":    {"serve", "--config", writeFile(t, "c.yaml", "dev: true\nadmin-sub: zo\xEB")},
		"--couchdb-url: expected a URL":         {"serve", "--dev", "--couchdb-url", "http://admin:hunter2#@127.0.0.1"},
		"id prefix":                             {"serve", "--config", writeFile(t, "c.yaml", "issuers: [{name: a, url: a, jwt-secret: hunter2, id-prefix: a}]")},
		"missing flags: --sub":                  {"token"},
		"--ttl must be at least 1s":             {"token", "--sub", "a", "--ttl", "0s"},
		"unexpected argument sevre":             {"sevre"},
	} {
		result := store.Run(t, args...).Want(2)
		assert.Contains(t, result.Stderr, want)
		assert.NotContains(t, result.Stderr, "hunter2")
		assert.Empty(t, result.Stdout)
	}
	assert.NoDirExists(t, store.DataDir)
}

func TestAMisspeltVariableIsNamedInTheLog(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.NewStore(t).WithEnv("COUCHGATE_AUDIANCE=a-value", "COUCHGATE_APP=notes", "COUCHGATE_FROM=for-import").Start(t, "--issuer", issuer.Start(t).URL)
	warnings := server.Logged("unknown_variables_ignored")
	require.Len(t, warnings, 1)
	assert.Equal(t, "COUCHGATE_AUDIANCE", warnings[0].String("names"))
	assert.NotContains(t, server.Stdout(), "__console", "the console is off")
}

func TestVersionAndHelp(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	assert.Regexp(t, `^couchgate \S+ \(go1\.`, store.Run(t, "version").Want(0).Stdout)
	assert.Contains(t, store.Run(t).Want(0).Stdout, "Run the server.")
	assert.Contains(t, store.Run(t, "help", "serve").Want(0).Stdout, "--couchdb-url")
}

func TestManualListsExactlyTheFlagsWithTheirDefaults(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	rows := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `--([a-z-]+)[^`]*` \\|([^|]*)\\|").FindAllStringSubmatch(projectFile(t, "docs/configuration.md"), -1) {
		rows[row[1]] = strings.Trim(row[2], " `")
	}
	help := store.Run(t, "serve", "--help").Want(0).Stdout + store.Run(t, "token", "--help").Want(0).Stdout
	flags := map[string]bool{"help": true}
	for _, flag := range regexp.MustCompile(`(?m)^ {2,6}--([a-z-]+)(?:="?([^\s"]+))?`).FindAllStringSubmatch(help, -1) {
		name, shown := flag[1], flag[2]
		flags[name] = true
		require.Contains(t, rows, name, "docs/configuration.md has no row for --%s", name)
		if placeholder := regexp.MustCompile(`^/?[A-Z]`).MatchString(shown); !placeholder {
			assert.Equal(t, shown, rows[name], "the default of --%s", name)
		}
	}
	require.Greater(t, len(flags), 40)
	for name := range rows {
		assert.True(t, flags[name], "docs/configuration.md lists --%s, which does not exist", name)
	}
}

func TestBannersCommandReadsTheNewUsersTenant(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("needs curl")
	}
	server := harness.Start(t, "--dev", "--base-path", "/sync")
	banner := server.Stdout()
	for _, want := range []string{"Store:", "WARNING", server.URL + "/__demo/", server.URL + "/__console/"} {
		assert.Contains(t, banner, want)
	}
	_, command, _ := strings.Cut(banner, "tenant:\n")
	paste := exec.Command("sh", "-ec", command)
	paste.Env = []string{"PATH=" + os.Getenv("PATH")}
	assert.Contains(t, harness.Spawn(t, paste).Wait(t).Want(0).Stdout, `"Alice's Workspace"`)

	server = harness.Start(t, "--users-api")
	assert.NotRegexp(t, "WARNING|__demo|TOKEN", server.Stdout())
	assert.Contains(t, server.Stdout(), "Name one with --app")
}

func TestTokenCommandSignsInWhileTheServerRuns(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	file := writeFile(t, "c.yaml", "FeatureFlag.usersApi: true\napp: notes\n")
	server := harness.Start(t, "--config", file)
	signIn := func(args ...string) *harness.Client {
		printed := server.Store.Run(t, append([]string{"token", "--config", file, "--sub", "auth0|a"}, args...)...).Want(0).Stdout
		require.Regexp(t, `^[\w-]+\.[\w-]+\.[\w-]+\n$`, printed)
		return server.Client().WithToken(strings.TrimSpace(printed))
	}

	first := signIn("--name", "Ada", "--email", "ada@example.com")
	me := first.Get(t, "/__users/me").Want(200)
	assert.Equal(t, []string{"user_auth0|a", "Ada", "ada@example.com"}, []string{me.String("_id"), me.String("name"), me.String("email")})
	team := first.Post(t, "/__tenants", harness.Doc{"name": "Team"}).Want(200, 201).String("_id")
	first.Put(t, "/t/"+team+"/notes/plan", harness.Doc{}).Want(201)
	first.Put(t, "/__users/me", harness.Doc{"active_tenant_id": team}).Want(200, 201)

	signIn().Get(t, "/notes/plan").Want(200)
	signIn("--tenant", me.String("active_tenant_id")).Get(t, "/notes/plan").Want(404)
}
