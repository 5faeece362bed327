package proxy

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"

	"couchgate/internal/store/couch"
)

// linkedLocal is how CouchDB begins a _local document in a row of a view.
const linkedLocal = `"doc":{"_id":"_local/`

// hideLinkedLocals makes the doc of a view's row null where it is a _local document, as it is on the embedded store.
// CouchDB includes whichever document a row's value names by _id, and a view may take that id from a user's document.
func hideLinkedLocals(dr *dbRequest, body *requestBody, resp *http.Response) {
	if !strings.HasSuffix(dr.grant.Route, "/_view/:view") || resp.StatusCode != http.StatusOK {
		return
	}
	mayInclude := body.json != nil
	for name := range couch.Parameters(dr.r.URL.RawQuery) {
		mayInclude = mayInclude || strings.EqualFold(name, "include_docs")
	}
	if !mayInclude {
		return
	}
	filter := &linkedLocalsFilter{ReadCloser: resp.Body, in: bufio.NewReader(resp.Body), rowDepth: len(`{[{`)}
	if isViewQueries(dr) {
		filter.rowDepth = len(`{[{[{`)
	}
	resp.Body, resp.ContentLength, resp.Header = filter, -1, maps.Clone(resp.Header)
	resp.Header.Del("Content-Length")
}

// linkedLocalsFilter edits the reply as it streams, since neither the reply nor a row has a bound.
type linkedLocalsFilter struct {
	io.ReadCloser
	in  *bufio.Reader
	out bytes.Buffer
	// depth counts the open brackets, of which a row's members have rowDepth around them.
	depth, rowDepth             int
	inString, escaped, dropping bool
}

// Unwrap lets the reply move to a slot for slow readers.
func (f *linkedLocalsFilter) Unwrap() io.Reader { return f.ReadCloser }

func (f *linkedLocalsFilter) Read(p []byte) (int, error) {
	for f.out.Len() == 0 || f.out.Len() < len(p) && f.in.Buffered() > 0 {
		if err := f.filterByte(); err != nil {
			return 0, err
		}
	}
	return f.out.Read(p)
}

func (f *linkedLocalsFilter) filterByte() error {
	c, err := f.in.ReadByte()
	if err != nil {
		return err
	}
	if !f.dropping {
		f.out.WriteByte(c)
	}
	switch {
	case f.inString:
		f.inString, f.escaped = f.escaped || c != '"', !f.escaped && c == '\\'
	case c == '"':
		f.inString = true
	case c == '{' || c == '[':
		f.depth++
	case c == '}' || c == ']':
		f.depth--
		f.dropping = f.dropping && f.depth > f.rowDepth
	case c == ',' && f.depth == f.rowDepth:
		next, err := f.in.Peek(len(linkedLocal))
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if f.dropping = string(next) == linkedLocal; f.dropping {
			f.out.WriteString(`"doc":null`)
		}
	}
	return nil
}
