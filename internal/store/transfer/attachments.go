package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/tidwall/gjson"

	"couchgate/internal/store/couch"
)

var errSource = errors.New("reading attachments")

// attachment is an entry of _attachments.
type attachment struct {
	Digest string `json:"digest"`
	Length int64  `json:"length"`
}

func (r Revision) attachments() (byName map[string]attachment) {
	_ = json.Unmarshal(r.Fields()["_attachments"], &byName) // Most revisions have none.
	return byName
}

// HasAttachments reports whether the revision has any.
func (r Revision) HasAttachments() bool {
	return len(gjson.GetBytes(r.JSON, "_attachments").Map()) > 0
}

// Part is an attachment that follows its revision in a multipart message, as it is stored.
type Part struct {
	Name string
	Size int64
	Gzip bool
}

// Parts lists the attachments that follow the revision, in their order.
func (r Revision) Parts() (parts []Part) {
	gjson.GetBytes(r.JSON, "_attachments").ForEach(func(name, a gjson.Result) bool {
		part := Part{name.Str, a.Get("length").Int(), a.Get("encoding").Str == "gzip"}
		if part.Gzip {
			part.Size = a.Get("encoded_length").Int()
		}
		if a.Get("follows").Bool() {
			parts = append(parts, part)
		}
		return true
	})
	return parts
}

// StreamedRevision is a revision whose attachments are still to be read.
type StreamedRevision struct {
	Revision
	io.Closer
	parts *multipart.Reader
}

// OpenRevision starts to read a revision that has attachments. The caller must close it.
func (d Database) OpenRevision(ctx context.Context, id, rev string) (*StreamedRevision, error) {
	get, err := couch.NewRequest(ctx, http.MethodGet,
		couch.Path(d.Name)+couch.DocumentPath(id)+"?revs=true&attachments=true&att_encoding_info=true&rev="+url.QueryEscape(rev), nil)
	if err != nil {
		return nil, err
	}
	get.Header.Set("Accept", "multipart/related")
	resp, err := d.named(couch.Send(d.Transport, get))
	if err != nil {
		return nil, fmt.Errorf("%w of %q: %w", errSource, id, err)
	}
	_, params, _ := mime.ParseMediaType(resp.Header.Get("Content-Type")) // Without a boundary, reading fails.
	r := &StreamedRevision{Revision{ID: id, Rev: rev}, drainingCloser{resp.Body}, multipart.NewReader(resp.Body, params["boundary"])}
	first, err := r.parts.NextRawPart()
	if err == nil {
		r.JSON, err = io.ReadAll(first)
	}
	if err != nil {
		_ = resp.Body.Close()
		return nil, fmt.Errorf("%w of %q: %w", errSource, id, d.unreadable(err))
	}
	return r, nil
}

// Next returns the content of the next of the revision's Parts.
func (r *StreamedRevision) Next() (io.Reader, error) {
	part, err := r.parts.NextRawPart()
	if err != nil {
		return nil, fmt.Errorf("%w of %q: one is missing: %s", errSource, r.ID, err.Error())
	}
	return part, nil
}

// drainingCloser reads the closing boundary before it closes, so that the connection is kept.
type drainingCloser struct{ body io.ReadCloser }

func (c drainingCloser) Close() error {
	const longestEnding = 1024
	_, _ = io.CopyN(io.Discard, c.body, longestEnding)
	return c.body.Close()
}

// copyWithAttachments copies a revision as a multipart message, so that its attachments pass through as they are stored.
func copyWithAttachments(ctx context.Context, from, to Database, revision Revision) error {
	source, err := from.OpenRevision(ctx, revision.ID, cmp.Or(revision.Original, revision.Rev))
	if err != nil {
		return err
	}
	defer source.Close()
	if revision.Original != "" {
		// The source's _attachments tell which parts follow, and in what order.
		fields := revision.Fields()
		fields["_attachments"] = source.Fields()["_attachments"]
		if source.JSON, err = json.Marshal(fields); err != nil {
			return err
		}
	}
	return to.putMultipart(ctx, source.Revision, source.Next)
}

// putMultipart streams a revision and its Parts. It computes the length in advance, because not every CouchDB takes such a body without.
func (d Database) putMultipart(ctx context.Context, revision Revision, next func() (io.Reader, error)) error {
	var pieces []io.Reader
	var length int64
	add := func(text string) {
		pieces, length = append(pieces, strings.NewReader(text)), length+int64(len(text))
	}
	boundary := rand.Text()
	add("--" + boundary + "\r\nContent-Type: application/json\r\n\r\n" + string(revision.JSON))
	for _, part := range revision.Parts() {
		add("\r\n--" + boundary + "\r\n\r\n")
		pieces, length = append(pieces, &lazyReader{open: next}), length+part.Size
	}
	add("\r\n--" + boundary + "--")

	// After an early refusal the transport may still be reading the body, while our caller goes on with its source.
	body := &stoppableReader{content: io.MultiReader(pieces...)}
	defer body.stop()
	put, err := couch.NewRequest(ctx, http.MethodPut, couch.Path(d.Name)+couch.DocumentPath(revision.ID)+"?new_edits=false", body)
	if err != nil {
		return err
	}
	put.ContentLength = length
	put.Header.Set("Content-Type", `multipart/related; boundary="`+boundary+`"`)
	written, err := d.named(couch.Send(d.Transport, put))
	if err != nil {
		return err
	}
	_, _ = io.Copy(io.Discard, written.Body) // Only so that the connection is kept.
	return written.Body.Close()
}

// lazyReader opens its content at the first Read.
type lazyReader struct {
	open    func() (io.Reader, error)
	content io.Reader
}

func (r *lazyReader) Read(p []byte) (count int, err error) {
	if r.content == nil {
		if r.content, err = r.open(); err != nil {
			return 0, err
		}
	}
	return r.content.Read(p)
}

// stoppableReader does not touch its content once stop has returned.
type stoppableReader struct {
	mu      sync.Mutex
	content io.Reader
}

func (r *stoppableReader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.content == nil {
		return 0, io.EOF // net/http tells a body that ends early from its length.
	}
	return r.content.Read(p)
}

func (r *stoppableReader) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.content = nil
}
