package harness

import (
	"crypto/rand"
	"encoding/base64"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// CouchDBURL is the CouchDB under test, or "" when the embedded store is.
func CouchDBURL() string { return os.Getenv("COUCHGATE_TEST_COUCHDB_URL") }

// NeedCouchDB skips the test unless it runs on CouchDB.
func NeedCouchDB(t testing.TB) {
	t.Helper()
	if CouchDBURL() == "" {
		t.Skip("needs COUCHGATE_TEST_COUCHDB_URL")
	}
}

// SkipOnCouchDB is for a test that would show nothing new on the second store. A soak runs it on both.
func SkipOnCouchDB(t testing.TB) {
	t.Helper()
	if CouchDBURL() != "" && !Soak() {
		t.Skip("it does not depend on the store: run it without COUCHGATE_TEST_COUCHDB_URL")
	}
}

// Store is the data of one deployment. Commands get it through the
// environment, so a flag of the test overrides it.
type Store struct {
	DataDir string
	// CouchDBURL is empty for the embedded store.
	CouchDBURL string
	// Prefix is the --db-prefix. Any database whose name begins with it is removed after the test.
	Prefix string

	env []string
}

// NewStore returns an empty store of the kind under test.
func NewStore(t testing.TB) *Store {
	t.Helper()
	store := EmbeddedStore(t)
	if store.CouchDBURL = CouchDBURL(); store.CouchDBURL != "" {
		store.Prefix = newPrefix()
		t.Cleanup(func() { store.deleteDatabases(t) })
	}
	return store
}

func newPrefix() string { return "t" + strings.ToLower(rand.Text()[:10]) }

// EmbeddedStore returns an empty embedded store, whichever kind is under test.
func EmbeddedStore(t testing.TB) *Store {
	t.Helper()
	return &Store{DataDir: filepath.Join(t.TempDir(), "data"), Prefix: "couchgate"}
}

// WithEnv returns the same store, whose commands also get these NAME=value variables.
func (s *Store) WithEnv(variables ...string) *Store {
	c := *s
	c.env = slices.Concat(s.env, variables)
	return &c
}

// Env is the variables that point a command to the store.
func (s *Store) Env() []string {
	return append([]string{
		"COUCHGATE_DATA_DIR=" + s.DataDir, "COUCHGATE_COUCHDB_URL=" + s.CouchDBURL, "COUCHGATE_DB_PREFIX=" + s.Prefix,
		// --dev would store an audit trail in the background, which disturbs tests that count the store's requests.
		"COUCHGATE_AUDIT_DAYS=0",
	}, s.env...)
}

// Spawn starts a subcommand on the store, for a test that watches or kills it.
func (s *Store) Spawn(t testing.TB, args ...string) *Process {
	t.Helper()
	cmd := Command(t, args...)
	cmd.Env = append(cmd.Env, s.Env()...)
	p := Spawn(t, cmd)
	t.Cleanup(func() { failOnCrash(t, p.Stderr()) })
	return p
}

// Run runs a subcommand on the store to its end.
func (s *Store) Run(t testing.TB, args ...string) Result {
	t.Helper()
	return s.Spawn(t, args...).Wait(t)
}

// CouchDB returns a client that reaches the store's CouchDB directly, as its admin.
func (s *Store) CouchDB(t testing.TB) *Client {
	t.Helper()
	require.NotEmpty(t, s.CouchDBURL, "the embedded store cannot be reached directly")
	u, err := url.Parse(s.CouchDBURL)
	require.NoError(t, err)
	password, _ := u.User.Password()
	credentials := base64.StdEncoding.EncodeToString([]byte(u.User.Username() + ":" + password))
	u.User = nil
	return NewClient(u.String()).With("Authorization", "Basic "+credentials)
}

func (s *Store) deleteDatabases(t testing.TB) {
	t.Helper()
	couch := s.CouchDB(t)
	keys := func(prefix string) string {
		return "?" + url.Values{"start_key": {`"` + prefix + `"`}, "end_key": {`"` + prefix + `\ufff0"`}}.Encode()
	}
	for _, name := range couch.Get(t, "/_all_dbs"+keys(s.Prefix)).Want(200).Strings("") {
		couch.Delete(t, "/"+url.QueryEscape(name)).Want(200, 202, 404)
	}
	users := couch.Get(t, "/_users/_all_docs"+keys("org.couchdb.user:"+s.Prefix)).Want(200, 404)
	if users.Status == 404 {
		return
	}
	for _, row := range users.Items("rows") {
		// CouchDB rewrites a user in the background after their first login, to rehash the password.
		path := "/_users/" + url.QueryEscape(row.String("id"))
		Until(t, "the service user is deleted", func() bool {
			rev := couch.Get(t, path).Want(200).String("_rev")
			return couch.Delete(t, path+"?rev="+rev).Want(200, 202, 409).Status != 409
		})
	}
}
