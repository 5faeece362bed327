package server_test

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestARateLimitSlowsASyncDownAndDoesNotFailIt(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const rate = 50
	server := harness.Start(t, "--dev", "--rate-limit", "50")
	got := harness.Node(t, "limited.mjs", harness.Doc{
		"url": server.URL + "/notes", "token": server.User(t, "alice").Token, "documents": 100, "rewritten": 30,
	})
	assert.Equal(t, 100, got.Int("intact"))
	assert.False(t, got.Bool("refused"))
	require.Greater(t, got.Int("requests"), 200)
	assert.GreaterOrEqual(t, got.Int("milliseconds"), (got.Int("requests")-rate)*1000/rate, "all but the first burst came at the rate")
}

// crowd is many GETs at once, which hang up when the test ends.
type crowd struct {
	answered, refused atomic.Int32
	hangUp            func()
}

// sendAtOnce multiplexes the requests over HTTP/2, so that thousands need few connections.
func sendAtOnce(t *testing.T, client *harness.Client, path string, count int) *crowd {
	ctx, cancel := context.WithCancel(t.Context())
	var senders sync.WaitGroup
	c := &crowd{hangUp: func() { cancel(); senders.Wait() }}
	t.Cleanup(c.hangUp)
	const perConnection = 900
	var transport *http.Transport
	for i := range count {
		if i%perConnection == 0 {
			transport = &http.Transport{Protocols: new(http.Protocols)}
			transport.Protocols.SetUnencryptedHTTP2(true)
			t.Cleanup(transport.CloseIdleConnections)
			(&harness.Client{URL: client.URL, Header: http.Header{}, HTTP: &http.Client{Transport: transport}}).Get(t, "/health").Want(200)
		}
		request, err := client.Request("GET", path, nil)
		require.NoError(t, err)
		own := transport
		senders.Go(func() {
			if response, err := own.RoundTrip(request.WithContext(ctx)); err == nil {
				_ = response.Body.Close()
				c.answered.Add(1)
				if response.StatusCode == 429 {
					c.refused.Add(1)
				}
			}
		})
	}
	return c
}

func TestRateLimitIsForEachUser(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--rate-limit", "1", "--log-level", "warn")
	greedy, modest := server.User(t, "greedy"), server.User(t, "modest")
	greedy.Put(t, "/notes/a/file", "content").Want(201)

	// One waiter leaves the queue each second, and the next request takes its place.
	waiting := sendAtOnce(t, greedy, "/notes", 5200)
	harness.Until(t, "the queue is full", func() bool { return waiting.refused.Load() > 0 })
	refusal := func(path string) (reply *harness.Reply, cut error) {
		harness.Until(t, "a request is refused", func() bool {
			hasty := *greedy
			hasty.HTTP = &http.Client{Timeout: 2 * time.Second}
			sendAtOnce(t, greedy, "/notes", 20)
			reply, cut = hasty.Try(t, "GET", path, nil)
			return reply != nil && reply.Status == 429
		})
		return reply, cut
	}
	refused, cut := refusal("/notes/a")
	require.NoError(t, cut)
	assert.Equal(t, "1", refused.Header.Get("Retry-After"))
	assert.Contains(t, refused.String("reason"), "--rate-limit")
	assert.Equal(t, "too_many_requests", refused.String("error"), "a name that PouchDB retries")
	_, cut = refusal("/t/greedy_personal/notes/a/file")
	assert.ErrorIs(t, cut, io.ErrUnexpectedEOF, "PouchDB would take a whole body for the attachment")

	modest.Get(t, "/notes").Want(200)
	greedy.Get(t, "/health").Want(200)
}

func TestAUsersRequestsPastTheLimitWaitAndAreThenJudgedAgain(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-requests-per-user", "1")
	alice, root := server.User(t, "alice"), server.Admin(t, "root")
	root.Post(t, "/users/"+alice.Get(t, "/__users/me").Want(200).String("_id")+"/roles/ADMIN", nil).Want(204)
	alice.Get(t, "/__couchdb/").Want(200)
	feed := alice.Open(t, "GET", "/notes/_changes?feed=continuous&since=now&heartbeat=50", nil)

	alice.Put(t, "/notes/a/file", "content").Want(201)
	nextRow(t, feed)
	signed := alice.Post(t, "/t/alice_personal/notes/_sign", harness.Doc{"id": "a", "attachment": "file"}).Want(200).String("url")
	for range 2 {
		server.Client().Get(t, strings.TrimPrefix(signed, server.URL)).Want(200) // Each takes her slot, and gives it back.
	}

	upload := beginUpload(t, server, alice, "/notes/slow")
	waiting := dial(t, server)
	waiting.send(t, "GET /__couchdb/ HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer %s\r\n\r\n", alice.Token)
	server.User(t, "bob").Put(t, "/notes/a", "{}").Want(201)
	root.Delete(t, "/users/user_alice/roles/ADMIN").Want(204)

	upload.send(t, "}")
	assert.Equal(t, 201, upload.status(t))
	assert.Equal(t, 403, waiting.status(t), "she was an administrator when it came, and not when it ran")
	assert.Contains(t, nextRow(t, feed), `"slow"`, "the feed held no slot")
}

func TestIdleConnectionsMakeRoomAndBusyOnesStay(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-connections", "3", "--client-timeout", "10m")
	alice := server.User(t, "alice")
	first := beginUpload(t, server, alice, "/notes/first")
	silent, slowHeaders := dial(t, server), dial(t, server)
	slowHeaders.send(t, "GET /health HTTP/1.1\r\nHost:")
	second, third := beginUpload(t, server, alice, "/notes/second"), beginUpload(t, server, alice, "/notes/third")

	for _, closed := range []wire{silent, slowHeaders, dial(t, server)} {
		_, err := closed.Read(make([]byte, 1))
		assert.Regexp(t, "EOF|reset", err)
	}
	for _, upload := range []wire{first, second, third} {
		upload.send(t, "}")
		assert.Equal(t, 201, upload.status(t))
	}
	assert.Len(t, server.Logged("connection_limit_reached"), 1)
}

func TestStrangersShareOneCheckOfTheStore(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := tap.Start(t)
	server := store.Store.Start(t, "--dev")
	store.Forget()
	stalled, release := context.WithCancel(t.Context())
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Path == "/_up" {
			<-stalled.Done()
		}
		next.ServeHTTP(w, r)
	})
	for range 20 {
		asking := dial(t, server)
		asking.send(t, "GET /_up HTTP/1.1\r\nHost: test\r\n\r\n")
		require.NoError(t, asking.Close())
	}
	harness.Until(t, "all have given up", func() bool { return strings.Count(server.Log(), `"path":"/_up"`) == 20 })
	harness.Until(t, "the store is asked", func() bool { return len(store.Seen("^GET /_up")) > 0 })
	assert.Len(t, store.Seen("^GET /_up"), 1)
	release()
	server.Client().Get(t, "/_up").Want(200)
}

func TestAStrangerCannotWriteLongLogLines(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev")
	long := strings.Repeat("A", 30_000)
	server.Client().With("X-Request-Id", long).Do(t, long, "/"+long+"?"+long, nil).Want(401)
	require.Len(t, server.Logged("request_done"), 1)
	for line := range strings.Lines(server.Log()) {
		assert.Less(t, len(line), 1024)
	}
}
