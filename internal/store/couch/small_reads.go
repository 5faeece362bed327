package couch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/valyala/fasthttp"
)

// Clients' small reads go through fasthttp, which works on the caller's goroutine where net/http wakes two others.
// Nothing else does: fasthttp does not watch its idle connections, and only a read can be repeated on finding one closed.

const (
	// PromptAtOnce is how many requests with AsPrompt may be under way.
	PromptAtOnce  = 32
	maxSmallReply = 1 << 20
)

type promptKey struct{}

// AsPrompt marks a client's request that the store answers without working in silence.
func AsPrompt(ctx context.Context) context.Context { return context.WithValue(ctx, promptKey{}, true) }

// isSmallRead reports whether a request is a prompt one for a database's description or one document, without options.
func isSmallRead(req *http.Request, operation string) bool {
	if req.Method != http.MethodGet || req.Body != nil || req.URL.RawQuery != "" || req.Context().Value(promptKey{}) == nil {
		return false
	}
	isAttachment := strings.Count(req.URL.EscapedPath(), "/") > 2
	return operation == "database" || operation == "_local" || operation == "document" && !isAttachment
}

func newSmallReads(root *url.URL, dialer *net.Dialer, timeout time.Duration) *fasthttp.HostClient {
	address := net.JoinHostPort(root.Hostname(), cmp.Or(root.Port(), root.Scheme))
	return &fasthttp.HostClient{
		Addr: address, IsTLS: root.Scheme == "https", Dial: func(string) (net.Conn, error) { return dialer.Dial("tcp", address) },
		MaxConns: PromptAtOnce, ConnPoolStrategy: fasthttp.LIFO, MaxIdleConnDuration: timeout / 2, ReadBufferSize: 16 << 10,
	}
}

// readSmall sends a request that isSmallRead. A reply that turns out to be large is asked for again, as a stream.
func (l *link) readSmall(req *http.Request) (*http.Response, error) {
	out, in := fasthttp.AcquireRequest(), fasthttp.AcquireResponse()
	defer fasthttp.ReleaseRequest(out)
	defer fasthttp.ReleaseResponse(in)
	out.Header.SetHost(req.URL.Host)
	out.Header.SetRequestURI(req.URL.EscapedPath())
	for name, values := range req.Header {
		for _, value := range values {
			out.Header.Add(name, value)
		}
	}
	err := l.exchangeSmall(req.Context(), out, in)
	if errors.Is(err, io.EOF) || err != nil && refusedUnread(nil, err) {
		l.smallReads.CloseIdleConnections() // The store has closed this one, and the others have been idle for longer.
		err = l.exchangeSmall(req.Context(), out, in)
	}
	switch {
	case errors.Is(err, fasthttp.ErrBodyTooLarge):
		return l.roundTripWithIdleTimeout(req)
	case errors.Is(err, fasthttp.ErrTimeout), errors.Is(err, os.ErrDeadlineExceeded):
		return nil, errIdleTimeout
	case err != nil:
		return nil, err
	}
	body, header := bytes.Clone(in.Body()), make(http.Header, 12)
	in.Header.SetNoDefaultContentType(true)
	for name, value := range in.Header.All() {
		header.Add(string(name), string(value))
	}
	return &http.Response{
		StatusCode: in.StatusCode(), Status: http.StatusText(in.StatusCode()), Header: header,
		ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
	}, nil
}

// exchangeSmall stands in for fasthttp's Do, which cannot be cancelled.
func (l *link) exchangeSmall(ctx context.Context, out *fasthttp.Request, in *fasthttp.Response) error {
	pooled, err := l.smallReads.AcquireConn(0, false)
	if err != nil {
		return err
	}
	conn, reader := pooled.Conn(), l.smallReads.AcquireReader(pooled.Conn())
	defer l.smallReads.ReleaseReader(reader)
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(l.timeout)) // If the connection is closed, the write says so.
	if _, err = out.Header.WriteTo(conn); err == nil {
		err = in.ReadLimitBody(reader, maxSmallReply)
	}
	if stop() && err == nil && !in.ConnectionClose() && reader.Buffered() == 0 {
		l.smallReads.ReleaseConn(pooled)
	} else {
		l.smallReads.CloseConn(pooled)
	}
	return cmp.Or(ctx.Err(), err)
}
