package embedded

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/storage"
)

// sendThreshold is how much of a reply is built before it starts to be sent.
const sendThreshold = 128 << 10

var replyBuffers = sync.Pool{New: func() any { return new([]byte) }}

// call is one request being answered.
type call struct {
	*Store
	ctx   context.Context
	w     http.ResponseWriter
	r     *http.Request
	query params
	user  user
	// tenant is whose share of the store the request uses, and bodyBytes is what its body holds of that share.
	tenant    *tenant
	bodyBytes int64
	// db and security are set for a request to a database, and target for one to a document.
	db       *storage.Database
	security *security
	target   target
	// fetched is the target, if it was read along with its database.
	fetched *storage.Document
	// uploads are the blobs that the request wrote. Those that no revision refers to are discarded when it ends.
	uploads []int64
	// bufferedBytes is how much of the request's attachments is in memory.
	bufferedBytes int

	// out is the part of the reply not yet sent.
	out     []byte
	status  int
	started bool
}

// ServeHTTP answers as CouchDB would.
func (s *Store) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	buffer, _ := replyBuffers.Get().(*[]byte)
	c := &call{Store: s, ctx: r.Context(), w: w, r: r, query: parseParams(r.URL.RawQuery), out: (*buffer)[:0], status: http.StatusOK}
	defer func() {
		if cap(c.out) <= 4*sendThreshold {
			*buffer = c.out
			replyBuffers.Put(buffer)
		}
	}()
	c.setHeader("Content-Type", "application/json")
	c.setHeader("Cache-Control", "must-revalidate")
	err := c.route()
	if len(c.uploads) > 0 {
		s.engine.Discard(c.uploads)
	}
	if err == nil {
		err = c.finish()
	}
	if err != nil {
		c.fail(err)
	}
}

// fail sends an error, or breaks the reply off if it has begun, so that a truncated reply never looks complete.
func (c *call) fail(err error) {
	e := apierr.From(err)
	if e.Status >= 500 && e.Status != http.StatusNotImplemented && e != errBodyBudget && !errors.Is(err, errFunctionFailed) && c.ctx.Err() == nil && c.closing.Err() == nil && !errors.Is(err, errClientGone) {
		c.logger.Error("the embedded store failed", "method", c.r.Method, "path", c.r.URL.Path, "error", err)
	}
	if c.started {
		panic(http.ErrAbortHandler)
	}
	clear(c.w.Header())
	maps.Copy(c.w.Header(), e.Header)
	c.setHeader("Content-Type", "application/json")
	c.setHeader("Cache-Control", "must-revalidate")
	c.out = c.out[:0]
	if c.reply(e.Status, object{"error": e.Name, "reason": reasonOf(e)}) != nil || c.finish() != nil {
		panic(http.ErrAbortHandler)
	}
}

// setHeader takes a name in canonical form.
func (c *call) setHeader(name, value string) { c.w.Header()[name] = []string{value} }

// object is for small replies, which need no struct of their own.
type object = map[string]any

// reply makes a value the whole reply.
func (c *call) reply(status int, value any) error {
	out := bytes.NewBuffer(c.out)
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	c.status, c.out = status, out.Bytes()
	return err
}

// acknowledge answers a request that has nothing to report but its success, unless it has failed with err.
func (c *call) acknowledge(status int, err error) error {
	if err != nil {
		return err
	}
	return c.reply(status, object{"ok": true})
}

// add appends text to the reply.
func (c *call) add(texts ...string) {
	for _, text := range texts {
		c.out = append(c.out, text...)
	}
}

// Write appends to the reply, and sends it if it has grown large.
func (c *call) Write(p []byte) (int, error) {
	c.out = append(c.out, p...)
	return len(p), c.sendIfLarge()
}

// sendIfLarge sends the reply so far, if it has reached sendThreshold. It may wait for the client, so never
// call it in a snapshot. It keeps the last byte, from which rawjson.AppendComma tells whether a comma is due.
func (c *call) sendIfLarge() error {
	if len(c.out) < sendThreshold {
		return nil
	}
	return c.send(len(c.out) - 1)
}

var errClientGone = errors.New("the client has gone")

func (c *call) send(n int) error {
	if !c.started {
		c.started = true
		c.w.WriteHeader(c.status)
	}
	if n == 0 {
		return nil
	}
	if _, err := c.w.Write(c.out[:n]); err != nil {
		return errors.Join(errClientGone, err)
	}
	c.out = append(c.out[:0], c.out[n:]...)
	return nil
}

// flush hands the client everything so far.
func (c *call) flush() error {
	if err := c.send(len(c.out)); err != nil {
		return err
	}
	if err := http.NewResponseController(c.w).Flush(); err != nil {
		return errors.Join(errClientGone, err)
	}
	return nil
}

func (c *call) finish() error {
	if !c.started && len(c.out) > 0 {
		c.setHeader("Content-Length", strconv.Itoa(len(c.out)))
	}
	return c.send(len(c.out))
}

// notModified sets the ETag, and makes the reply a 304 if the client has that version.
func (c *call) notModified(version string) bool {
	etag := `"` + version + `"`
	c.setHeader("Etag", etag)
	for held := range strings.SplitSeq(c.r.Header.Get("If-None-Match"), ",") {
		if strings.TrimPrefix(strings.TrimSpace(held), "W/") == etag {
			c.status = http.StatusNotModified
			return true
		}
	}
	return false
}

// setLocation names a resource by its unescaped segments.
func (c *call) setLocation(segments ...string) {
	location := c.origin()
	for _, segment := range segments {
		location += "/" + strings.ReplaceAll(url.QueryEscape(segment), "+", "%20")
	}
	c.setHeader("Location", location)
}

func (c *call) origin() string {
	if c.r.Host != "" {
		return "http://" + c.r.Host
	}
	return "http://" + c.r.URL.Host
}

// inSnapshot reads within the tenant's share of the readers. It fails once the request's database has been
// deleted: its rows are then removed a few at a time, and a list of those that are left would look complete.
func (c *call) inSnapshot(read func(storage.Snapshot) error) error {
	if err := c.tenant.readers.Acquire(c.ctx, 1); err != nil {
		return err
	}
	defer c.tenant.readers.Release(1)
	return c.engine.InSnapshot(c.ctx, func(s storage.Snapshot) error {
		if c.db != nil {
			if err := s.CheckExists(c.db.ID); err != nil {
				return err
			}
		}
		return read(s)
	})
}

// fromSnapshot is inSnapshot for a read that has a result.
func fromSnapshot[T any](c *call, read func(storage.Snapshot) (T, error)) (result T, err error) {
	err = c.inSnapshot(func(s storage.Snapshot) (err error) {
		result, err = read(s)
		return err
	})
	return result, err
}
