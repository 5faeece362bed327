package feed

import (
	"context"
	"errors"
	"io"
	"net/http"

	"couchgate/internal/protocol/apierr"
)

// Serve answers a GET, HEAD or POST of a database's _changes. It returns an
// error only if nothing has been sent; after that, a failure aborts the response.
func (h *Hub) Serve(w http.ResponseWriter, r *http.Request, source Source, access Access) error {
	if err := h.register(access.Caller.User); err != nil {
		return err
	}
	defer h.unregister(access.Caller.User)
	f, err := h.newFollower(w, r, &source, &access)
	if err != nil {
		return err
	}
	defer h.unsubscribe(f.watch)
	// Each waiting feed keeps this function's frame in memory, so the work is in functions that return.
	for err == nil {
		if err = f.awaitAnswer(); err == nil {
			err = f.sendAnswer()
		}
	}
	return f.end(err)
}

// follower is a client of a database's changes.
type follower struct {
	*client
	watch           *watch
	beforeStreaming func(context.Context, io.Reader) error
	// pending is the next answer, or nil once it has been released.
	pending *pendingAnswer
}

// newFollower starts the first read. The caller must unsubscribe the follower's watch.
func (h *Hub) newFollower(w http.ResponseWriter, r *http.Request, source *Source, access *Access) (*follower, error) {
	query, err := Parse(r.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	post, err := h.readPosted(r)
	if err != nil {
		return nil, err
	}
	// Subscribing comes before the first read, so that no write can fall between them.
	f := &follower{client: h.newClient(w, r, query, *access), watch: h.subscribe(source.Database), beforeStreaming: source.BeforeStreaming}
	f.pending = f.watch.askNow(request{
		transport: source.Transport, kind: query.Kind, since: f.query.Since, limit: f.sharedLimit(), otherParams: query.otherParams, posted: post,
	}, access.Barrier)
	return f, nil
}

func (h *Hub) readPosted(r *http.Request) (posted, error) {
	if r.Method != http.MethodPost {
		return posted{}, nil
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, h.opts.MaxBody+1))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge || int64(len(body)) > h.opts.MaxBody {
		return posted{}, apierr.TooLarge("the body of a waiting change feed may have %d bytes (--max-json-size)", h.opts.MaxBody)
	}
	if known, ok := errors.AsType[*apierr.Error](err); ok {
		return posted{}, known
	}
	if err != nil {
		return posted{}, apierr.BadRequest("the request's body could not be read")
	}
	return posted{sent: true, body: string(body), contentType: r.Header.Get("Content-Type")}, nil
}

func (f *follower) awaitAnswer() error {
	if f.started {
		return f.idle(f.pending.done)
	}
	return f.awaitFirstAnswer()
}

// awaitFirstAnswer has no heartbeat or timeout, since the first answer decides the status.
func (f *follower) awaitFirstAnswer() error {
	for {
		select {
		case <-f.pending.done:
			return nil
		case <-f.r.Context().Done():
			return errGone
		case <-f.access.Changed:
			if err := f.checkAccess(); err != nil {
				return err
			}
		}
	}
}

// sendAnswer sends the answer that has come, and asks for the next unless that was the last.
func (f *follower) sendAnswer() (err error) {
	a, req := f.pending.answer, f.pending.query.request
	f.release()
	switch {
	case a.err != nil:
		err = a.err
	case a.tooBig:
		req.limit = f.left
		err = f.streamAlone(&req)
	case req.limit != f.left && a.rows >= f.left:
		// With its own limit, the answer would have ended elsewhere.
		req.limit = f.left
		f.pending = f.watch.askNow(req, f.access.Barrier)
		return nil
	default:
		err = f.deliver(a.framed, a.rows, a.end)
	}
	if err == nil {
		req.since, req.limit = f.at.since, f.sharedLimit()
		f.pending = f.watch.awaitChange(req, f.access.Barrier, a.epoch)
	}
	return err
}

// sharedLimit is the limit to ask the store with. PouchDB's long-polls count theirs down from 100 with each change, so
// the devices of a team have up to 100 different ones. An answer with fewer rows than a limit is the same under any higher one.
func (f *follower) sharedLimit() int {
	const pouchDBBatch = 100
	if f.query.Kind == Longpoll && !f.query.Descending && 0 < f.left && f.left < pouchDBBatch {
		return pouchDBBatch
	}
	return f.left
}

func (f *follower) release() {
	if f.pending != nil {
		f.watch.release(f.pending)
		f.pending = nil
	}
}

func (f *follower) end(reason error) error {
	f.release()
	if refused, ok := errors.AsType[*refusal](reason); ok {
		if !f.started {
			refused.write(f.w)
			return nil
		}
		if refused.status == http.StatusNotFound {
			reason = errOver // As CouchDB ends the feeds of a database that is deleted.
		}
	}
	return f.finish(reason)
}

// streamAlone reads an answer that is too big to share, at the client's own pace.
func (f *follower) streamAlone(req *request) error {
	c, ctx := f.client, f.r.Context()
	body, err := req.send(ctx, f.watch.database)
	if err != nil {
		return err
	}
	defer body.Close()
	if f.beforeStreaming != nil {
		if err := f.beforeStreaming(ctx, body); err != nil {
			return err
		}
	}
	rows := &framer{kind: req.kind, body: body}
	rows.drain = func() error { return c.deliverPart(rows) }
	end, err := rows.run()
	if err != nil {
		return err
	}
	if err := c.awaitBarrier(); err != nil {
		return err
	}
	return c.deliver(rows.out, rows.rows, end)
}

func (c *client) awaitBarrier() error {
	if c.access.Barrier == nil {
		return nil
	}
	return c.access.Barrier(c.r.Context())
}

// deliverPart sends what the framer holds, up to a row that the client can resume from if there is one.
func (c *client) deliverPart(s *framer) error {
	if err := c.awaitBarrier(); err != nil {
		return err
	}
	if err := c.checkAccess(); err != nil {
		return err
	}
	n := s.resume
	if c.midRow = n == 0; c.midRow {
		n = len(s.out)
	} else {
		c.at = positionAt(s.resumeSeq, nil)
	}
	if err := c.sendNow(s.out[:n]); err != nil {
		return err
	}
	s.take(n)
	if !c.midRow && c.mustEnd() {
		return errOver
	}
	return nil
}
