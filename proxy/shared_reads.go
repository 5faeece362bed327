package proxy

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

const (
	// maxSharedRequest and maxSharedReply bound the bodies of a read that is shared. With a larger one, each caller asks alone.
	maxSharedRequest = 16 << 10
	maxSharedReply   = 256 << 10
	// maxSharedCallers is the most that one request to the store answers.
	maxSharedCallers = 10_000
)

// readKey is everything that the store's answer to a read depends on. The database is the one in the store,
// so reads of two tenants are never equal. Access has been checked before, for each caller.
type readKey struct {
	database                           string
	as                                 couch.Identity
	method, path, query, headers, body string
}

// batchedCall is a request that may be answered from a batch.
type batchedCall struct {
	db  *database
	as  couch.Identity
	req *http.Request
}

// wholeReply is an answer in memory. It may be shared, so it never changes.
type wholeReply struct {
	status int
	header http.Header
	body   []byte
	err    error
}

func (r *wholeReply) response() (*http.Response, error) {
	if r.err != nil {
		return nil, r.err
	}
	return &http.Response{StatusCode: r.status, Header: r.header, ContentLength: int64(len(r.body)), Body: io.NopCloser(bytes.NewReader(r.body))}, nil
}

// isSharable reports whether a request may share a reply: a small _bulk_get or _revs_diff, or a GET. Queries are left out:
// waiting for a slow one to end, and then asking again, would take twice as long.
func isSharable(dr *dbRequest, body *requestBody) bool {
	switch {
	case body.json != nil && (body.json.size > maxSharedRequest || body.json.file != nil):
		return false
	case dr.r.Method == http.MethodPost:
		return dr.grant.Route == "_bulk_get" || dr.grant.Route == "_revs_diff"
	}
	return dr.r.Method == http.MethodGet && !isQuery(dr.subpath, dr.r.URL.RawQuery)
}

// sendShared sends a read, or lets it share the store's answer with equal ones.
func (p *Proxy) sendShared(call batchedCall, body *requestBody) (resp *http.Response, err error) {
	req := call.req
	key := readKey{database: call.db.upstream, as: call.as, method: req.Method, path: req.URL.EscapedPath(), query: req.URL.RawQuery, headers: headerKey(req.Header)}
	if body.json != nil {
		key.body = string(body.json.data)
	}
	reply, shared, gone := p.reads.do(req.Context(), key, call, func() { resp, err = call.db.send(req, call.as) })
	switch {
	case gone != nil:
		return nil, gone
	case shared:
		return reply.response()
	}
	return resp, err
}

// keyedHeaders are all that upstreamRequest may set from the client's request.
var keyedHeaders = append(slices.Clone(requestHeaders), "Accept-Encoding", "Content-Type")

func headerKey(header http.Header) string {
	var key strings.Builder
	for _, name := range keyedHeaders {
		for _, value := range header[name] {
			key.WriteString(value)
			key.WriteByte('\r')
		}
		key.WriteByte('\n')
	}
	return key.String()
}

// readOnce answers equal calls with one request.
func readOnce(ctx context.Context, calls []batchedCall) []*wholeReply {
	call := calls[0]
	// The first caller may have hung up. Its body is in memory, and Rewind gives a reader of our own.
	req, _ := couch.Rewind(call.req)
	reply := readWhole(call.db.send(req.WithContext(ctx), call.as))
	if reply == nil {
		return nil
	}
	return slices.Repeat([]*wholeReply{reply}, len(calls))
}

// readWhole returns nil if the reply is too large to share.
func readWhole(resp *http.Response, err error) *wholeReply {
	if err != nil {
		return &wholeReply{err: err}
	}
	defer resp.Body.Close()
	if resp.ContentLength > maxSharedReply {
		return nil
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxSharedReply+1))
	switch {
	case err != nil:
		return &wholeReply{err: apierr.Unavailable("the store", err)}
	case len(body) > maxSharedReply:
		return nil
	}
	header := http.Header{}
	copyHeaders(header, resp.Header, replyHeaders)
	copyHeaders(header, resp.Header, []string{"Location"})
	return &wholeReply{status: resp.StatusCode, header: header, body: body}
}
