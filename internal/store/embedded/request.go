package embedded

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
)

const (
	// maxBodySize bounds a JSON body, which is held in memory.
	maxBodySize = 1 << 30
	// A compressed JSON body may unpack to minGzipAllowance bytes, or to maxGzipRatio times its size if that is more.
	minGzipAllowance = 32 << 20
	maxGzipRatio     = 50
)

var (
	errBodyTooLarge = apierr.TooLarge("the request entity is too large")
	errGzipBomb     = apierr.TooLarge("the gzip body unpacks to over %d MiB and over %d times its size; send it uncompressed", minGzipAllowance>>20, maxGzipRatio)
	errEncoding     = badContentType("Only gzip and identity content-encodings are supported")
)

func badContentType(reason string) error {
	return apierr.New(http.StatusUnsupportedMediaType, "bad_content_type", "%s", reason)
}

// unescape decodes as CouchDB does, in paths too: a plus is a space, and a broken escape stands for itself.
func unescape(s string) string {
	if !strings.ContainsAny(s, "%+") {
		return s
	}
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '+' {
			c = ' '
		} else if c == '%' && i+2 < len(s) {
			if n, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil {
				c, i = byte(n), i+2
			}
		}
		out = append(out, c)
	}
	return string(out)
}

// splitPath unescapes each segment and drops the empty ones. "." and ".." are ordinary segments.
func splitPath(escaped string) []string {
	segments := make([]string, 0, 3)
	for segment := range strings.SplitSeq(escaped, "/") {
		if segment != "" {
			segments = append(segments, unescape(segment))
		}
	}
	return segments
}

type param struct{ name, value string }

// params is a query string in order.
type params []param

func parseParams(query string) (all params) {
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		name, value, _ := strings.Cut(pair, "=")
		all = append(all, param{unescape(name), unescape(value)})
	}
	return all
}

// lookup returns the last value of a parameter.
func (all params) lookup(name string) (value string, found bool) {
	for _, p := range all {
		if p.name == name {
			value, found = p.value, true
		}
	}
	return value, found
}

func (all params) get(name string) string {
	value, _ := all.lookup(name)
	return value
}

func (all params) isTrue(name string) bool { return all.get(name) == "true" }

func parseJSON(data []byte) (rawjson.Value, error) {
	value, err := rawjson.Parse(data)
	if err != nil {
		return nil, apierr.BadRequest("%s", err)
	}
	return value, nil
}

func (c *call) mediaType() string {
	mediaType, _, _ := strings.Cut(c.r.Header.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(mediaType))
}

func (c *call) requireJSON() error {
	if c.mediaType() != "application/json" {
		return badContentType("Content-Type must be application/json")
	}
	return nil
}

// accepts reports whether the Accept header allows a media type. Without the header, all are allowed.
func (c *call) accepts(mediaType string) bool {
	group, _, _ := strings.Cut(mediaType, "/")
	header := c.r.Header.Get("Accept")
	return header == "" || headerAccepts(header, mediaType, group+"/*", "*/*")
}

// headerAccepts reports whether an Accept-style header allows a value. Give its names from the most specific to the least.
func headerAccepts(header string, names ...string) bool {
	for _, name := range names {
		for item := range strings.SplitSeq(header, ",") {
			value, options, _ := strings.Cut(item, ";")
			if strings.EqualFold(strings.TrimSpace(value), name) {
				weight, err := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(options), "q="), 64)
				return err != nil || weight > 0
			}
		}
	}
	return false
}

func isGzip(encoding string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(encoding)) {
	case "", "identity":
		return false, nil
	case "gzip":
		return true, nil
	}
	return false, errEncoding
}

// countingReader counts what is read from a client and stops at a limit.
// It turns a read error into a 400, so that it is not logged as a failure of the store.
type countingReader struct {
	source io.Reader
	count  int64
	// check is asked after each read.
	check func(count int64) error
}

func (m *countingReader) Read(p []byte) (int, error) {
	n, err := m.source.Read(p)
	m.count += int64(n)
	if m.check != nil {
		if refusal := m.check(m.count); refusal != nil {
			return 0, refusal
		}
	}
	if err != nil && err != io.EOF { // A wrapped EOF is a body that was cut short.
		return n, bodyReadError(err)
	}
	return n, err
}

func bodyReadError(err error) error {
	if _, ok := errors.AsType[*apierr.Error](err); ok {
		return err
	}
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return errBodyTooLarge
	}
	return apierr.BadRequest("the request body cannot be read: %v", err)
}

func atMost(limit int64, refusal error) func(int64) error {
	return func(count int64) error {
		if count > limit {
			return refusal
		}
		return nil
	}
}

// body returns the request's body with its content encoding undone.
func (c *call) body() (io.Reader, error) {
	sent := &countingReader{source: c.r.Body}
	compressed, err := isGzip(c.r.Header.Get("Content-Encoding"))
	if err != nil || !compressed {
		return sent, err
	}
	unpacked, err := gzip.NewReader(sent)
	if errors.Is(err, io.EOF) {
		return http.NoBody, nil
	} else if err != nil {
		return nil, bodyReadError(err)
	}
	return &countingReader{source: unpacked, check: func(count int64) error {
		if count > max(minGzipAllowance, maxGzipRatio*sent.count) {
			return errGzipBomb
		}
		return nil
	}}, nil
}

func (c *call) readBody() ([]byte, error) {
	if c.r.ContentLength > maxBodySize {
		return nil, errBodyTooLarge
	}
	body, err := c.body()
	if err != nil {
		return nil, err
	}
	if c.r.GetBody == nil || c.r.ContentLength < maxPageBytes {
		return c.readAll(body, c.r.ContentLength)
	}
	// A body that can be read again has all arrived. No client paces the copying, so it counts against the tenant's processors.
	return computed(c, func(context.Context) ([]byte, error) { return c.readAll(body, c.r.ContentLength) })
}

// readAll reads JSON into memory, within the budget. It allocates for the size that
// a client announces only once a sixteenth of that has arrived.
func (c *call) readAll(source io.Reader, announced int64) ([]byte, error) {
	source = &countingReader{source: source, check: c.reserveBody}
	data := make([]byte, 0, min(max(announced, 0), freeBodySize)+bytes.MinRead)
	for {
		if len(data) == cap(data) {
			size := int64(2 * len(data))
			if announced >= int64(len(data)) {
				size = min(announced+1, 8*size)
			}
			data = append(make([]byte, 0, size), data...)
		}
		n, err := source.Read(data[len(data):cap(data)])
		if data = data[:len(data)+n]; err == io.EOF {
			return data, nil
		} else if err != nil {
			return nil, err
		}
	}
}

// readJSON reads the body, whatever its declared type.
func (c *call) readJSON() (rawjson.Value, error) {
	data, err := c.readBody()
	if err != nil {
		return nil, err
	}
	return c.parseBody(data)
}

// parseBody parses a large body within the tenant's share of the processors.
func (c *call) parseBody(data []byte) (rawjson.Value, error) {
	if len(data) < maxPageBytes {
		return parseJSON(data)
	}
	return computed(c, func(context.Context) (rawjson.Value, error) { return parseJSON(data) })
}

// readObject reads a body that must be declared as JSON and be an object.
func (c *call) readObject() (rawjson.Value, error) {
	if err := c.requireJSON(); err != nil {
		return nil, err
	}
	return asObject(c.readJSON())
}

// withObject makes a handler of one whose first need is what readObject gives.
func withObject(next func(*call, rawjson.Value) error) handler {
	return func(c *call) error {
		body, err := c.readObject()
		if err != nil {
			return err
		}
		return next(c, body)
	}
}

func asObject(value rawjson.Value, err error) (rawjson.Value, error) {
	if err == nil && value.Kind() != rawjson.Object {
		return nil, apierr.BadRequest("Request body must be a JSON object")
	}
	return value, err
}
