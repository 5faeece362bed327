// Package compat_test runs CouchDB's real clients against the server.
package compat_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/go-kivik/kivik/v4"
	"github.com/go-kivik/kivik/v4/couchdb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

type doc = harness.Doc

func TestTwoDevicesConvergeAndTheDataOutlivesARestart(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "roady")
	count, want := 1200, `{"live":1188,"deleted":12,"attachments":24,"conflicts":1}`
	if harness.Soak() {
		count, want = 5000, `{"live":4950,"deleted":50,"attachments":100,"conflicts":1}`
	}
	script := harness.StartNode(t, "devices.mjs", doc{"url": server.URL + "/roady", "token": server.User(t, "ann").Token, "count": count})
	synced := script.Receive()
	assert.JSONEq(t, want, synced.At("counts").Text())

	server.Restart()
	script.Send(nil)
	assert.Equal(t, []string{synced.String("digest"), synced.String("digest")}, script.Result().Strings(""), "the second device, and a new one")
}

func TestKeepSyncingSkipsNothingAfterAFailedFeed(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "roady")
	harness.Node(t, "failed_changes.mjs", doc{"url": server.URL + "/roady", "token": server.User(t, "ann").Token})
}

func TestNano(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--self-service", "*")
	got := harness.Node(t, "nano.mjs", doc{"url": server.URL + "/t/ann_personal", "token": server.User(t, "ann").Token})
	assert.JSONEq(t, `{
		"user": "user_ann", "name": "gigs", "databases": ["gigs"], "conflict": 409, "listed": ["a/1", "b", "c"], "found": ["c", "b"],
		"attachment": "la la", "multipart": "in parts", "heard": "live", "afterwards": 404
	}`, got.Text())
}

func TestKivik(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--self-service", "*")
	ctx := t.Context()
	client, err := kivik.New("couch", server.URL+"/t/ann_personal/", couchdb.JWTAuth(server.User(t, "ann").Token))
	require.NoError(t, err)
	defer client.Close()
	version, err := client.Version(ctx)
	require.NoError(t, err)
	assert.Equal(t, "couchgate", version.Vendor)
	require.NoError(t, client.CreateDB(ctx, "gigs"))
	require.NoError(t, client.CreateDB(ctx, "copy"))
	db := client.DB("gigs")

	rev, err := db.Put(ctx, "a/1+", doc{"n": 1})
	require.NoError(t, err)
	_, err = db.Put(ctx, "a/1+", doc{"n": 2})
	assert.Equal(t, http.StatusConflict, kivik.HTTPStatus(err))
	song := &kivik.Attachment{Filename: "la la.txt", ContentType: "text/plain", Content: io.NopCloser(strings.NewReader("la"))}
	_, err = db.PutAttachment(ctx, "a/1+", song, kivik.Rev(rev))
	require.NoError(t, err)
	_, err = db.BulkDocs(ctx, []any{doc{"_id": "b", "n": 2}, doc{"_id": "c", "n": 3}})
	require.NoError(t, err)
	_, err = db.Copy(ctx, "d", "c")
	require.NoError(t, err)

	require.NoError(t, db.CreateIndex(ctx, "by", "n", doc{"fields": []string{"n"}}))
	var found []struct{ N int }
	require.NoError(t, kivik.ScanAllDocs(db.Find(ctx, doc{"selector": doc{"n": doc{"$gt": 1}}, "sort": []string{"n"}}), &found))
	assert.Equal(t, []struct{ N int }{{2}, {3}, {3}}, found)

	stats, err := db.Stats(ctx)
	require.NoError(t, err)
	assert.Equal(t, "gigs", stats.Name)
	changes := db.Changes(ctx, kivik.Params(doc{"feed": "continuous", "since": stats.UpdateSeq, "heartbeat": 50}))
	_, err = db.Put(ctx, "live", doc{})
	require.NoError(t, err)
	require.True(t, changes.Next(), changes.Err())
	assert.Equal(t, "live", changes.ID())
	require.NoError(t, changes.Close())

	result, err := kivik.Replicate(ctx, client.DB("copy"), db)
	require.NoError(t, err)
	assert.Equal(t, 6, result.DocsWritten)
	copied, err := client.DB("copy").GetAttachment(ctx, "a/1+", "la la.txt")
	require.NoError(t, err)
	defer copied.Content.Close()
	content, err := io.ReadAll(copied.Content)
	require.NoError(t, err)
	assert.Equal(t, "la", string(content))

	require.NoError(t, client.DestroyDB(ctx, "gigs"))
	names, err := client.AllDBs(ctx)
	require.NoError(t, err)
	assert.Equal(t, []string{"copy"}, names)
}
