package feed

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

// maxShared is the largest answer that is kept in memory and shared. Each client streams a larger one for itself.
const maxShared = 256 << 10

// request is one read of a database's changes. Feeds with equal requests can share its answer.
type request struct {
	transport http.RoundTripper
	// kind is the framing that the rows are wanted in. The store is always asked for a normal feed.
	kind        Kind
	since       string
	limit       int
	otherParams string
	// posted is the zero value for a GET.
	posted posted
}

// posted is the body of a POST, which holds doc_ids or a selector.
type posted struct {
	sent              bool
	body, contentType string
}

// answer is the outcome of a read. It is shared, so it never changes once it is handed out.
type answer struct {
	// framed is the rows as the client gets them.
	framed []byte
	rows   int
	end    position
	epoch  epoch
	// tooBig means that there are rows, but too many to keep.
	tooBig bool
	err    error
}

// position is where a feed stands: what it reports when it ends, and where it reads on from.
type position struct {
	seq, pending json.RawMessage
	// since is seq as a query parameter.
	since string
}

// refusal is an error that the store answered with, to be passed on.
type refusal struct {
	status int
	body   []byte
}

func (r *refusal) Error() string { return fmt.Sprintf("the store answered %d: %s", r.status, r.body) }

func (r *refusal) write(w http.ResponseWriter) {
	setHeaders(w.Header(), Normal)
	w.WriteHeader(r.status)
	_, _ = w.Write(r.body) // The client has gone; there is nobody to tell.
}

func positionAt(seq, pending json.RawMessage) position {
	p := position{seq: seq, pending: pending}
	if json.Unmarshal(seq, &p.since) != nil {
		p.since = string(seq)
	}
	return p
}

// hasChangesFor reports whether a feed that is idle at req has anything to learn from a.
func (a *answer) hasChangesFor(req request) bool {
	return a.err != nil || a.tooBig || a.rows > 0 || a.end.since != req.since
}

// readShared reads an answer into memory, unless it is too big.
func readShared(ctx context.Context, database string, req request) *answer {
	body, err := req.send(ctx, database)
	if err != nil {
		return &answer{err: err}
	}
	defer body.Close()
	f := framer{kind: req.kind, body: body}
	switch end, err := f.run(); {
	case errors.Is(err, errTooBig):
		return &answer{tooBig: true}
	case err != nil:
		return &answer{err: err}
	default:
		return &answer{framed: f.out, rows: f.rows, end: end}
	}
}

func (req request) send(ctx context.Context, database string) (io.ReadCloser, error) {
	query := "since=" + url.QueryEscape(req.since)
	if req.limit != NoLimit {
		query += "&limit=" + strconv.Itoa(req.limit)
	}
	if req.otherParams != "" {
		query += "&" + req.otherParams
	}
	return fetch(ctx, req.transport, changesPath(database), query, req.posted)
}

func changesPath(database string) string { return couch.Path(database) + "/_changes" }

// fetch returns the body of a successful reply.
func fetch(ctx context.Context, transport http.RoundTripper, path, query string, post posted) (io.ReadCloser, error) {
	method, content := http.MethodGet, io.Reader(nil)
	if post.sent {
		method, content = http.MethodPost, strings.NewReader(post.body)
	}
	out, err := couch.NewRequest(ctx, method, path, content)
	if err != nil {
		return nil, err
	}
	out.URL.RawQuery = query
	if out.Header.Set("Content-Type", post.contentType); post.contentType == "" {
		out.Header.Del("Content-Type")
	}
	reply, err := couch.Send(transport, out)
	if err == nil {
		return reply.Body, nil
	}
	r, refused := errors.AsType[*couch.Refusal](err)
	if refused && r.Status >= http.StatusBadRequest && r.Status < http.StatusBadGateway && json.Valid(r.Body) {
		return nil, &refusal{status: r.Status, body: r.Body}
	}
	return nil, storeFailed(err)
}

func storeFailed(cause error) error {
	if known, ok := errors.AsType[*apierr.Error](cause); ok {
		return known
	}
	return apierr.Unavailable("the store", cause)
}
