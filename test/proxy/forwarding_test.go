package proxy_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func compress(t *testing.T, text string) []byte {
	t.Helper()
	var compressed bytes.Buffer
	writer := gzip.NewWriter(&compressed)
	_, err := io.WriteString(writer, text)
	require.NoError(t, err)
	require.NoError(t, writer.Close())
	return compressed.Bytes()
}

func TestAwkwardIDsRoundTripAndLocationsLeadBackToThem(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--base-path", "/sync/v1", "--self-service", "own")
	ann := server.User(t, "ann")
	origin := harness.NewClient("http://" + server.Addr).WithToken(ann.Token)
	ann.Put(t, "/own", nil).Want(201)

	for i, id := range []string{"a/b", "a+b", "100%", "%2F", "what?", "#1", "a b", "🎸", "a/../b", "a&b=c;d", `"q"\`, "own", "t/x"} {
		db := []string{"/own", "/t/ann_personal/own"}[i%2]
		path := db + "/" + escape(id)
		written := ann.Put(t, path, doc{}).Want(201)
		assert.Equal(t, id, written.String("id"))
		location := written.Header.Get("Location")
		assert.True(t, strings.HasPrefix(location, "/sync/v1"+db+"/"), location)
		assert.Equal(t, id, origin.Get(t, location).Want(200).String("_id"))

		attached := ann.With("Content-Type", "text/plain").Put(t, path+"/"+escape(id)+"?rev="+written.String("rev"), id).Want(201)
		assert.Equal(t, id, ann.Get(t, path+"/"+escape(id)).Want(200).Text())
		assert.Contains(t, ann.Get(t, path).Doc("_attachments"), id)
		assert.True(t, strings.HasPrefix(attached.Header.Get("Location"), location+"/"), attached.Header.Get("Location"))
	}
	assert.Equal(t, "c d", ann.Put(t, "/own/c+d", doc{}).Want(201).String("id"))
	assert.Equal(t, "e/f|g", ann.Put(t, "/own/e%2Ff|g", doc{}).Want(201).String("id"))

	ann.Put(t, "/own/_design/x", doc{}).Want(201)
	if reply := ann.Get(t, "/t/ann_personal/own/_design%2Fx?revs=true").Want(200, 301); reply.Status == 301 {
		assert.Equal(t, "/sync/v1/t/ann_personal/own/_design/x?revs=true", reply.Header.Get("Location"))
	}
}

func TestRepliesHoldTheClientsNameOfTheDatabase(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	ann := server.User(t, "ann")
	assert.Equal(t, "notes", ann.Get(t, "/notes").Want(200).String("db_name"))
	assert.Equal(t, "notes", ann.Post(t, "/notes/_explain", `{"selector":{}}`).Want(200).String("dbname"))
	assert.Empty(t, ann.Do(t, http.MethodHead, "/notes", nil).Want(200).Body)

	// A user's own words are never rewritten.
	upstream := server.Store.Prefix + "$ann_personal$notes"
	ann.Put(t, "/notes/a", doc{"db_name": upstream}).Want(201)
	assert.Equal(t, upstream, ann.Get(t, "/notes/a").String("db_name"))
}

func TestAttachmentsCannotRunAsPagesAndKeepTheirHTTPFeatures(t *testing.T) {
	t.Parallel()
	ann := harness.Start(t, "--dev").User(t, "ann")
	const page = "<script>alert(1)</script>"
	ann.With("Content-Type", "text/html").Put(t, "/notes/a/page.html", page).Want(201)
	ann.With("Content-Type", "image/png").Put(t, "/notes/b/photo", "0123456789").Want(201)
	ann.With("Content-Type", "text/plain").With("Content-Encoding", "gzip").Put(t, "/notes/c/packed", compress(t, "words")).Want(201)

	reply := ann.Get(t, "/notes/a/page.html").Want(200)
	assert.Equal(t, page, reply.Text())
	assert.Equal(t, "text/html", reply.Header.Get("Content-Type"))
	assert.Equal(t, "sandbox", reply.Header.Get("Content-Security-Policy"))
	assert.Equal(t, "nosniff", reply.Header.Get("X-Content-Type-Options"))
	assert.Contains(t, reply.Header.Get("Cache-Control"), "private")
	ann.With("If-None-Match", reply.Header.Get("ETag")).Get(t, "/notes/a/page.html").Want(304)

	part := ann.With("Range", "bytes=2-4").Get(t, "/notes/b/photo").Want(206)
	assert.Equal(t, "234", part.Text())
	assert.Equal(t, "bytes 2-4/10", part.Header.Get("Content-Range"))
	assert.Equal(t, "10", ann.Do(t, http.MethodHead, "/notes/b/photo", nil).Want(200).Header.Get("Content-Length"))
	assert.Equal(t, "words", ann.Get(t, "/notes/c/packed").Want(200).Text())
	ann.With("If-Match", ann.Get(t, "/notes/b").Header.Get("ETag")).Delete(t, "/notes/b").Want(200)
}

func TestAFortyMegabyteBatchGoesThrough(t *testing.T) {
	t.Parallel()
	ann := harness.Start(t, "--dev").User(t, "ann")
	padding := strings.Repeat("x", 1<<20)
	parts := []io.Reader{strings.NewReader(`{"docs":[{"_id":"first"}`)}
	for i := range 40 {
		parts = append(parts, strings.NewReader(fmt.Sprintf(`,{"_id":"%d","padding":"`, i)), strings.NewReader(padding), strings.NewReader(`"}`))
	}
	ann.Post(t, "/notes/_bulk_docs", io.MultiReader(append(parts, strings.NewReader("]}"))...)).Want(201)
	assert.Equal(t, 41, ann.Get(t, "/notes").Int("doc_count"))
	assert.Len(t, ann.Get(t, "/notes/39").String("padding"), len(padding))
}

func TestABodyPastTheLimitIsRefusedByName(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-request-size", "100KiB")
	band := newTeam(t, server)
	db := band.root + "/notes"
	batch := func(size int) string {
		const start, end = `{"docs":[{"p":"`, `"}]}`
		return start + strings.Repeat("x", size-len(start)-len(end)) + end
	}
	const limit = 100 << 10

	for _, user := range []*harness.Client{band.member, band.viewer} {
		gzipped := user.With("Content-Encoding", "gzip")
		for _, refused := range []*harness.Reply{
			user.Post(t, db+"/_bulk_docs", batch(limit+1)),
			user.Post(t, db+"/_bulk_docs", io.MultiReader(strings.NewReader(batch(limit+1)))),
			gzipped.Post(t, db+"/_bulk_docs", compress(t, batch(10<<20))),
			gzipped.Post(t, db+"/_changes?feed=longpoll", compress(t, batch(limit+1))),
		} {
			assert.Regexp(t, "--max-(request|json)-size", refused.Want(413).String("reason"))
		}
		gzipped.Post(t, db+"/_bulk_docs", "not gzip").Want(400)
		gzipped.Post(t, db+"/_bulk_docs", compress(t, batch(limit))[:60]).Want(400)
	}
	band.member.Put(t, db+"/a/file", io.MultiReader(strings.NewReader(batch(limit+1)))).Want(413)
	pushed := harness.Node(t, "oversize.mjs", doc{"url": server.URL + db, "token": band.member.Token})
	assert.Equal(t, 413, pushed.Int("status"))
	assert.Contains(t, pushed.String("message"), "--max-request-size")
	assert.Equal(t, 0, band.member.Get(t, db).Int("doc_count"))

	band.member.Post(t, db+"/_bulk_docs", batch(limit)).Want(201)
	band.member.With("Content-Encoding", "gzip").Post(t, db+"/_bulk_docs", compress(t, batch(limit))).Want(201)
	assert.Equal(t, 2, band.member.Get(t, db).Int("doc_count"))
}
