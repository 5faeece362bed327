package couch

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

var errIdleTimeout = errors.New("timeout: the store was silent for too long (--couchdb-timeout)")

type longQueryKey struct{}

// AsLongQuery marks a request on which CouchDB may work in silence for any time, as it does while a filter hides
// rows or an index is built. Such a request fails for its silence only if CouchDB does not answer a ping either.
func AsLongQuery(ctx context.Context) context.Context {
	return context.WithValue(ctx, longQueryKey{}, true)
}

// idleTimer cancels an exchange in which the store has neither sent nor taken a byte for too long.
// It runs only while we wait for the store, so a slow client does not count against it.
type idleTimer struct {
	timer   *time.Timer
	timeout time.Duration
	running atomic.Bool
	cancel  context.CancelCauseFunc
}

func (t *idleTimer) start() { t.running.Store(true); t.timer.Reset(t.timeout) }

func (t *idleTimer) stop() { t.running.Store(false); t.timer.Stop() }

func (l *link) roundTripWithIdleTimeout(req *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(req.Context())
	t := &idleTimer{timeout: l.timeout, cancel: cancel}
	t.timer = time.AfterFunc(time.Hour, func() {
		if ctx.Value(longQueryKey{}) == nil || !l.answersPing() {
			cancel(errIdleTimeout)
		} else if t.running.Load() {
			t.timer.Reset(t.timeout)
		}
	})
	t.start()
	req = req.WithContext(ctx)
	// A small body in memory is left as it is, which net/http sends in one packet with the head.
	if req.Body != nil && req.Body != http.NoBody && (req.GetBody == nil || req.ContentLength > maxReplayed) {
		req.Body = timedRequestBody{req.Body, t}
	}
	resp, err := l.requests.RoundTrip(req)
	if t.stop(); err != nil {
		cancel(nil)
		return nil, err
	}
	resp.Body = timedResponseBody{resp.Body, t}
	return resp, nil
}

// answersPing reports whether the store is serving. Callers at the same moment share one request.
func (l *link) answersPing() bool {
	_, err, _ := l.pings.Do("", func() (any, error) {
		ping, err := NewRequest(context.Background(), http.MethodGet, "/_up", nil)
		if err != nil {
			return nil, err
		}
		resp, err := l.send(ping, nil)
		if err != nil {
			return nil, err
		}
		defer resp.Body.Close()
		if _, err = io.Copy(io.Discard, resp.Body); resp.StatusCode >= http.StatusInternalServerError {
			err = errors.New(resp.Status)
		}
		return nil, err
	})
	return err == nil
}

// timedRequestBody stops the timer while the next bytes are awaited from the client.
type timedRequestBody struct {
	io.ReadCloser
	timer *idleTimer
}

func (b timedRequestBody) Read(p []byte) (int, error) {
	b.timer.stop()
	defer b.timer.start()
	return b.ReadCloser.Read(p)
}

// timedResponseBody runs the timer while the next bytes are awaited from the store.
type timedResponseBody struct {
	io.ReadCloser
	timer *idleTimer
}

func (b timedResponseBody) Read(p []byte) (int, error) {
	b.timer.start()
	defer b.timer.stop()
	return b.ReadCloser.Read(p)
}

func (b timedResponseBody) Close() error {
	defer b.timer.cancel(nil)
	return b.ReadCloser.Close()
}
