package client_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// sign returns a signed URL's path below the server.
func sign(t *testing.T, server *harness.Server, user *harness.Client, database string, body doc) string {
	t.Helper()
	path, ok := strings.CutPrefix(user.Post(t, database+"/_sign", body).Want(200).String("url"), server.URL)
	require.True(t, ok, "%s is not below %s", path, server.URL)
	return path
}

func attach(t *testing.T, user *harness.Client, database, id string, texts map[string]string) {
	t.Helper()
	attachments := doc{}
	for name, text := range texts {
		attachments[name] = doc{"content_type": "image/png", "data": []byte(text)}
	}
	user.Post(t, database, doc{"_id": id, "secret": "the document's", "_attachments": attachments}).Want(201)
}

func TestASignedURL(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--base-path", "/below/here")
	anyone, owner, mate := server.Client(), server.User(t, "owner"), server.User(t, "mate")
	team := newTeam(t, owner, mate)
	jobs := "/t/" + team + "/jobs"
	attach(t, owner, jobs, "a", map[string]string{"one.png": "first", "two.png": "second"})
	one := doc{"id": "a", "attachment": "one.png"}

	t.Run("opens its attachment without a token", func(t *testing.T) {
		path := sign(t, server, mate, jobs, one)
		reply := anyone.Get(t, path).Want(200)
		assert.Equal(t, "first", reply.Text())
		assert.Equal(t, "image/png", reply.Header.Get("Content-Type"))
		assert.Equal(t, "sandbox", reply.Header.Get("Content-Security-Policy"))
		assert.Contains(t, reply.Header.Get("Cache-Control"), "must-revalidate")
		assert.Equal(t, "ir", anyone.With("Range", "bytes=1-2").Get(t, path).Want(206).Text())
		anyone.With("If-None-Match", reply.Header.Get("Etag")).Get(t, path).Want(304)
		assert.NotContains(t, server.Log(), strings.SplitN(path, "=", 2)[1])

		const id, name = "b/+ %?#é", "c/+ %?#é.png"
		attach(t, owner, jobs, id, map[string]string{name: "odd"})
		assert.Equal(t, "odd", anyone.Get(t, sign(t, server, mate, jobs, doc{"id": id, "attachment": name})).Want(200).Text())
	})

	t.Run("opens nothing else", func(t *testing.T) {
		path := sign(t, server, mate, jobs, one)
		_, grant, _ := strings.Cut(path, "=")
		assert.Equal(t, "first", anyone.Get(t, path+"&attachment=two.png&id=b&rev=1-a&attachments=true").Want(200).Text())
		for _, other := range []string{jobs + "/a", jobs + "/a/two.png", jobs + "/a/one.png", "/__users/me", "/__attachment/two.png"} {
			anyone.Get(t, other+"?grant="+grant).Want(401)
			anyone.WithToken(grant).Get(t, other).Want(401)
		}
		for _, method := range []string{"PUT", "POST", "DELETE", "COPY"} {
			anyone.Do(t, method, path, nil).Want(401, 405)
		}
		for i := 0; i < len(grant); i += 7 {
			changed := grant[:i] + map[bool]string{true: "B", false: "A"}[grant[i] == 'A'] + grant[i+1:]
			anyone.Get(t, "/__attachment?grant="+changed).Want(403)
		}
		anyone.Get(t, "/__attachment").Want(403)
		anyone.Get(t, "/__attachment?grant="+url.QueryEscape(mate.Token)).Want(403)
		harness.Start(t, "--dev").Client().Get(t, path).Want(403)
	})

	t.Run("is made only for an attachment that the caller may read", func(t *testing.T) {
		anyone.Post(t, jobs+"/_sign", one).Want(401)
		server.User(t, "stranger").Post(t, jobs+"/_sign", one).Want(403)
		mate.Post(t, jobs+"/_sign", doc{"id": "a", "attachment": "none.png"}).Want(404)
		for _, body := range []doc{
			{"id": "a"}, {"attachment": "a"}, {"id": "_all_docs", "attachment": "queries"}, {"id": "_local", "attachment": "x"},
			{"id": "_design/x", "attachment": "_info"}, {"id": "_design", "attachment": "x"}, {"id": "a", "attachment": ".."}, {"id": ".", "attachment": "a"},
			{"id": "a", "attachment": "one.png", "ttl": 0}, {"id": "a", "attachment": "one.png", "ttl": "169h"}, {"id": "a", "attachment": "one.png", "rev": "1"},
		} {
			assert.Equal(t, 400, mate.Post(t, jobs+"/_sign", body).Status, body)
		}
		assert.NotEqual(t, 200, mate.Post(t, "/t/"+team+"//_sign", doc{"id": "jobs", "attachment": "a"}).Status)
	})

	t.Run("stops working when it expires", func(t *testing.T) {
		path, lasting := sign(t, server, mate, jobs, doc{"id": "a", "attachment": "one.png", "ttl": 1}), sign(t, server, mate, jobs, one)
		harness.Until(t, "the URL expires", func() bool { return anyone.Get(t, path).Status != http.StatusOK })
		assert.Equal(t, "this URL has expired", anyone.Get(t, path).Want(403).String("reason"))
		anyone.Get(t, lasting).Want(200)
	})

	t.Run("stops working when its signer loses access", func(t *testing.T) {
		mates, owners := sign(t, server, mate, jobs, one), sign(t, server, owner, jobs, one)
		etag := anyone.Get(t, mates).Want(200).Header.Get("Etag")
		owner.Delete(t, "/__tenants/"+team+"/members/mate").Want(200)
		anyone.Get(t, mates).Want(403)
		anyone.With("If-None-Match", etag).Get(t, mates).Want(403)

		server.Restart()
		anyone.Get(t, owners).Want(200)
		root := server.Admin(t, "root")
		root.Delete(t, "/__users/owner").Want(200)
		anyone.Get(t, owners).Want(403)
		root.Post(t, "/__users/owner/restore", nil).Want(200)
		anyone.Get(t, owners).Want(200)

		server.RestartWithoutDev("--users-api", "--app", "jobs", "--base-path", "/below/here")
		anyone.Get(t, owners).Want(403) // A token of --dev signed it.
	})
}
