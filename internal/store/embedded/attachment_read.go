package embedded

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/storage"
)

var errRange = apierr.New(http.StatusRequestedRangeNotSatisfiable, "requested_range_not_satisfiable", "Requested range not satisfiable")

// copyContent writes an attachment's content, unpacked if it is stored with gzip.
func (c *call) copyContent(w io.Writer, a *storage.Attachment) (err error) {
	content := c.engine.Download(c.ctx, a, 0)
	if a.Gzip {
		if content, err = gzip.NewReader(content); err != nil {
			return err
		}
	}
	_, err = io.CopyN(w, content, a.Length)
	return err
}

// addStored appends a span of an attachment's stored bytes.
func (c *call) addStored(a *storage.Attachment, part span) error {
	_, err := io.CopyN(c, c.engine.Download(c.ctx, a, part.start), part.length)
	return err
}

func (c *call) getAttachment() error {
	path, err := c.query.rev()
	if err != nil {
		return err
	}
	r, err := c.openRevision(c.target.id, path, readOptions{})
	if err != nil {
		return err
	}
	i := slices.IndexFunc(r.content.Attachments, func(a storage.Attachment) bool { return a.Name == c.target.attachment })
	if i < 0 {
		return errNoAttachment
	}
	a := &r.content.Attachments[i]
	c.setHeader("Content-Type", headerSafe(a.ContentType))
	c.setHeader("Content-Security-Policy", "sandbox")
	if c.notModified(strings.TrimPrefix(a.Digest, "md5-")) {
		return nil
	}
	if !a.Gzip {
		return c.sendRanges(a)
	}
	c.setHeader("Accept-Ranges", "none")
	c.setHeader("Vary", "Accept-Encoding")
	if headerAccepts(c.r.Header.Get("Accept-Encoding"), "gzip", "*") {
		c.setHeader("Content-Encoding", "gzip")
		return c.sendSpan(a, span{0, a.Size})
	}
	if c.setHeader("Content-Length", strconv.FormatInt(a.Length, 10)); c.r.Method == http.MethodHead {
		return nil
	}
	return c.copyContent(c, a)
}

// headerSafe keeps a stored name or type from adding lines to a header.
func headerSafe(s string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f {
			return ' '
		}
		return r
	}, s)
}

type span struct{ start, length int64 }

func (s span) contentRange(size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.start, s.start+s.length-1, size)
}

func (c *call) sendSpan(a *storage.Attachment, part span) error {
	if c.setHeader("Content-Length", strconv.FormatInt(part.length, 10)); c.r.Method == http.MethodHead {
		return nil
	}
	return c.addStored(a, part)
}

func (c *call) sendRanges(a *storage.Attachment) error {
	c.setHeader("Accept-Ranges", "bytes")
	header := c.r.Header.Get("Range")
	if held := c.r.Header.Get("If-Range"); held != "" && held != c.w.Header().Get("Etag") {
		header = ""
	}
	spans, err := parseRanges(header, a.Size)
	switch {
	case err != nil:
		return errRange.WithHeader("Content-Range", fmt.Sprintf("bytes */%d", a.Size))
	case len(spans) == 0:
		return c.sendSpan(a, span{0, a.Size})
	case len(spans) == 1:
		c.status = http.StatusPartialContent
		c.setHeader("Content-Range", spans[0].contentRange(a.Size))
		return c.sendSpan(a, spans[0])
	}
	boundary := newID()
	c.status = http.StatusPartialContent
	c.setHeader("Content-Type", `multipart/byteranges; boundary="`+boundary+`"`)
	c.add("--", boundary)
	for _, part := range spans {
		c.add("\r\nContent-Type: ", headerSafe(a.ContentType), "\r\nContent-Range: ", part.contentRange(a.Size), "\r\n\r\n")
		if err := c.addStored(a, part); err != nil {
			return err
		}
		c.add("\r\n--", boundary)
	}
	c.add("--")
	return nil
}

// parseRanges returns no spans for a header to be ignored. As in CouchDB, "0-" and ten or more ranges are.
func parseRanges(header string, size int64) (spans []span, err error) {
	list, ok := strings.CutPrefix(header, "bytes=")
	if !ok || strings.Count(list, ",") >= 9 {
		return nil, nil
	}
	for item := range strings.SplitSeq(list, ",") {
		from, to, ok := strings.Cut(strings.TrimSpace(item), "-")
		first, fromErr := strconv.ParseUint(from, 10, 62)
		last, toErr := strconv.ParseUint(to, 10, 62)
		start, end := int64(first), min(int64(last)+1, size)
		switch {
		case ok && from == "" && toErr == nil:
			start, end = size-min(int64(last), size), size
		case ok && to == "" && fromErr == nil && first > 0:
			end = size
		case fromErr != nil || toErr != nil:
			return nil, nil
		}
		if start >= end {
			return nil, errRange
		}
		spans = append(spans, span{start, end - start})
	}
	return spans, nil
}
