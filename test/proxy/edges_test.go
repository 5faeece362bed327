package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestAnIDThatLooksLikeAPathIsReadBackAndLeadsNowhereElse(t *testing.T) {
	t.Parallel()
	upstream := tap.Start(t)
	server := upstream.Store.Start(t, "--dev")
	ann, bob := server.User(t, "ann"), server.User(t, "bob")
	bob.Put(t, "/notes/secret", doc{}).Want(201)
	ann.Post(t, "/notes/_bulk_docs", `{"docs":[{"_id":"../up.md","_attachments":{"p.png":{"content_type":"image/png","data":"eA=="}}}]}`).Want(201)
	assert.Equal(t, "x", ann.Get(t, "/notes/..%2Fup.md/p.png").Want(200).Text())
	bobs := "/notes/" + escape("../"+upstream.Store.Prefix+"$bob_personal$notes/secret")
	ann.Get(t, bobs).Want(404)

	// As nginx does when its proxy_pass has a path.
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		r.URL.Path, r.URL.RawPath = path.Clean(r.URL.Path), ""
		store.ServeHTTP(w, r)
	})
	assert.Contains(t, ann.Get(t, bobs).Want(400).String("reason"), "changes paths")
	ann.Put(t, bobs+"2", doc{}).Want(400)
	bob.Get(t, "/notes/secret2").Want(404)
}

func TestASlowQueryOutlastsTheTimeoutWhileTheStoreIsUp(t *testing.T) {
	t.Parallel()
	upstream := tap.Start(t)
	server := upstream.Store.Start(t, "--dev")
	ann := server.User(t, "ann")
	ann.Put(t, "/notes/a", doc{}).Want(201)
	server.Restart("--dev", "--couchdb-timeout", "2s")
	harness.Until(t, "the database is prepared", func() bool { return ann.Get(t, "/notes/a").Status == 200 })

	// The store is silent until it has been pinged twice, which is after two timeouts.
	upstream.Forget()
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		for r.URL.Query().Has("filter") && len(upstream.Seen("^GET /_up")) < 2 && r.Context().Err() == nil {
			time.Sleep(20 * time.Millisecond)
		}
		store.ServeHTTP(w, r)
	})
	assert.Equal(t, []string{"a"}, ann.Post(t, "/notes/_changes?filter=_selector", doc{"selector": doc{}}).Want(200).Pluck("results", "id"))
}

func TestARangeOfAnotherVersionIsAnsweredWithTheWhole(t *testing.T) {
	t.Parallel()
	ann := harness.Start(t, "--dev").User(t, "ann").With("Content-Type", "image/png")
	rev := ann.Put(t, "/notes/a/f", "0123456789").Want(201).String("rev")
	resume := ann.With("If-Range", ann.Get(t, "/notes/a/f").Header.Get("ETag")).With("Range", "bytes=5-")
	assert.Equal(t, "56789", resume.Get(t, "/notes/a/f").Want(206).Text())
	for _, content := range []string{"abcdefghij", "abc"} {
		rev = ann.Put(t, "/notes/a/f?rev="+rev, content).Want(201).String("rev")
		assert.Equal(t, content, resume.Get(t, "/notes/a/f").Want(200).Text())
	}
}

func TestARefusalNamesItsCause(t *testing.T) {
	t.Parallel()
	ann := harness.Start(t, "--dev").User(t, "ann")
	assert.Equal(t, "illegal_docid", ann.Put(t, "/notes/_bad", doc{}).Want(400).String("error"))
	ann.Put(t, "/notes/_security", doc{}).Want(403)
	long := ann.Get(t, "/notes/_all_docs?key="+url.QueryEscape(`"`+strings.Repeat("x", 9000)+`"`))
	if harness.CouchDBURL() == "" {
		long.Want(200)
		return
	}
	assert.Contains(t, long.Want(414).String("reason"), "in a POST")
	text := ann.Post(t, "/notes/_index", doc{"type": "text", "index": doc{}}).Want(503)
	assert.Equal(t, "required index service unavailable", text.String("error"))
	assert.Empty(t, text.Header.Get("Retry-After"))
}

func TestAReaderKeepsOnlySoManyLocalDocuments(t *testing.T) {
	t.Parallel()
	store := harness.NewStore(t)
	db := "/" + store.Prefix + "-public"
	server := store.Start(t, "--dev", "--shared-db", db[1:])
	ann, bob := server.User(t, "ann"), server.User(t, "bob")
	ann.Put(t, db+"/_local/large", doc{"text": strings.Repeat("x", 128<<10)}).Want(413)
	together(t, 110, func(i int) { ann.Put(t, fmt.Sprint(db, "/_local/", i), doc{}).Want(201, 403) })
	var kept []string
	for i := range 110 {
		if id := fmt.Sprint(db, "/_local/", i); ann.Get(t, id).Status == 200 {
			kept = append(kept, id)
		}
	}
	require.Len(t, kept, 100)
	assert.Contains(t, ann.Put(t, db+"/_local/more", doc{"_rev": "0-1"}).Want(403).String("reason"), "100 _local documents")
	bob.Put(t, db+"/_local/more", doc{}).Want(201)
	rev := ann.Put(t, kept[0], doc{"_rev": "0-1"}).Want(201).String("rev")
	ann.Delete(t, kept[0]+"?rev="+rev).Want(200)

	ann.Put(t, db+"/_local/more", doc{}).Want(201)

	// Checkpoints have room of their own, where the oldest makes way, so that no sync is refused.
	checkpoint := func(n int) string { return fmt.Sprintf("%s/_local/%022d==", db, n) }
	for n := range 10 {
		ann.Put(t, checkpoint(n), doc{"history": strings.Repeat("x", 120<<10)}).Want(201)
	}
	ann.Get(t, checkpoint(1)).Want(404)
	ann.Get(t, checkpoint(2)).Want(200)
	ann.Get(t, kept[1]).Want(200)
}

func TestAnAdministratorsFeedEndsWithItsTokenHoweverItIsSpelt(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	root := server.Client().WithToken(server.DevToken(t, doc{"sub": "root", "admin": true, "ttl": "3s"}))
	reply, err := root.Try(t, "GET", "/__couchdb/_db_updates?since=now&heartbeat=100&fe%65d=continuous", nil)
	if err == nil {
		reply.Want(503) // The token ran out before the first heartbeat.
	} else {
		assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
	}
}

func TestWorkInTheStoreStopsWhenItsClientHangsUp(t *testing.T) {
	t.Parallel()
	upstream, ann, db := tapped(t)
	for _, request := range []string{"GET /a", "GET /_local/k", "POST /_find", "POST /_bulk_get", "GET /_changes"} {
		method, subpath, _ := strings.Cut(request, " ")
		arrived, stopped := make(chan struct{}), make(chan struct{})
		answering(upstream, db+subpath, func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			close(arrived)
			<-r.Context().Done()
			close(stopped)
		})
		conn := sendRaw(t, ann, method+" /notes"+subpath, 2, "{}")
		<-arrived
		require.NoError(t, conn.Close())
		select {
		case <-stopped:
		case <-time.After(harness.WaitTimeout / 2):
			t.Fatalf("%s is still running", request)
		}
	}
}
