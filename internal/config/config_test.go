package config

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/ident"
)

// given is settings from all three places. Flags and variables are separated by spaces.
type given struct{ flags, env, file string }

func (g given) parse(t *testing.T, command any) error {
	t.Helper()
	env := map[string]string{}
	for variable := range strings.FieldsSeq(g.env) {
		name, value, _ := strings.Cut(variable, "=")
		env[name] = value
	}
	if g.file != "" {
		env["COUCHGATE_CONFIG"] = filepath.Join(t.TempDir(), "c.yaml")
		require.NoError(t, os.WriteFile(env["COUCHGATE_CONFIG"], []byte(g.file), 0o600))
	}
	_, err := Parse(strings.Fields("run "+g.flags), func(name string) string { return env[name] },
		kong.DynamicCommand("run", "", "", command))
	return err
}

func (g given) serve(t *testing.T) Serve {
	t.Helper()
	var c Serve
	require.NoError(t, g.parse(t, &c))
	return c
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	c := given{
		flags: "--dev --max-members 1 --app a --users-api=false",
		env:   "COUCHGATE_MAX_MEMBERS=2 COUCHGATE_MAX_DATABASES=2 COUCHGATE_APP=b COUCHGATE_ADMIN_SUB=x,y COUCHGATE_MAX_BULK_DOCS=",
		file:  "max-members: 3\nmax-databases: 3\nmax-bulk-docs: 3\napp: [c]\nadmin-sub: [z]\n",
	}.serve(t)
	assert.Equal(t, []int{1, 2, 3, 100}, []int{c.MaxMembers, c.MaxDatabases, c.MaxBulkDocs, c.MaxTenantsPerUser})
	assert.Equal(t, []string{"a"}, c.Apps)
	assert.Equal(t, []string{"x", "y"}, c.AdminSubs)

	c = given{flags: "--dev=false --users-api", env: "COUCHGATE_DEV=true", file: "dev: true"}.serve(t)
	assert.False(t, c.Dev)
}

func TestDurationsTakeDays(t *testing.T) {
	c := given{flags: "--dev --max-longpoll 1d12h", env: "COUCHGATE_COUCHDB_WAIT=1.5h", file: "token-ttl: 7d"}.serve(t)
	assert.Equal(t, []time.Duration{36 * time.Hour, 90 * time.Minute, 168 * time.Hour}, []time.Duration{c.MaxLongpoll, c.CouchDBWait, c.TokenTTL})
}

func TestAllThreePlacesTakeEveryKindOfValue(t *testing.T) {
	want := given{flags: `--users-api --app a --app b --shared-db news --shared-db wall:rw --max-json-size 1.5MiB --clock-skew 1m ` +
		`--log-level debug --role-permissions USER=USER_READ+USER_LIST --role-permissions GUEST= --admin-sub auth0|a\,b`}.serve(t)
	assert.Equal(t, []SharedDB{{"news", false}, {"wall", true}}, want.SharedDBs)
	assert.Equal(t, Size(1536<<10), want.MaxJSONSize)
	assert.Equal(t, time.Minute, want.ClockSkew)
	assert.Equal(t, slog.LevelDebug, want.LogLevel)
	assert.Equal(t, []string{"auth0|a,b"}, want.AdminSubs)
	assert.Equal(t, RolePermissions{ident.ServerUser: {"USER_READ", "USER_LIST"}, ident.ServerGuest: nil}, want.RolePermissions)

	assert.Equal(t, want, given{env: `COUCHGATE_USERS_API=1 COUCHGATE_APP=a,b, COUCHGATE_SHARED_DB=news,wall:rw COUCHGATE_MAX_JSON_SIZE=1572864 ` +
		`COUCHGATE_CLOCK_SKEW=60s COUCHGATE_LOG_LEVEL=DEBUG COUCHGATE_ROLE_PERMISSIONS=USER=USER_READ+USER_LIST,GUEST= ` +
		`COUCHGATE_ADMIN_SUB=auth0|a\,b`}.serve(t))
	assert.Equal(t, want, given{file: `---
users-api: true
app: a, b
shared-db: [news, "wall:rw"]
max-json-size: 1536 KiB
clock-skew: 1m
log-level: debug
admin-sub: ["auth0|a,b"]
base-path:
role-permissions:
  USER: [USER_READ, USER_LIST]
  GUEST: []
`}.serve(t))
}

func TestMycouchVariables(t *testing.T) {
	const env = "COUCHDB_INTERNAL_URL=http://db:5984/ COUCHDB_USER=root COUCHDB_PASSWORD=pw CLERK_ISSUER_URL=https://clerk.test " +
		"CLERK_SECRET_KEY=sk APPLICATION_ID=roady,roady-staging PROXY_HOST=0.0.0.0 PROXY_PORT=7000"
	c := given{env: env, file: "listen: :1"}.serve(t)
	assert.Equal(t, []string{"http://db:5984", "root", "pw", "sk", "0.0.0.0:7000"},
		[]string{c.CouchDBURL, c.CouchDBUser, c.CouchDBPassword, c.ClerkSecretKey, c.Listen})
	assert.Equal(t, []string{"roady", "roady-staging"}, c.Apps)
	assert.Equal(t, []Issuer{{Name: "default", URL: "https://clerk.test"}}, c.Issuers)

	c = given{env: env + " COUCHGATE_APP=own", flags: "--couchdb-url http://me:p%2Fw@other"}.serve(t)
	assert.Equal(t, []string{"own"}, c.Apps)
	assert.Equal(t, []string{"http://other", "me", "p/w"}, []string{c.CouchDBURL, c.CouchDBUser, c.CouchDBPassword})
	assert.Equal(t, "127.0.0.1:7000", given{flags: "--dev", env: "PROXY_PORT=7000"}.serve(t).Listen)
}

func TestFeatureFlagKey(t *testing.T) {
	assert.True(t, given{file: "FeatureFlag.usersApi: true"}.serve(t).UsersAPI)
	assert.True(t, given{file: "FeatureFlag:\n  usersApi: true"}.serve(t).UsersAPI)
	assert.False(t, given{flags: "--issuer https://a.test"}.serve(t).UsersAPI)
}

func TestIssuersOfFlagAndFileAddUp(t *testing.T) {
	c := given{flags: "--issuer https://a.test --issuer-name main --audience x,y", file: `
issuers:
  - name: legacy
    url: supabase
    jwt-secret: 00123456789012345678901234567890
    audience: authenticated
    authorized-party: [one, two]
    id-prefix: "old:"
`}.serve(t)
	require.Len(t, c.Issuers, 2)
	assert.Equal(t, Issuer{Name: "main", URL: "https://a.test", Audiences: []string{"x", "y"}}, c.Issuers[0])
	assert.Equal(t, Issuer{
		Name: "legacy", URL: "supabase", Secret: "00123456789012345678901234567890",
		Audiences: []string{"authenticated"}, AuthorizedParties: []string{"one", "two"}, IDPrefix: "old:",
	}, c.Issuers[1])
}

func TestWhatDevImplies(t *testing.T) {
	c := given{flags: "--dev"}.serve(t)
	assert.True(t, c.UsersAPI)
	assert.Equal(t, []string{"*"}, c.Apps)
	assert.Contains(t, c.CORSOrigins, "http://localhost:*")
	for _, named := range []string{"--app a", "--self-service a*", "--shared-db a"} {
		assert.NotContains(t, given{flags: "--dev " + named}.serve(t).Apps, "*")
	}
}

func TestValuesAreWrittenAsTheServerComparesThem(t *testing.T) {
	c := given{flags: "--users-api --base-path /a/b/ --cors-origin HTTPS://App.test:443/,capacitor://localhost --max-members 010"}.serve(t)
	assert.Equal(t, 10, c.MaxMembers)
	assert.Equal(t, "/a/b", c.BasePath)
	assert.Equal(t, []string{"https://app.test", "capacitor://localhost"}, c.CORSOrigins)
}

func TestOtherCommandsShareTheFile(t *testing.T) {
	var command struct {
		Store `embed:""`
		TTL   time.Duration `name:"ttl" default:"1h" fallback:"token-ttl"`
		Sub   string        `required:""`
	}
	g := given{env: "COUCHGATE_SUB=x", file: "couchdb-url: http://u:p@db\ntoken-ttl: 5m\nlisten: :1\nissuers: []"}
	require.NoError(t, g.parse(t, &command))
	assert.Equal(t, []any{"http://db", "p", 5 * time.Minute, "x"}, []any{command.CouchDBURL, command.CouchDBPassword, command.TTL, command.Sub})
	assert.ErrorContains(t, given{flags: "--sub x", file: "lisen: :1"}.parse(t, &command), `unknown key "lisen"`)
}

func TestMistakesAreNamed(t *testing.T) {
	const issuer = "issuers:\n- name: a\n  url: https://a.test\n"
	for g, want := range map[given]string{
		{}:                                  "--issuer URL for an identity provider",
		{flags: "--lisen :1"}:               "unknown flag --lisen",
		{flags: "--listen 5985"}:            `--listen: "5985" is not an address`,
		{env: "PROXY_PORT=http"}:            "PROXY_HOST and PROXY_PORT: ",
		{env: "COUCHGATE_MAX_MEMBERS=many"}: "COUCHGATE_MAX_MEMBERS: \"many\" is not a whole number",
		{env: "COUCHGATE_DEV=maybe"}:        "COUCHGATE_DEV: bool value",
		{env: "APPLICATION_ID=Roady"}:       `APPLICATION_ID: "Roady" is not a database name`,
		{flags: "--issuer https://a.test --require-claim scp="}: `--require-claim: the required claim "scp=" is neither`,
		{flags: "--issuer https://a.test --require-claim="}:     "--require-claim: the value is empty",
		{flags: "--require-claim sid"}:                          "--require-claim: this refines --issuer",
		{flags: "--max-members 0"}:                              "--max-members: must be at least 1",
		{flags: "--max-json-size 1.000"}:                        `--max-json-size: "1.000" is not a size`,
		{flags: "--max-json-size 9999999GiB"}:                   "is not a size",
		{flags: "--app users"}:                                  `--app: "users" is reserved`,
		{flags: "--app _users"}:                                 "not a database name",
		{flags: "--self-service a[b"}:                           "--self-service: ",
		{flags: "--self-service api"}:                           "is reserved",
		{flags: "--shared-db a:ro"}:                             "nor NAME:rw",
		{flags: "--shared-db a --app a"}:                        "also an --app",
		{flags: "--shared-db a,a:rw"}:                           "named twice",
		{flags: "--shared-db couchgate_registry"}:               "must not be shared",
		{flags: "--shared-db couchgate$a$b"}:                    "must not be shared",
		{flags: "--db-prefix A"}:                                "--db-prefix: ",
		{flags: "--base-path sync"}:                             "--base-path: ",
		{flags: "--base-path /a/.."}:                            "--base-path: ",
		{flags: "--cors-origin app.test"}:                       "not an origin",
		{flags: "--cors-origin http://a.test/x"}:                "not an origin",
		{flags: "--tls-cert c.pem"}:                             "--tls-key is needed",
		{flags: "--couchdb-url http://db"}:                      "admin name and password are needed",
		{flags: "--dev --audience a"}:                           "--audience: this refines --issuer",
		{flags: "--dev --audience="}:                            "--audience: the value is empty",
		{flags: "--dev --authorized-party=,"}:                   "--authorized-party: the value is empty",
		{flags: "--issuer a.test"}:                              "--issuer: ",
		{flags: "--dev --log-format xml"}:                       "--log-format: ",
		{flags: "--role-permissions USER=READ"}:                 `"READ" is not a permission`,
		{flags: "--role-permissions ROOT="}:                     `"ROOT" is not a role`,
		{flags: "--config /no/such.yaml"}:                       "/no/such.yaml",

		{file: "dev: true\ncouchdb_url: x"}:                    `c.yaml, line 2: unknown key "couchdb_url"; did you mean "couchdb-url"?`,
		{file: "dev: true\n\nclock-skew: 5"}:                   `c.yaml, line 3: clock-skew: "5" is not a duration such as 30s`,
		{file: "dev: true\napp: [ok, t]"}:                      `c.yaml, line 2: app: "t" is reserved`,
		{file: "dev: true\napp: *"}:                            "c.yaml, line 2: ",
		{file: "listen: [a]"}:                                  "line 1: listen: expected a single value",
		{file: "app: a\napp: b"}:                               "line 2: app is already set on line 1",
		{file: "dev: true\n---\napp: a"}:                       "a second YAML document",
		{file: "dev: true\napp:\u00a0a\nlisten: :1"}:           "line 2: a no-break space",
		{file: "- dev"}:                                        `line 1: expected "key: value"`,
		{file: "users-api: true\nFeatureFlag.usersApi: false"}: "line 2: FeatureFlag.usersApi is already set on line 1",
		{file: "FeatureFlag:\n  other: true"}:                  `line 2: unknown key "other"`,
		{file: "issuers: https://a.test"}:                      "line 1: issuers: expected a list",
		{file: issuer + "  require-claim: idtyp!=app"}:         `line 2: issuer "a": the required claim "idtyp!=app" is neither`,
		{file: issuer + "  aud: x"}:                            `line 4: unknown key "aud"`,
		{file: issuer + "- name: b\n  url: https://b.test"}:    "line 4: ",
		{file: issuer + "- url: https://b.test"}:               "line 4: ",
	} {
		assert.ErrorContains(t, g.parse(t, &Serve{}), want, "%+v", g)
	}
}

func TestSecretsAreNeverEchoed(t *testing.T) {
	for _, g := range []given{
		{flags: "--couchdb-url http://admin:hunter2/x@db"},
		{flags: "--couchdb-url http://admin:12/hunter2@db"},
		{flags: "--couchdb-url admin:hunter2@db"},
		{flags: "--couchdb-url http://admin:hunter2%@db"},
		{flags: "http://admin:hunter2@db"},
		{flags: "--jwt-secret -hunter2"},
		{flags: "--jwt-secret --hunter2"},
		{flags: "--jwt-secret first hunter2"},
		{flags: "--jwt-secrte=hunter2"},
		{flags: "--jwt-secret=hunter2"},
		{env: "COUCHDB_INTERNAL_URL=ftp://admin:hunter2@db"},
		{file: "couchdb-password: *hunter2"},
		{file: "couchdb-password: &hunter2"},
		{file: "couchdb-password: !hunter2"},
		{file: "couchdb-password: [hunter2]"},
		{file: "couchdb-password: @hunter2"},
		{file: "couchdb-password:hunter2"},
		{file: "{couchdb-password:hunter2}"},
		{file: "issuers:\n- jwt-secret: {hunter2}"},
	} {
		g.flags = "--dev " + g.flags
		err := g.parse(t, &Serve{})
		require.Error(t, err, "%+v", g)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func FuzzFileIsReadOrRefused(f *testing.F) {
	f.Add("app: &a [x]\nadmin-sub: *a\nrole-permissions: {USER: [USER_READ]}")
	f.Add("issuers:\n- &i {name: a, url: 'https://a.test'}\n- *i")
	f.Add("app: &a [*a]\n---\n")
	f.Fuzz(func(t *testing.T, file string) {
		var c Serve
		if err := (given{flags: "--dev", file: file}).parse(t, &c); err != nil {
			require.Contains(t, err.Error(), "c.yaml, line ")
		} else {
			require.Positive(t, c.MaxMembers)
		}
	})
}
