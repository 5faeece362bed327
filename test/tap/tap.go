// Package tap stands in front of a real store, where a test can watch its requests and disturb them.
package tap

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"couchgate/internal/store/embedded"
	"couchgate/test/harness"
)

// Tap is a store at a loopback address.
type Tap struct {
	// Store is a new deployment that reaches the store through the tap.
	Store *harness.Store
	// Direct reaches the store as its admin, unseen and undisturbed.
	Direct *harness.Client

	mu        sync.Mutex
	seen      []*http.Request
	intercept Interceptor
}

// Interceptor answers a request in the store's place, or hands it on.
type Interceptor func(w http.ResponseWriter, r *http.Request, store http.Handler)

// Start taps the kind of store under test.
func Start(t testing.TB) *Tap {
	t.Helper()
	if harness.CouchDBURL() == "" {
		return Private(t)
	}
	return InFrontOf(t, harness.NewStore(t))
}

// Private taps an embedded store of the test's own, where a wrong password locks nobody else out.
func Private(t testing.TB) *Tap {
	t.Helper()
	deployment := harness.EmbeddedStore(t)
	store, err := embedded.Open(t.TempDir(), embedded.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, store.Close()) })
	deployment.CouchDBURL = serve(t, store, url.UserPassword(embedded.AdminName, embedded.AdminPassword))
	return InFrontOf(t, deployment)
}

// InFrontOf taps the CouchDB of a deployment that exists already.
func InFrontOf(t testing.TB, deployment *harness.Store) *Tap {
	t.Helper()
	target, err := url.Parse(deployment.CouchDBURL)
	require.NoError(t, err)
	transport := &http.Transport{DisableCompression: true}
	t.Cleanup(transport.CloseIdleConnections)
	store := &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(target); r.Out.URL.RawQuery = r.In.URL.RawQuery },
		Transport: transport, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
	}
	tapped := *deployment
	tap := &Tap{Store: &tapped, Direct: deployment.CouchDB(t)}
	tapped.CouchDBURL = serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Without this, net/http takes the request's body away once the reply has begun.
		_ = http.NewResponseController(w).EnableFullDuplex()
		tap.mu.Lock()
		tap.seen = append(tap.seen, r.Clone(r.Context()))
		intercept := tap.intercept
		tap.mu.Unlock()
		if intercept == nil {
			store.ServeHTTP(w, r)
		} else {
			intercept(w, r, store)
		}
	}), target.User)
	return tap
}

func serve(t testing.TB, handler http.Handler, user *url.Userinfo) string {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return (&url.URL{Scheme: "http", User: user, Host: server.Listener.Addr().String()}).String()
}

// Intercept puts f before the store from now on. Nil takes it away.
func (t *Tap) Intercept(f Interceptor) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.intercept = f
}

// DropSession makes the store refuse a request as one from a stranger. The body goes too: CouchDB
// hangs up without reading it, and a tap that was still sending it would answer 502.
func DropSession(r *http.Request) {
	r.Header.Del("Cookie")
	_, _ = io.Copy(io.Discard, r.Body)
	r.Body, r.ContentLength, r.TransferEncoding = http.NoBody, 0, nil
}

// Late delays a reply after the store has given it. So it is as old as it can be, and other requests pile up behind it.
func Late(w http.ResponseWriter, delay time.Duration) http.ResponseWriter {
	return lateWriter{w, delay}
}

type lateWriter struct {
	http.ResponseWriter
	delay time.Duration
}

func (w lateWriter) WriteHeader(status int) {
	time.Sleep(w.delay)
	w.ResponseWriter.WriteHeader(status)
}

// Seen returns the requests since the last Forget whose "METHOD /path?query", as sent, matches a regular expression.
func (t *Tap) Seen(pattern string) []*http.Request {
	matcher := regexp.MustCompile(pattern)
	t.mu.Lock()
	defer t.mu.Unlock()
	var matching []*http.Request
	for _, r := range t.seen {
		if matcher.MatchString(r.Method + " " + r.RequestURI) {
			matching = append(matching, r)
		}
	}
	return matching
}

// Forget drops the requests seen so far.
func (t *Tap) Forget() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.seen = nil
}
