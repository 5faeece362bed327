package proxy_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// tapped returns a user whose database "notes" holds the document "a", and that database's upstream path.
func tapped(t *testing.T) (upstream *tap.Tap, ann *harness.Client, db string) {
	t.Helper()
	upstream = tap.Start(t)
	ann = upstream.Store.Start(t, "--dev", "--app", "notes", "--self-service", "own").User(t, "ann")
	ann.Put(t, "/notes/a", doc{}).Want(201)
	return upstream, ann, "/" + upstream.Store.Prefix + "$ann_personal$notes"
}

// answering has the tap answer the requests for one path.
func answering(upstream *tap.Tap, path string, answer http.HandlerFunc) {
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.URL.Path == path {
			store = answer
		}
		store.ServeHTTP(w, r)
	})
}

func TestAWarmRequestIsOneRequestToTheStore(t *testing.T) {
	t.Parallel()
	upstream, ann, db := tapped(t)
	// The registry's own writes come back over its feed, and each empties a cache entry once.
	harness.Until(t, "a read costs nothing more", func() bool {
		upstream.Forget()
		ann.Get(t, "/notes/a").Want(200)
		ann.Get(t, "/t/ann_personal/notes/a").Want(200)
		return len(upstream.Seen(".")) == 2
	})
	assert.Equal(t, db+"/a", upstream.Seen(".")[0].RequestURI)
}

func TestADatabaseChangedBehindOurBackIsNoticed(t *testing.T) {
	t.Parallel()
	upstream, ann, db := tapped(t)
	for request, status := range map[string]int{"GET /notes": 200, "HEAD /notes": 200, "PUT /notes/b {}": 201, "GET /notes/_changes?feed=longpoll&timeout=1": 200} {
		upstream.Direct.Delete(t, db).Want(200)
		ask(t, ann, request).Want(status)

		// This is also what a crash between creating a database and securing it leaves.
		upstream.Direct.Delete(t, db).Want(200)
		harness.Until(t, "the store has forgotten it", func() bool { return upstream.Direct.Put(t, db, nil).Status == 201 })
		ask(t, ann, request).Want(status)
	}

	upstream.Direct.Delete(t, db).Want(200)
	streamed := func() *harness.Reply { return ann.Put(t, "/notes/c/file", io.MultiReader(strings.NewReader("{}"))) }
	assert.NotEmpty(t, streamed().Want(503).Header.Get("Retry-After"))
	streamed().Want(201)

	ann.Put(t, "/own", nil).Want(201)
	ann.Get(t, "/own").Want(200)
	upstream.Direct.Delete(t, strings.TrimSuffix(db, "notes")+"own").Want(200)
	assert.Equal(t, "Database does not exist.", ann.Put(t, "/own/a", doc{}).Want(404).String("reason"))
	ann.Get(t, "/own").Want(404)
}

// shardClosed is what CouchDB answers, with 500, if a database is deleted during a request.
const shardClosed = `{"error":"{noproc,{gen_server,call,[<0.457.3>,bytes,infinity]}}","reason":"[{gen_server,call,3}]"}`

// noShards is what CouchDB answers, with 500, for a moment after a database has been deleted.
const noShards = `{"error":"internal_server_error","reason":"No DB shards could be opened."}`

func TestWhenAShardClosesAReadIsAskedAgainAndAWriteIsNot(t *testing.T) {
	t.Parallel()
	upstream, ann, db := tapped(t)
	for request, status := range map[string]int{"GET /notes/a": 200, "HEAD /notes/a": 200, "POST /notes {}": 503} {
		var failed atomic.Bool
		upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if strings.HasPrefix(r.URL.Path, db) && !failed.Swap(true) {
				http.Error(w, shardClosed, 500)
			} else {
				store.ServeHTTP(w, r)
			}
		})
		ask(t, ann, request).Want(status)
		assert.True(t, failed.Load(), request)
	}
}

func TestARequestWaitsUntilTheStoreHasForgottenADeletedDatabase(t *testing.T) {
	t.Parallel()
	upstream, ann, db := tapped(t)
	for request, status := range map[string]int{"GET /notes": 200, "HEAD /notes": 200, "HEAD /notes/a": 404, "PUT /notes/b {}": 201} {
		upstream.Direct.Delete(t, db).Want(200)
		// These are enough to fail the request itself, and the first tries to prepare the database again.
		const failures = 4
		var asked atomic.Int32
		upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if strings.HasPrefix(r.URL.Path, db) && asked.Add(1) <= failures {
				http.Error(w, noShards, 500)
			} else {
				store.ServeHTTP(w, r)
			}
		})
		ask(t, ann, request).Want(status)
		upstream.Direct.Get(t, db).Want(200)
	}
}

func TestTheStoresTroublesAreNeverTheClients(t *testing.T) {
	t.Parallel()
	upstream, ann, db := tapped(t)
	failWith := func(status int, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { http.Error(w, body, status) }
	}
	for _, trouble := range []http.HandlerFunc{
		failWith(401, `{"error":"unauthorized","reason":"You are not authorized to access this db."}`),
		failWith(403, `{"error":"forbidden","reason":"You are not allowed to access this db."}`),
		failWith(500, noShards),
		failWith(500, shardClosed),
		failWith(412, `{"error":"nodedown","reason":"progress not possible"}`),
		failWith(502, "<html>Bad gateway</html>"),
		func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		answering(upstream, db+"/a", trouble)
		reply := ann.Get(t, "/notes/a").Want(503)
		assert.NotEmpty(t, reply.Header.Get("Retry-After"))
		assert.Equal(t, "service_unavailable", reply.String("error"))
		assert.NotContains(t, reply.Text(), "127.0.0.1")
		// The store's reply to a HEAD has no body to tell the trouble by.
		assert.NotEmpty(t, ask(t, ann, "HEAD /notes/a").Want(503).Header.Get("Retry-After"))
	}

	answering(upstream, db+"/a", failWith(401, `{"error":"unauthorized","reason":"a validation function's words"}`))
	assert.Equal(t, "a validation function's words", ann.Put(t, "/notes/a", doc{}).Want(401).String("reason"))
	answering(upstream, db+"/a", failWith(500, fmt.Sprintf(`{"error":"badmatch","reason":"{'couchdb@db1.internal',<<\"shards/00-ff%s.17\">>}"}`, db)))
	assert.Equal(t, `{'node',<<"shards/00-ff/notes.17">>}`, ann.Get(t, "/notes/a").Want(500).String("reason"))
}

func TestACutReplyNeverLooksWhole(t *testing.T) {
	t.Parallel()
	upstream, ann, db := tapped(t)
	for _, length := range []string{"", "1000000"} {
		for _, sent := range []int{0, 10, 100_000} {
			answering(upstream, db+"/a/file", func(w http.ResponseWriter, _ *http.Request) {
				if length != "" {
					w.Header().Set("Content-Length", length)
				}
				_, _ = w.Write(make([]byte, sent))
				_ = http.NewResponseController(w).Flush()
				panic(http.ErrAbortHandler)
			})
			if reply, err := ann.Try(t, http.MethodGet, "/notes/a/file", nil); err == nil {
				assert.Equal(t, 503, reply.Status, "%d bytes of %q", sent, length)
			}
		}
	}
}

func TestBodiesStreamBothWays(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	upstream, ann, db := tapped(t)
	// Each side sends its second line only when the other has had the first.
	heard := make(chan string)
	answering(upstream, db+"/a/file", func(w http.ResponseWriter, r *http.Request) {
		lines := bufio.NewScanner(r.Body)
		for lines.Scan() {
			heard <- lines.Text()
		}
		w.Header().Set("Set-Cookie", "AuthSession=ours")
		_, _ = io.WriteString(w, "first\n")
		_ = http.NewResponseController(w).Flush()
		_, _ = io.WriteString(w, <-heard)
	})
	body, sending := io.Pipe()
	go func() {
		for _, line := range []string{"one", "two"} {
			_, _ = fmt.Fprintln(sending, line)
			assert.Equal(t, line, <-heard)
		}
		_ = sending.Close()
	}()

	reply := ann.Open(t, http.MethodPut, "/notes/a/file", body)
	assert.Empty(t, reply.Header.Values("Set-Cookie"))
	lines := bufio.NewScanner(reply.Body)
	require.True(t, lines.Scan())
	heard <- "second"
	require.True(t, lines.Scan())
	assert.Equal(t, "second", lines.Text())
}

func TestATenantsDatabaseHasOneShard(t *testing.T) {
	t.Parallel()
	harness.NeedCouchDB(t)
	upstream, _, db := tapped(t)
	assert.Equal(t, 1, upstream.Direct.Get(t, db).Want(200).Int("cluster.q"))
}
