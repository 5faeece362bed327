// Package formats_test opens what earlier releases stored. A sample in testdata is
// never changed: a new format adds one, written with COUCHGATE_WRITE_SAMPLE=1.
package formats_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/registry"
	"couchgate/test/harness"
	"couchgate/test/tap"
)

type doc = harness.Doc

// sample is a small deployment, and the secrets that its users held. They guard nothing else.
type sample struct {
	// Databases holds every document, by the database's name after the prefix.
	Databases map[string][]doc  `json:"databases"`
	Secrets   map[string]string `json:"secrets"`
	// Answers is what each of the reads gave when the sample was made.
	Answers map[string]any `json:"answers"`
}

const (
	team       = "tenant_0123456789abcdef"
	lifetime   = "876000h"
	checkpoint = "/notes/_local/0123456789abcdefghijkl=="
	create     = "/api/v1/user/3fa85f64-5717-4562-b3fc-2c963f66afa6/7"
)

func samplePath(format int) string { return fmt.Sprintf("testdata/registry-%d.json", format) }

// answers reads everything that the sample holds, through the public API.
func answers(t *testing.T, server *harness.Server, secrets map[string]string) map[string]any {
	got := map[string]any{}
	for who, paths := range map[string][]string{
		"owner": {
			"/__users/me", "/__tenants?include_deleted=true", "/__tenants/_changes?style=all_docs", "/__tenants/_local/point",
			"/__tenants/" + team + "?open_revs=all&revs=true", "/__tenants/" + team + "/members", "/t/" + team + "/notes/a", "/notes/b",
		},
		"linked": {"/__users/me", "/__tenants/_changes?include_docs=true"},
		"key":    {"/api/v1/users", "/api/v1/user-attributes", "/users?page=1&pageSize=10", "/notes/users/by-foreign-id?foreignId=7"},
	} {
		for _, path := range paths {
			var body any
			server.Client().WithToken(secrets[who]).Get(t, path).Want(200).Decode(&body)
			if fields, ok := body.(doc); ok && strings.Contains(path, "notes/") {
				delete(fields, "_rev") // The store gives a tenant's documents their revisions as they are loaded.
			}
			got[who+" "+path] = body
		}
	}
	return got
}

// assertHolds allows a later release to add fields, and nothing else.
func assertHolds(t *testing.T, want, got any, at string) {
	switch want := want.(type) {
	case doc:
		fields, _ := got.(doc)
		for name, value := range want {
			assertHolds(t, value, fields[name], at+"."+name)
		}
	case []any:
		if items, _ := got.([]any); assert.Len(t, items, len(want), at) {
			for i := range want {
				assertHolds(t, want[i], items[i], fmt.Sprint(at, ".", i))
			}
		}
	default:
		assert.Equal(t, want, got, at)
	}
}

func readSample(t *testing.T, format int) (s sample) {
	text, err := os.ReadFile(samplePath(format))
	require.NoError(t, err, "each format needs its sample")
	require.NoError(t, json.Unmarshal(text, &s))
	return s
}

func load(t *testing.T, format int) (*tap.Tap, sample) {
	store, s := tap.Start(t), readSample(t, format)
	for name, docs := range s.Databases {
		path := "/" + store.Store.Prefix + name
		store.Direct.Put(t, path+"?q=1", nil).Want(201)
		assert.NotContains(t, store.Direct.Post(t, path+"/_bulk_docs", doc{"docs": docs}).Want(201).Text(), "error")
	}
	return store, s
}

func TestEveryFormatOpensWhole(t *testing.T) {
	t.Parallel()
	for format := 1; format <= registry.Format(); format++ {
		store, s := load(t, format)
		server := store.Store.Start(t, "--dev")
		assertHolds(t, s.Answers, answers(t, server, s.Secrets), "")
		if format >= 2 {
			assertFormat2(t, server, s.Secrets)
		}

		owner, key := server.Client().WithToken(s.Secrets["owner"]), server.Client().WithToken(s.Secrets["key"])
		server.Client().Post(t, "/login", doc{"username": "linked", "password": s.Secrets["password"]}).Want(200)
		server.User(t, "guest").Post(t, "/__invitations/accept", doc{"token": s.Secrets["invitation"]}).Want(200)
		server.User(t, "guest").Get(t, checkpoint).Want(403)
		server.User(t, "deleted").Get(t, "/__users/me").Want(403)
		owner.Put(t, "/__users/me", doc{"email": "linked@example.com"}).Want(409)
		owner.Put(t, "/__tenants/"+team+"/members/guest", doc{"groups": []string{"new"}}).Want(200)
		settings := store.Direct.Get(t, "/"+store.Store.Prefix+"_registry/deployment:settings").Want(200)
		assert.Equal(t, registry.Format(), settings.Int("format"), "the earlier release must now refuse the store")
		owner.Post(t, "/__tenants", doc{"_id": team + "-purged", "name": "Again"}).Want(409)
		key.With("Idempotency-Key", "once").Post(t, create, doc{"name": "Created"}).Want(201)
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	t.Parallel()
	store, _ := load(t, 1)
	path := "/" + store.Store.Prefix + "_registry/deployment:settings"
	settings := store.Direct.Get(t, path).Want(200).Doc("")
	settings["format"] = registry.Format() + 1
	store.Direct.Put(t, path, settings).Want(201)
	assert.Contains(t, store.Store.Run(t, "serve", "--dev", "--listen", "127.0.0.1:0").Want(1).Stderr, "run a newer couchgate")
}

func TestWriteSample(t *testing.T) {
	if os.Getenv("COUCHGATE_WRITE_SAMPLE") == "" {
		t.Skip("needs COUCHGATE_WRITE_SAMPLE=1")
	}
	require.NoFileExists(t, samplePath(registry.Format()))
	store := tap.Private(t)
	s := sample{Databases: map[string][]doc{}, Secrets: map[string]string{}}
	server := startWithFormat2(t, store.Store, s.Secrets)
	maps.Copy(s.Secrets, fill(t, server))
	fillFormat2(t, server, s.Secrets)
	s.Answers = answers(t, server, s.Secrets)
	server.Stop() // It now stores when users were last seen.
	for _, name := range store.Direct.Get(t, "/_all_dbs").Strings("") {
		// The audit trail expires by the day in its databases' names.
		if suffix, ours := strings.CutPrefix(name, store.Store.Prefix); ours && !strings.HasPrefix(suffix, "$audit-") {
			for _, list := range []string{"/_all_docs", "/_local_docs"} {
				for _, row := range store.Direct.Get(t, "/"+url.QueryEscape(name)+list+"?include_docs=true").Want(200).Items("rows") {
					s.Databases[suffix] = append(s.Databases[suffix], lasting(row.Doc("doc")))
				}
			}
		}
	}
	text, err := json.MarshalIndent(s, "", " ")
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(samplePath(registry.Format()), append(text, '\n'), 0o600))
}

// lasting takes the store's revision off a record, and keeps it from expiring.
func lasting(record doc) doc {
	delete(record, "_rev")
	if record["expiresAt"] != nil {
		record["expiresAt"] = "2200-01-01T00:00:00Z"
	}
	invitations, _ := record["invitations"].([]any)
	for _, invitation := range invitations {
		lasting(invitation.(doc))
	}
	return record
}

// fill makes one record of every kind, and returns the secrets.
func fill(t *testing.T, server *harness.Server) map[string]string {
	secrets := map[string]string{
		"password": "a sample password",
		"key":      strings.TrimSpace(server.Store.Run(t, "apikey", "create", "--name", "sample").Want(0).Stdout),
		"owner":    strings.TrimSpace(server.Store.Run(t, "token", "--sub", "auth0|Owner", "--name", "Owner", "--ttl", lifetime).Want(0).Stdout),
	}
	as := func(who string) *harness.Client { return server.Client().WithToken(secrets[who]) }
	owner, key, root := as("owner"), as("key"), server.Admin(t, "root")

	id := key.Post(t, "/users", doc{"username": "linked", "name": "Linked", "emailAddress": "linked@example.com", "password": secrets["password"]}).Want(201).String("id")
	signIn := doc{"sub": "linked", "email": "linked@example.com", "ttl": lifetime}
	server.Client().WithToken(server.DevToken(t, signIn)).Get(t, "/__users/me").Want(200)
	// The link has removed the password, and a new one ends the earlier token.
	key.Put(t, "/users/"+id, doc{"password": secrets["password"]}).Want(200)
	secrets["linked"] = server.DevToken(t, signIn)
	linked := as("linked")
	key.Post(t, "/users/"+id+"/roles/USER", nil).Want(204)
	key.Put(t, "/api/v1/user-attributes/seats", doc{"type": "number"}).Want(200, 201)
	key.Post(t, "/api/v1/users/identify", doc{"email": "linked@example.com", "attributes": doc{"seats": 3}}).Want(200)
	key.Get(t, "/notes/users/by-foreign-id?foreignId=7&name=Foreign&metadata=%7B%22a%22:1%7D&secureMetadata=%7B%22b%22:2%7D").Want(201)
	key.With("Idempotency-Key", "once").Post(t, create, doc{"name": "Created"}).Want(201)
	server.User(t, "deleted").Get(t, "/__users/me").Want(200)
	root.Delete(t, "/__users/deleted").Want(200)

	for _, made := range []string{team, team + "-deleted", team + "-purged"} {
		owner.Post(t, "/__tenants", doc{"_id": made, "name": "Team", "metadata": doc{"colour": "red"}}).Want(200)
		root.Put(t, "/__tenants/"+made+"/members/"+linked.Get(t, "/__users/me").String("_id"), doc{"role": "viewer"}).Want(200)
		linked.Get(t, "/__tenants/_changes").Want(200)
	}
	for _, groups := range [][]string{{"north", "south"}, {"north"}} {
		owner.Put(t, "/__tenants/"+team+"/members/"+id, doc{"groups": groups}).Want(200)
	}
	owner.Delete(t, "/__tenants/"+team+"-deleted").Want(200)
	owner.Delete(t, "/__tenants/"+team+"-purged").Want(200)
	root.Post(t, "/__tenants/"+team+"-purged/purge", nil).Want(200)
	secrets["invitation"] = owner.Post(t, "/__tenants/"+team+"/invitations", doc{"role": "member", "groups": []string{"guests"}}).Want(201).String("token")
	owner.Post(t, "/__tenants/_bulk_docs", doc{"new_edits": false, "docs": []doc{{"_id": team, "_rev": "1-offline", "name": "Pushed"}}}).Want(201)
	owner.Put(t, "/__tenants/_local/point", doc{"last_seq": 1}).Want(201)
	owner.Get(t, checkpoint).Want(404)
	owner.Put(t, "/t/"+team+"/notes/a", doc{"text": "of the team"}).Want(201)
	owner.Put(t, "/notes/b", doc{"text": "personal"}).Want(201)
	return secrets
}
