package server_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/signal"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// wire is a connection on which a test speaks HTTP/1.1 at its own pace.
type wire struct {
	net.Conn
	replies *bufio.Reader
}

func dial(t *testing.T, server *harness.Server) wire {
	t.Helper()
	conn, err := net.Dial("tcp", server.Addr)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(harness.WaitTimeout)))
	return wire{conn, bufio.NewReader(conn)}
}

func (w wire) send(t *testing.T, format string, args ...any) {
	t.Helper()
	_, err := fmt.Fprintf(w, format, args...)
	require.NoError(t, err)
}

func (w wire) status(t *testing.T) int {
	t.Helper()
	response, err := http.ReadResponse(w.replies, nil)
	require.NoError(t, err)
	return response.StatusCode
}

// beginUpload returns once the server is reading a document, of which the closing brace is still to come.
func beginUpload(t *testing.T, server *harness.Server, user *harness.Client, path string) wire {
	t.Helper()
	w := dial(t, server)
	w.send(t, "PUT %s HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer %s\r\nContent-Type: application/json\r\n"+
		"Content-Length: 2\r\nExpect: 100-continue\r\n\r\n", path, user.Token)
	require.Equal(t, 100, w.status(t))
	w.send(t, "{")
	return w
}

func TestShutdownEndsFeedsCleanlyAndFinishesWrites(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--shutdown-timeout", "10m")
	alice := server.User(t, "alice")
	var feeds []*http.Response
	for _, db := range []string{"/notes", "/__tenants"} {
		feeds = append(feeds, alice.Open(t, "GET", db+"/_changes?feed=longpoll&since=now&heartbeat=50", nil))
	}
	upload := beginUpload(t, server, alice, "/notes/late")
	dial(t, server) // As a browser opens in advance.

	server.Signal(syscall.SIGTERM)
	for _, feed := range feeds {
		body, err := io.ReadAll(feed.Body)
		require.NoError(t, err)
		assert.True(t, json.Valid(body), "%s", body)
		assert.Contains(t, string(body), "last_seq")
	}
	upload.send(t, "}")
	assert.Equal(t, 201, upload.status(t))
	server.Wait(t).Want(0)

	server.Restart()
	alice.Get(t, "/notes/late").Want(200)
}

func TestAHangUpStopsTheServerInOrderAndSaysSo(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	if signal.Ignored(syscall.SIGHUP) {
		t.Skip("under nohup, the server inherits that SIGHUP is ignored")
	}
	server := harness.Start(t, "--dev", "--shutdown-timeout", "10m")
	upload := beginUpload(t, server, server.User(t, "alice"), "/notes/late")
	server.Signal(syscall.SIGHUP)
	server.WaitLog("shutting_down")
	upload.send(t, "}")
	assert.Equal(t, 201, upload.status(t))
	server.Wait(t).Want(0)
	assert.Contains(t, server.Logged("shutting_down")[0].String("cause"), "hangup")
}

func TestShutdownDoesNotWaitForEver(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--shutdown-timeout", "50ms", "--client-timeout", "1h")
	alice := server.User(t, "alice")
	beginUpload(t, server, alice, "/notes/never")
	server.Stop()
	assert.Len(t, server.Logged("requests_cut_off"), 1)

	server.Restart("--dev", "--shutdown-timeout", "1h", "--client-timeout", "1h")
	beginUpload(t, server, alice, "/notes/never")
	server.Signal(syscall.SIGINT)
	server.WaitLog("shutting_down")
	harness.Until(t, "a further signal ends it", func() bool {
		server.Signal(syscall.SIGINT)
		return !server.Running()
	})
}

func TestTakenPortIsNamed(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	taken := httptest.NewServer(http.NotFoundHandler())
	defer taken.Close()
	addr := taken.Listener.Addr().String()
	store := harness.EmbeddedStore(t)
	assert.Contains(t, store.Run(t, "serve", "--dev", "--listen", addr).Want(1).Stderr, "choose another address with --listen")
	assert.Contains(t, store.Run(t, "serve", "--dev", "--listen", "127.0.0.1:0", "--metrics-listen", addr).Want(1).Stderr, "with --metrics-listen")
	assert.NoDirExists(t, store.DataDir)
}

// lateCouchDB drops every connection until up is set, and then passes requests to the CouchDB under test.
func lateCouchDB(t *testing.T, store *harness.Store) (address string, up *atomic.Bool) {
	t.Helper()
	couch, err := url.Parse(store.CouchDBURL)
	require.NoError(t, err)
	up = new(atomic.Bool)
	forward := httputil.NewSingleHostReverseProxy(couch)
	forward.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	gate := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !up.Load() {
			panic(http.ErrAbortHandler)
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(gate.Close)
	credentials := couch.User
	if credentials == nil {
		credentials = url.UserPassword("admin", "hunter2")
	}
	return "http://" + credentials.String() + "@" + gate.Listener.Addr().String(), up
}

func TestOnlyHealthAnswersWhileCouchDBIsAwaited(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	address, _ := lateCouchDB(t, store)
	server := store.Launch(t, "--dev", "--couchdb-url", address, "--couchdb-wait", "1h")
	server.WaitListening()

	client := server.Client().With("Origin", "http://localhost:3000")
	assert.Equal(t, "ok", client.Get(t, "/health").Want(200).String("status"))
	for _, path := range []string{"/", "/_up", "/notes/a", "/__tenants"} {
		reply := client.Get(t, path).Want(503)
		assert.Equal(t, "1", reply.Header.Get("Retry-After"))
		assert.Equal(t, "http://localhost:3000", reply.Header.Get("Access-Control-Allow-Origin"))
	}
	client.Do(t, "COPY", "/notes/a", nil).Want(503)
	server.Stop()
	assert.Empty(t, server.Stdout())

	result := store.Run(t, "serve", "--dev", "--listen", "127.0.0.1:0", "--couchdb-url", address, "--couchdb-wait", "0s").Want(1)
	assert.Contains(t, result.Stderr, "--couchdb-url")
	assert.NotContains(t, result.Stderr+server.Log(), "hunter2")
}

func TestServingBeginsWhenCouchDBAnswers(t *testing.T) {
	t.Parallel()
	harness.NeedCouchDB(t)
	store := harness.NewStore(t)
	address, up := lateCouchDB(t, store)
	server := store.Launch(t, "--dev", "--couchdb-url", address)
	server.WaitLog("waiting for CouchDB")
	up.Store(true)
	server.WaitReady()
	server.User(t, "alice").Put(t, "/notes/a", "{}").Want(201)
	assert.NotContains(t, server.Stdout(), "@", "the banner shows no credentials")

	up.Store(false)
	server.Client().Get(t, "/_up").Want(503)
	server.Client().Get(t, "/health").Want(200)
}

func TestInstancesThatStartTogetherAreOneDeployment(t *testing.T) {
	t.Parallel()
	store := harness.NewStore(t)
	one, two := store.Launch(t, "--dev"), store.Launch(t, "--dev")
	one.WaitReady()
	two.WaitReady()

	for _, path := range []string{"/", "/.well-known/jwks.json"} {
		assert.JSONEq(t, one.Client().Get(t, path).Want(200).Text(), two.Client().Get(t, path).Want(200).Text())
	}
	alice := one.User(t, "alice")
	alice.At(two).Put(t, "/notes/a", "{}").Want(201)
	alice.Get(t, "/notes/a").Want(200)
}
