package proxy

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"math"
	"net/http"
	"strconv"
	"sync"
	"time"

	"couchgate/internal/protocol/apierr"
)

// replyHeaders are all that a client gets from the store. Above all, no Set-Cookie.
var replyHeaders = []string{
	"Accept-Ranges", "Allow", "Content-Encoding", "Content-Length", "Content-Md5",
	"Content-Range", "Content-Type", "Etag", "X-Couch-Update-Newrev",
}

var (
	// One URL is another database to each tenant, and CouchDB's must-revalidate would let a shared cache keep it.
	privateCache = []string{"private, must-revalidate, max-age=0"}
	// Whatever a user stored must not run as a page of this origin.
	sandbox = []string{"sandbox"}
	noSniff = []string{"nosniff"}
)

// gatherRows is how long the rows of a query are collected before they are sent. CouchDB sends a few at a time, and those would hardly compress.
const gatherRows = 50 * time.Millisecond

type buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// copyResponse sends the store's reply on. It returns an error only while nothing has been sent.
func (p *Proxy) copyResponse(w http.ResponseWriter, r *http.Request, resp *http.Response, location string) error {
	buf, _ := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	// Waiting for a full buffer saves packets, and most replies then end within the first.
	gather := time.Duration(0)
	if arrivesPromptly(resp.Body) || resp.ContentLength >= 0 && resp.ContentLength <= int64(len(buf)) {
		gather = math.MaxInt64
	}
	n, err := readPart(resp.Body, buf[:], gather)
	whole := errors.Is(err, io.EOF)
	if err != nil && !whole {
		return apierr.Unavailable("the store", err)
	}
	if !whole {
		if err := prepareForSlowReader(r.Context(), resp.Body); err != nil {
			return err
		}
	}

	header := w.Header()
	copyHeaders(header, resp.Header, replyHeaders)
	header["Cache-Control"], header["Content-Security-Policy"], header["X-Content-Type-Options"] = privateCache, sandbox, noSniff
	if _, typed := header["Content-Type"]; !typed {
		header["Content-Type"] = nil // Or net/http would guess one.
	}
	if whole && n > 0 && header["Content-Length"] == nil {
		header["Content-Length"] = []string{strconv.Itoa(n)}
	}
	if location != "" {
		header.Set("Location", location)
	}
	w.WriteHeader(resp.StatusCode)
	if header.Get("X-Accel-Buffering") == "" {
		gather = max(gather, gatherRows)
	}

	for {
		if _, gone := w.Write(buf[:n]); gone != nil && n > 0 {
			panic(http.ErrAbortHandler)
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			if r.Context().Err() == nil {
				p.opts.Logger.WarnContext(r.Context(), "the store's reply was cut short", "error", err)
			}
			// Returning would end the reply properly, and the part would look whole.
			panic(http.ErrAbortHandler)
		}
		if resp.ContentLength < 0 && n < len(buf) {
			_ = http.NewResponseController(w).Flush() // The next write tells of a client that has gone.
		}
		n, err = readPart(resp.Body, buf[:], gather)
	}
}

// readPart reads until the buffer is full, or a read ends after that much time. Unlike io.ReadFull, it keeps the end of a body apart from a cut.
func readPart(body io.Reader, buf []byte, gather time.Duration) (n int, err error) {
	for began := time.Now(); ; {
		more, err := body.Read(buf[n:])
		if n += more; err != nil || n == len(buf) || time.Since(began) >= gather {
			return n, err
		}
	}
}

// readAndClose reads and closes the body of a reply that is known to be small.
func readAndClose(resp *http.Response) ([]byte, error) {
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return nil, apierr.Unavailable("the store", err)
	}
	return body, nil
}

// setBody gives a reply another body. The length of the old one goes, for it tells of the upstream name even in a HEAD.
func setBody(resp *http.Response, body []byte) {
	resp.Body, resp.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	resp.Header = maps.Clone(resp.Header) // It may be shared with other callers.
	resp.Header.Del("Content-Length")
	if len(body) > 0 {
		resp.Header.Set("Content-Length", strconv.Itoa(len(body)))
	}
}

func editBody(resp *http.Response, edit func([]byte) []byte) error {
	body, err := readAndClose(resp)
	if err == nil {
		setBody(resp, edit(body))
	}
	return err
}

// errorResponse is an error as the store would have answered it.
func errorResponse(e *apierr.Error) *http.Response {
	resp := &http.Response{StatusCode: e.Status, Header: http.Header{"Content-Type": {"application/json"}}}
	body, _ := json.Marshal(map[string]string{"error": e.Name, "reason": e.Reason}) // Strings cannot fail.
	setBody(resp, append(body, '\n'))
	return resp
}

// writeJSON sends an answer of our own.
func writeJSON(w http.ResponseWriter, status int, body any) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	setJSONHeaders(w.Header())
	w.WriteHeader(status)
	_, _ = w.Write(append(encoded, '\n')) // The client has gone; there is nobody to tell.
	return nil
}

// jsonOf is for values that always encode.
func jsonOf(value any) string {
	encoded, _ := json.Marshal(value)
	return string(encoded)
}

func setJSONHeaders(header http.Header) {
	header.Set("Content-Type", "application/json")
	header["Cache-Control"], header["X-Content-Type-Options"] = privateCache, noSniff
}
