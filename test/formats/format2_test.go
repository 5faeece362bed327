package formats_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// startWithFormat2 starts the server that a sample is made on. It has rules, and has revoked one signing key.
func startWithFormat2(t *testing.T, store *harness.Store, secrets map[string]string) *harness.Server {
	rules := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(rules, "jobs.yaml"), []byte("create: doc.author == user.id\n"), 0o600))
	server := store.Start(t, "--dev", "--rules", rules)
	secrets["revokedToken"] = output(t, store, "token", "--sub", "auth0|Owner", "--ttl", lifetime)
	output(t, store, "keys", "rotate", "--revoke")
	return server
}

func output(t *testing.T, store *harness.Store, args ...string) string {
	return strings.TrimSpace(store.Run(t, args...).Want(0).Stdout)
}

// fillFormat2 adds what format 2 brought to what fill has made. Groups are made there, with their team.
func fillFormat2(t *testing.T, server *harness.Server, secrets map[string]string) {
	owner, root := server.Client().WithToken(secrets["owner"]), server.Admin(t, "root")
	secrets["deviceKey"] = owner.Post(t, "/__users/me/device-keys", doc{"name": "Phone"}).Want(201).String("key")
	server.Client().WithToken(secrets["deviceKey"]).Get(t, "/__users/me").Want(200)
	secrets["devKey"] = root.Post(t, "/api/v1/admin/api-keys", doc{"name": "made under --dev"}).Want(201).String("data.key")

	for _, name := range []string{"full", "suspended", "erased"} {
		server.User(t, name).Put(t, "/notes/c", doc{"text": "of " + name}).Want(201)
	}
	root.Put(t, "/__tenants/full_personal/quota", doc{"maxSize": 1}).Want(200)
	root.Post(t, "/__users/suspended/suspend", nil).Want(200)
	root.Put(t, "/__tenants/"+team+"/members/full", doc{"role": "viewer"}).Want(200)
	root.Delete(t, "/__tenants/"+team+"/members/full").Want(200)
	root.Delete(t, "/__users/erased").Want(200)
	root.Post(t, "/__users/erased/purge", nil).Want(200)

	secrets["limitedKey"] = output(t, server.Store, "apikey", "create", "--name", "limited",
		"--permission", "DATA_READ,EVENT_READ", "--only-app", "notes", "--only-tenant", team)
	secrets["position"] = server.Client().WithToken(secrets["limitedKey"]).Get(t, "/__events?limit=1").Want(200).String("last_seq")
	output(t, server.Store, "keys", "rotate") // The owner's token is now one of a retired key.
}

// assertFormat2 checks that each restriction that format 2 stores still holds.
func assertFormat2(t *testing.T, server *harness.Server, secrets map[string]string) {
	as := func(who string) *harness.Client { return server.Client().WithToken(secrets[who]) }
	assert.Equal(t, []string{"north"}, as("linked").Get(t, "/__users/me").Want(200).Strings("tenants.1.groups"))
	as("owner").Put(t, "/jobs/a", doc{"author": "another"}).Want(403)
	as("revokedToken").Get(t, "/__users/me").Want(401)
	assert.NotEmpty(t, as("owner").Get(t, "/__users/me/device-keys").Want(200).String("0.lastUsedAt"))
	as("deviceKey").Get(t, "/notes/b").Want(200)
	assert.Contains(t, output(t, server.Store, "apikey", "list"), "only with --dev")
	as("devKey").Get(t, "/api/v1/users").Want(200)

	server.User(t, "full").Put(t, "/notes/more", doc{}).Want(507)
	server.User(t, "suspended").Get(t, "/notes/c").Want(403)
	server.User(t, "erased").Get(t, "/__users/me").Want(403)

	limited := as("limitedKey")
	limited.Get(t, "/t/"+team+"/notes/a").Want(200)
	limited.Get(t, "/t/"+team+"/jobs").Want(403)
	limited.Get(t, "/t/full_personal/notes/c").Want(403)
	assert.Subset(t, limited.Get(t, "/__events?since="+secrets["position"]).Want(200).Pluck("results", "type"), []string{"member.removed", "document.changed"})
}
