package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"couchgate/internal/store/couch"
)

// Source is a database on a server that is not ours. Its transport only reads.
type Source struct {
	Database
	// Server is the address of its root, without credentials.
	Server string
}

func (s Source) String() string { return s.Server + "/" + s.Name }

// OpenSource reads a database's URL. A user or password that is given wins over that in the URL.
// No error quotes the URL, which may hold a password.
func OpenSource(address, user, password string, timeout time.Duration) (Source, error) {
	u, err := url.Parse(strings.TrimSpace(address))
	// An unescaped /, ? or # ends the host early, and leaves the rest of the password after it.
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" ||
		u.RawQuery != "" || u.Fragment != "" || strings.Contains(u.Path, "@") {
		return Source{}, errors.New("expected a database's URL such as http://admin:password@127.0.0.1:5984/roady; " +
			"percent-encode a password that holds /, ?, # or %")
	}
	mount, escaped := path.Split(strings.TrimRight(u.EscapedPath(), "/"))
	name, err := url.PathUnescape(escaped)
	if err != nil || name == "" {
		return Source{}, errors.New("the URL names a server, and must end in the name of a database")
	}
	inURL, _ := u.User.Password()
	user, password = cmp.Or(user, u.User.Username()), cmp.Or(password, inURL)
	server := &basicAuthTransport{
		root: u.Scheme + "://" + u.Host + strings.TrimSuffix(mount, "/"), user: user, password: password, idleTimeout: timeout,
		next: &http.Transport{
			DialContext:           (&net.Dialer{Timeout: timeout}).DialContext,
			ResponseHeaderTimeout: timeout, TLSHandshakeTimeout: timeout,
			MaxIdleConnsPerHost: 2 * workers, IdleConnTimeout: 30 * time.Second, DisableCompression: true,
		},
	}
	return Source{Database{server, name}.ReadOnly(), server.root}, nil
}

// basicAuthTransport signs in with basic authentication, which needs no write, and follows no redirect.
type basicAuthTransport struct {
	root, user, password string
	idleTimeout          time.Duration
	next                 http.RoundTripper
}

func (r *basicAuthTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	target, err := url.Parse(r.root + req.URL.RequestURI())
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(req.Context())
	out := req.Clone(ctx)
	out.URL = target
	if r.user != "" {
		out.SetBasicAuth(r.user, r.password)
	}
	resp, err := r.next.RoundTrip(out)
	if err != nil {
		cancel(nil)
		return nil, err
	}
	resp.Body = &idleTimeoutBody{resp.Body, r.idleTimeout, cancel}
	return resp, nil
}

var errIdle = errors.New("the server fell silent in the middle of it (--couchdb-timeout)")

// idleTimeoutBody cancels its request when one read waits too long. Time between reads does not count.
type idleTimeoutBody struct {
	io.ReadCloser
	idleTimeout time.Duration
	cancel      context.CancelCauseFunc
}

func (b *idleTimeoutBody) Read(p []byte) (int, error) {
	timer := time.AfterFunc(b.idleTimeout, func() { b.cancel(errIdle) })
	defer timer.Stop()
	return b.ReadCloser.Read(p)
}

func (b *idleTimeoutBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

type readOnly struct{ next http.RoundTripper }

func (r readOnly) RoundTrip(req *http.Request) (*http.Response, error) {
	isRead := slices.Contains([]string{"_bulk_get", "_changes", "_revs_diff"}, path.Base(req.URL.EscapedPath()))
	if req.Method == http.MethodGet || req.Method == http.MethodHead || (req.Method == http.MethodPost && isRead) {
		return r.next.RoundTrip(req)
	}
	couch.CloseBody(req)
	return nil, fmt.Errorf("%s %s would write to the source", req.Method, req.URL.Path)
}
