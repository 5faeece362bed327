package tokens

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestSecretsAreStoredOnlyAsHashes(t *testing.T) {
	t.Parallel()
	const password = "correct-horse-battery"
	store := tap.Start(t)
	root := store.Store.Start(t, "--dev").Admin(t, "root")
	root.Post(t, "/users", harness.Doc{"username": "ann", "name": "Ann", "emailAddress": "ann@example.com", "password": password}).Want(201)
	key := root.Post(t, "/api/v1/admin/api-keys", harness.Doc{"name": "backend"}).Want(201).At("data")
	team := root.Post(t, "/__tenants", harness.Doc{"name": "Band"}).Want(200).String("_id")
	invitation := root.Post(t, "/__tenants/"+team+"/invitations", harness.Doc{"role": "member"}).Want(201)
	device := root.Post(t, "/__users/me/device-keys", harness.Doc{"name": "Phone"}).Want(201)

	stored := store.Direct.Get(t, "/"+store.Store.Prefix+"_registry/_all_docs?include_docs=true").Want(200).Text()
	for _, record := range []string{"$argon2id$", key.String("id"), invitation.String("id"), device.String("id")} {
		require.Contains(t, stored, record)
	}
	assert.NotContains(t, stored, device.String("key")[20:40], "the random part of a device key")
	for _, whole := range []string{password, key.String("key"), invitation.String("token")} {
		// A key and an invitation begin with an id, which is no secret.
		assert.NotContains(t, stored, whole[strings.LastIndexAny(whole, "_.")+1:])
		assert.NotContains(t, stored, base64.StdEncoding.EncodeToString([]byte(whole)))
	}
}
