package couch

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/sync/singleflight"

	"couchgate/internal/protocol/apierr"
)

const (
	// maxConnections is a last bound, above the sum of the queues that requests pass first. Waiting feeds and small reads come on top.
	maxConnections     = 120
	maxIdleConnections = 64
	// longURL is the length from which CouchDB, as it is installed, cannot read a request line.
	longURL = 8000
)

// link carries requests to the store, and knows nothing of sessions.
type link struct {
	root *url.URL
	// inProcess is set for the embedded store, which is reached without a connection.
	inProcess bool
	// feeds never reuses a connection, since CouchDB can send stray bytes after a feed that timed out.
	requests, feeds http.RoundTripper
	smallReads      *fasthttp.HostClient
	// timeout is how long the store may stay silent.
	timeout time.Duration
	pings   singleflight.Group
	close   func()
	observe func(string, time.Duration)
}

func newLink(root *url.URL, opts Options) *link {
	l := &link{root: root, timeout: cmp.Or(opts.Timeout, time.Minute), observe: opts.Observe}
	if opts.Transport != nil {
		l.inProcess, l.requests, l.feeds, l.close = true, opts.Transport, opts.Transport, func() {}
		return l
	}
	dialer := &net.Dialer{Timeout: min(l.timeout, 5*time.Second), KeepAlive: 15 * time.Second}
	requests := &http.Transport{
		DialContext:         dialer.DialContext,
		TLSHandshakeTimeout: dialer.Timeout,
		MaxConnsPerHost:     maxConnections,
		MaxIdleConnsPerHost: maxIdleConnections,
		IdleConnTimeout:     l.timeout / 2,
		DisableCompression:  true,
		ReadBufferSize:      16 << 10,
		WriteBufferSize:     16 << 10,
	}
	l.requests, l.smallReads = requests, newSmallReads(root, dialer, l.timeout)
	l.close = func() { requests.CloseIdleConnections(); l.smallReads.CloseIdleConnections() }
	l.feeds = &http.Transport{
		DialContext:         dialer.DialContext,
		TLSHandshakeTimeout: dialer.Timeout,
		DisableKeepAlives:   true,
		DisableCompression:  true,
	}
	return l
}

// send makes one exchange. It leaves req as it was.
func (l *link) send(req *http.Request, cookie []string) (*http.Response, error) {
	if !l.inProcess && strings.Contains(req.URL.Path, "/..") && strings.Contains(req.URL.Path+"/", "/../") {
		if resp, err := l.checkPathsArriveUnchanged(req, cookie); resp != nil || err != nil {
			CloseBody(req)
			return resp, err
		}
	}
	out, name := l.outgoing(req, cookie)
	start := time.Now()
	var resp *http.Response
	var err error
	if name == "feed" || l.inProcess {
		resp, err = l.feeds.RoundTrip(out)
	} else if isSmallRead(req, name) {
		resp, err = l.readSmall(out)
	} else {
		resp, err = l.roundTripWithIdleTimeout(out)
	}
	if l.observe != nil {
		l.observe(name, time.Since(start))
	}
	if length := len(req.URL.EscapedPath()) + len(req.URL.RawQuery); length > longURL && refusedUnread(resp, err) {
		if err == nil {
			_ = resp.Body.Close()
		}
		return nil, apierr.New(http.StatusRequestURITooLong, "too_long",
			"CouchDB reads URLs of up to about %d bytes, and this one would have %d; send long lists of keys or ids in a POST", longURL, length)
	}
	if err != nil {
		return nil, unavailable(err)
	}
	return resp, nil
}

// ask makes one small exchange of the link's own, and returns the reply, closed, with the start of its body.
func (l *link) ask(ctx context.Context, method, target string, body any, cookie []string) (*http.Response, []byte, error) {
	req, err := NewRequest(ctx, method, target, body)
	if err != nil {
		return nil, nil, err
	}
	resp, err := l.send(req, cookie)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	return resp, Peek(resp), nil
}

// outgoing returns a copy of a request with the store's address and a session, and the name of its operation.
func (l *link) outgoing(req *http.Request, cookie []string) (_ *http.Request, name string) {
	target := *req.URL
	target.Scheme, target.Host, target.User = l.root.Scheme, l.root.Host, nil
	if l.root.Path != "" {
		target.Path, target.RawPath = l.root.Path+target.Path, l.root.EscapedPath()+req.URL.EscapedPath()
	}
	out := *req
	out.URL, out.Host, out.RequestURI = &target, "", ""
	out.Header = make(http.Header, len(req.Header)+2)
	maps.Copy(out.Header, req.Header)
	if cookie != nil {
		out.Header["Cookie"] = cookie
	}
	// The operator's commands copy large attachments this way. See [Store.TakesMultipart].
	out.Close = req.Close || strings.HasPrefix(req.Header.Get("Content-Type"), "multipart/related")

	switch name = operation(req.URL.Path); name {
	case "_changes", "_db_updates":
		if IsWaitingFeed(target.RawQuery) {
			// Set to buffer its replies, CouchDB would hold back a feed's rows and heartbeats.
			name, target.RawQuery = "feed", target.RawQuery+"&buffer_response=false"
		}
	case "_all_docs", "_bulk_get", "_find", "_revs_diff":
		// This is not sent. It lets the transport repeat a read whose connection the store closed just as it was taken.
		out.Header["Idempotency-Key"] = nil
	}
	return &out, name
}

// refusedUnread reports whether a server gave up on a request before it had read the head.
func refusedUnread(resp *http.Response, err error) bool {
	if err != nil {
		return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, net.ErrClosed)
	}
	return resp.StatusCode == http.StatusRequestURITooLong || resp.StatusCode == http.StatusBadRequest && resp.Header.Get("Content-Type") == ""
}

// checkPathsArriveUnchanged guards a request whose path has .. between escaped slashes, as for the document "../a".
// CouchDB reads that as a name, but a proxy before it may unescape the slashes and resolve the dots, and so
// reach another database. It returns nothing if the request is safe to send, and else the outcome to report.
func (l *link) checkPathsArriveUnchanged(req *http.Request, cookie []string) (*http.Response, error) {
	// As it is, this names a missing document. Resolved, it names the database.
	probe, err := NewRequest(req.Context(), http.MethodGet, databasePath(req)+"/"+rand.Text()+"%2F..%2F", nil)
	if err != nil {
		return nil, err
	}
	out, _ := l.outgoing(probe, cookie)
	resp, err := l.roundTripWithIdleTimeout(out)
	if err != nil {
		return nil, unavailable(err)
	}
	missing := resp.StatusCode == http.StatusNotFound && says(resp, "missing")
	if !missing && resp.StatusCode >= http.StatusBadRequest {
		return resp, nil
	}
	if _ = resp.Body.Close(); missing {
		return nil, nil
	}
	return nil, apierr.BadRequest("an id with .. between slashes cannot be in a URL here, because a proxy before CouchDB changes paths; have it pass them on as they are")
}

// databasePath is the escaped path of the database that a request is for.
func databasePath(req *http.Request) string {
	database, _, _ := strings.Cut(strings.TrimLeft(req.URL.EscapedPath(), "/"), "/")
	return "/" + database
}

// operation names a request for metrics, from a fixed set.
func operation(path string) string {
	first, subpath, _ := strings.Cut(strings.TrimLeft(path, "/"), "/")
	endpoint, _, _ := strings.Cut(strings.TrimLeft(subpath, "/"), "/")
	switch {
	case first == "_session" || first == "_db_updates" || first == "_all_dbs" || first == "_up":
		return first
	case endpoint == "_changes":
		return endpoint
	case first == "" || first[0] == '_':
		return "server"
	case endpoint == "":
		return "database"
	case endpoint[0] != '_':
		return "document"
	}
	switch endpoint {
	case "_all_docs", "_bulk_docs", "_bulk_get", "_design", "_find", "_local", "_local_docs", "_revs_diff", "_security":
		return endpoint
	}
	return "other"
}

func unavailable(cause error) error { return apierr.Unavailable("the store", cause) }

func unavailablef(format string, args ...any) error { return unavailable(fmt.Errorf(format, args...)) }
