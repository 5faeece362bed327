package client_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestWhatDevicesReportIsBoundedKeptAndErased(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "jobs", "--admin-sub", "root")
	tom, root := server.User(t, "tom"), server.User(t, "root")
	tell := func(header string) {
		t.Helper()
		tom.With("X-Couchgate-Device", header).Get(t, "/jobs/_local/checkpoint").Want(404)
	}
	report := func(fields doc) {
		t.Helper()
		text, err := json.Marshal(fields)
		require.NoError(t, err)
		tell(url.PathEscape(string(text)))
	}
	type device struct {
		ID, Name  string
		Databases []struct {
			Behind    *int
			LastError string
		}
	}
	list := func() (devices []device) {
		t.Helper()
		root.Get(t, "/__users/tom/devices").Want(200).Decode(&devices)
		return devices
	}

	for _, unreadable := range []string{"%", "[]", `{"id":"a"}`, `{"id":"a","database":"jobs","waiting":-1}`} {
		tell(unreadable)
	}
	assert.Empty(t, list())

	for i := range 101 {
		report(doc{"id": fmt.Sprint("old", i), "database": "jobs"})
	}
	stranger := server.User(t, "stranger")
	stranger.Put(t, "/jobs/a", doc{}).Want(201)
	stranger.Get(t, "/__users/tom/devices").Want(403)
	report(doc{"id": "curious", "tenant": "tenant_stranger_personal", "database": "jobs"})
	report(doc{"id": "phone", "database": "jobs", "error": "a" + strings.Repeat("é", 300)})
	server.Restart()
	report(doc{"id": "phone", "database": "jobs", "name": strings.Repeat("n", 300)})
	devices := list()
	require.Len(t, devices, 100)
	assert.Equal(t, strings.Repeat("n", 200), devices[0].Name)
	assert.Equal(t, "a"+strings.Repeat("é", 199), devices[0].Databases[0].LastError)
	assert.Nil(t, devices[1].Databases[0].Behind, "the sequence of another's database")
	assert.Equal(t, "old3", devices[99].ID)

	wantStored := func(want bool) {
		t.Helper()
		if harness.CouchDBURL() != "" { // Only there can a test look into the registry.
			ids := server.Store.CouchDB(t).Get(t, "/"+server.Store.Prefix+"_registry/_local_docs").Want(200).Text()
			assert.Equal(t, want, strings.Contains(ids, "_local/devices:"))
		}
	}
	wantStored(true)
	root.Delete(t, "/__users/tom").Want(200)
	root.Post(t, "/__users/tom/purge", nil).Want(200)
	assert.Empty(t, list())
	server.Restart()
	wantStored(false)
}
