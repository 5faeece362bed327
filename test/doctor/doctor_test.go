// Package doctor tests couchgate doctor from outside.
package doctor

import (
	"crypto/sha256"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

type doc = harness.Doc

// examine runs doctor, and checks what holds for any report.
func examine(t *testing.T, store *harness.Store, args ...string) harness.Result {
	t.Helper()
	result := store.Run(t, append([]string{"doctor"}, args...)...)
	lines := strings.Split(result.Stdout, "\n")
	for i, line := range lines {
		if strings.HasPrefix(line, "FAIL") || strings.HasPrefix(line, "warn") {
			assert.Contains(t, lines[i+1], "Next: ", line)
		}
	}
	assert.Equal(t, strings.Contains(result.Stdout, "FAIL"), result.Code == 1, "%s%s", result.Stdout, result.Stderr)
	assert.NotContains(t, result.Stdout+result.Stderr, "eyJ", "every JWT begins so")
	return result
}

func startIssuer(t *testing.T) *issuer.Issuer {
	return issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
}

func writeFile(t *testing.T, path, content string) string {
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o750))
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// contents changes with any write to the store.
func contents(t *testing.T, store *harness.Store) map[string]any {
	state := map[string]any{}
	if store.CouchDBURL == "" {
		files, _ := filepath.Glob(filepath.Join(store.DataDir, "*"))
		for _, path := range files {
			data, err := os.ReadFile(path)
			require.NoError(t, err)
			state[path] = sha256.Sum256(data)
		}
		return state
	}
	couch := store.CouchDB(t)
	for _, name := range couch.Get(t, "/_all_dbs").Want(200).Strings("") {
		if strings.HasPrefix(name, store.Prefix) {
			state[name] = couch.Get(t, "/"+url.QueryEscape(name)+"/_all_docs").Want(200).Text()
		}
	}
	return state
}

func TestChangesNothingBeforeOrAfterTheFirstStart(t *testing.T) {
	t.Parallel()
	provider, store := startIssuer(t), harness.NewStore(t)
	flags := []string{"--issuer", provider.URL, "--audience", "api", "--app", "notes"}
	token := func(sub string) string { return provider.Token(sub, doc{"aud": "api"}) }

	report := examine(t, store, append(flags, "--token", token("ann"))...).Want(0).Stdout
	assert.Contains(t, report, "serve would create")
	assert.Contains(t, report, "1 signing key at "+provider.JWKSURL)
	assert.Contains(t, report, "first sign-in of user_ann")
	assert.Empty(t, contents(t, store))
	assert.NoDirExists(t, store.DataDir)

	server := store.Start(t, flags...)
	server.Client().WithToken(token("ann")).Put(t, "/notes/a", doc{}).Want(201)
	server.Stop()
	before := contents(t, store)
	require.NotEmpty(t, before)
	report = examine(t, store, append(flags, "--token", token("ann"))...).Want(0).Stdout
	assert.Regexp(t, `ok +registry +format 3, deployment [0-9a-f]{32}`, report)
	assert.Contains(t, report, "it reaches tenant_ann_personal, as owner")
	assert.Contains(t, examine(t, store, append(flags, "--token", token("bob"))...).Want(0).Stdout, "first sign-in of user_bob")
	assert.Equal(t, before, contents(t, store))
}

func TestGivesTheServersOwnReasonForAToken(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := startIssuer(t)
	flags := []string{"--issuer", provider.URL, "--audience", "api", "--app", "notes", "--admin-sub", "root"}
	token := func(sub string) string { return provider.Token(sub, doc{"aud": "api"}) }
	server := harness.Start(t, append(flags, "--dev", "--issuer-name", "earlier")...)
	dev := server.User(t, "dev").Token
	server.Client().WithToken(token("moved")).Get(t, "/__users/me").Want(200)
	server.RestartWithoutDev(flags...)
	as := func(sub string) *harness.Client { return server.Client().WithToken(token(sub)) }
	as("gone").Get(t, "/__users/me").Want(200)
	as("root").Delete(t, "/__users/gone").Want(200)

	for next, refused := range map[string]string{
		"Get a new token":                    provider.Token("ann", doc{"exp": time.Now().Add(-time.Hour)}),
		"--audience":                         provider.Token("ann", doc{"aud": "other"}),
		"set --issuer":                       provider.Token("ann", doc{"iss": "elsewhere\x1b[2J\u009b"}),
		"copied whole":                       token("ann")[:len(token("ann"))-6] + "AAAAAA",
		"Give the whole JWT":                 "opaque",
		"couchgate token":                    dev,
		"restore user_gone":                  token("gone"),
		`belongs to the issuer named "earli`: token("moved"),
	} {
		reply := server.Client().WithToken(refused).Get(t, "/__users/me").Want(401, 403)
		report := examine(t, server.Store, append(flags, "--token", refused)...).Want(1).Stdout
		assert.Contains(t, report, "would be refused with "+reply.At("status_code").Text()+": "+reply.String("reason"))
		_, advice, _ := strings.Cut(report, "would be refused")
		assert.Contains(t, advice, next)
		assert.False(t, strings.ContainsAny(report, "\x1b\u009b"))
	}

	own := as("ann").Post(t, "/__token", doc{}).Want(200).String("token")
	assert.Contains(t, examine(t, server.Store, append(flags, "--token", own)...).Want(0).Stdout, "would be accepted, as user_ann")
	stale := provider.Token("ann", doc{"aud": "api", "active_tenant_id": "tenant_root_personal"})
	assert.Contains(t, examine(t, server.Store, append(flags, "--token", stale)...).Want(0).Stdout, "it would get 403: you are not a member")
}

func TestReadsATokenFromStandardInput(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider, store := startIssuer(t), harness.NewStore(t)
	piped := func(text string, args ...string) harness.Result {
		cmd := harness.Command(t, append([]string{"doctor", "--issuer", provider.URL}, args...)...)
		cmd.Env, cmd.Stdin = append(cmd.Env, store.Env()...), strings.NewReader(text)
		return harness.Spawn(t, cmd).Wait(t)
	}
	assert.Contains(t, piped("Authorization: Bearer "+provider.Token("ann", nil)+"\r\n").Want(0).Stdout, "would be accepted")
	assert.Contains(t, piped(provider.Token("ann", doc{"exp": 1}), "--token", "-").Want(1).Stdout, "expired")
	assert.Contains(t, piped("", "--token", "-").Stdout, "standard input is empty")
}

func TestNamesFaultsInSettingsFilesAndIssuers(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	down, store, dir := startIssuer(t), harness.NewStore(t), t.TempDir()
	down.SetDown(true)
	broken := writeFile(t, filepath.Join(dir, "design", "notes", "views.json"), "{\n  \"views\": oops\n}")
	report := examine(t, store, "--dev", "--issuer", down.URL, "--design-docs", filepath.Join(dir, "design"),
		"--tls-cert", broken, "--tls-key", broken, "--token", down.Token("ann", nil)).Want(1).Stdout
	for _, finding := range []string{
		`warn +settings +with --dev`, `FAIL +tls `, `FAIL +design .*views.json.*2`,
		`FAIL +issuer +default: .*answered 503`, `warn +issuer .*whichever app`, `FAIL +token +would be refused with 503`,
	} {
		assert.Regexp(t, finding, report)
	}

	report = examine(t, store, "--issuer", "app", "--jwt-secret", "hunter2").Want(0).Stdout
	assert.Contains(t, report, "may be guessed")
	assert.Contains(t, report, "no database is served")
	assert.NotContains(t, report, "hunter2")
	assert.Contains(t, examine(t, store, "--dev", "--clock-skew", "soon").Want(2).Stderr, "clock-skew")
}

func TestNamesFaultsOfTheEmbeddedStore(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store, design := harness.EmbeddedStore(t), t.TempDir()
	file := writeFile(t, filepath.Join(store.DataDir, "couchgate.db"), strings.Repeat("not SQLite ", 100))
	writeFile(t, filepath.Join(design, "notes", "rules.json"), `{"validate_doc_updates": "function () {}"}`)
	before := contents(t, store)
	report := examine(t, store, "--dev", "--design-docs", design).Want(1).Stdout
	assert.Regexp(t, `FAIL +store .*couchgate.db`, report)
	assert.Regexp(t, `FAIL +design .*rules.json.*would never run`, report)
	assert.Equal(t, before, contents(t, store))
	assert.Contains(t, examine(t, store, "--dev", "--data-dir", file).Want(1).Stdout, "is not a folder")
}
