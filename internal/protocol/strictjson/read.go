// Package strictjson reads request bodies within limits, and names what is wrong with them.
package strictjson

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"strings"
	"unicode/utf8"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
)

const byteOrderMark = "\xef\xbb\xbf"

// Limits bounds a body.
type Limits struct {
	// Size is in bytes, after any gzip is undone.
	Size  int64
	Depth int
}

// Read returns a request's body, which is within the limits and valid UTF-8. It may be empty.
func (l Limits) Read(r *http.Request) ([]byte, error) {
	var data []byte
	err := readWithin(r, l.Size, "--max-json-size", func(body io.Reader) (err error) {
		data, err = io.ReadAll(body)
		return err
	})
	switch {
	case err != nil:
		return nil, err
	case !utf8.Valid(data):
		return nil, apierr.BadRequest("the request body is not UTF-8")
	case Depth(data) > l.Depth:
		return nil, apierr.BadRequest("the request body nests deeper than %d levels (--max-json-depth)", l.Depth)
	}
	return bytes.TrimSpace(bytes.TrimPrefix(data, []byte(byteOrderMark))), nil
}

// Bind reads a request's body into a struct, as Decode does. An empty body is an empty object.
func (l Limits) Bind(r *http.Request, into any) error {
	data, err := l.Read(r)
	if err != nil || len(data) == 0 {
		return err
	}
	return Decode(data, into)
}

// Scan has walk scan a body that may be too large to hold, of at most limit bytes, and returns its size.
// It checks only the structure. walk may stop the scanner with an error for the client.
func Scan(r *http.Request, limit int64, walk func(*jsonscan.Scanner)) (size int64, err error) {
	err = readWithin(r, limit, "--max-request-size", func(body io.Reader) error {
		in := bufio.NewReader(body)
		if start, _ := in.Peek(len(byteOrderMark)); string(start) == byteOrderMark {
			_, _ = in.Discard(len(start)) // They were just peeked.
		}
		s := jsonscan.New(in)
		walk(s)
		err := s.End()
		size = s.Offset()
		return err
	})
	return size, err
}

// readWithin gives read the body with any gzip undone, and turns a failure into an error for the client.
func readWithin(r *http.Request, limit int64, flag string, read func(io.Reader) error) error {
	tooLarge := func() error { return apierr.TooLarge("the request body is larger than %d bytes (%s)", limit, flag) }
	if r.ContentLength > limit {
		return tooLarge()
	}
	// The limit stands on both sides of gzip: a stream can inflate to nothing for ever.
	sent := &io.LimitedReader{R: r.Body, N: limit + 1}
	body, err := decoded(sent, r.Header.Get("Content-Encoding"))
	if err != nil {
		return err
	}
	inflated := &io.LimitedReader{R: body, N: limit + 1}
	err = read(inflated)
	if known, ok := errors.AsType[*apierr.Error](err); ok {
		return known
	}
	switch {
	case sent.N == 0 || inflated.N == 0:
		return tooLarge()
	case errors.Is(err, jsonscan.ErrCutShort):
		return apierr.BadRequest("the body is not valid JSON: it ends early")
	case errors.Is(err, jsonscan.ErrMalformed):
		return apierr.BadRequest("the body is not valid JSON")
	case err != nil:
		return apierr.BadRequest("the request body could not be read to its end")
	}
	return nil
}

func decoded(body io.Reader, encoding string) (io.Reader, error) {
	switch strings.ToLower(encoding) {
	case "", "identity":
		return body, nil
	case "gzip":
		unzipped, err := gzip.NewReader(body)
		if err != nil {
			return nil, apierr.BadRequest("the request body is not gzip, as its Content-Encoding says")
		}
		return unzipped, nil
	}
	return nil, apierr.New(http.StatusUnsupportedMediaType, "bad_content_type", "Content-Encoding must be gzip or identity")
}

// Depth is how deep a JSON text nests.
func Depth(data []byte) (deepest int) {
	level, quoted := 0, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted:
		case c == '{' || c == '[':
			level++
			deepest = max(deepest, level)
		case c == '}' || c == ']':
			level--
		}
	}
	return deepest
}
