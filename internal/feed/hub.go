// Package feed keeps change feeds waiting in the proxy, so that an idle device
// holds no connection to the store and a team's devices share one read.
//
// Each database that has waiting feeds has a watch. Feeds that would send the store the same request
// share one read of it, which the watch makes again after each write.
package feed

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

const (
	// maxReadsPerDatabase is how many different reads of one database run at once. The transport bounds those of all databases.
	maxReadsPerDatabase = 4
	// maxReadWait is how long a read waits for the others. Behind a store that
	// hangs, clients should get an error, not queue for one timeout after another.
	maxReadWait = 30 * time.Second

	defaultRecheck = 30 * time.Second
)

// Options configures a Hub.
type Options struct {
	Store  *couch.Store
	Logger *slog.Logger
	// MaxPerUser is the most feeds that one user may have open. Zero is no limit.
	MaxPerUser int
	// MaxLongpoll is the time within which an idle long-poll ends. Zero is no cap.
	MaxLongpoll time.Duration
	// MaxBody bounds a POST's body, which is kept for as long as its feed waits.
	MaxBody int64
	// ClockSkew is how long a token is still accepted after it expires. A feed
	// that ended sooner would be reopened in a tight loop until then.
	ClockSkew time.Duration
	// Recheck is how often a watched database is read unprompted. The default is 30 seconds.
	Recheck time.Duration
}

// Source is a database in the store, and the way to read it.
type Source struct {
	// Database is the name in the store.
	Database string
	// Transport must be comparable: only requests with equal ones share a read.
	// The errors that it answers with go to the client as they are.
	Transport http.RoundTripper
	// BeforeStreaming is given the body of a reply from Transport that is about to be read at a client's pace. It may be nil.
	BeforeStreaming func(context.Context, io.Reader) error
}

// Access is a caller's right to a feed, which may end while the feed is open.
type Access struct {
	Caller *ident.Caller
	// Changed delivers a value whenever Allowed may have a new answer.
	Changed <-chan struct{}
	// Allowed is asked after rows were read and before they are sent. Nil allows.
	Allowed func(context.Context) (bool, error)
	// Barrier returns once Allowed knows of every loss of access that was acknowledged before
	// the call, on any instance. One caller's is run for all who share a read. It may be nil.
	Barrier func(context.Context) error
}

// Hub holds the open feeds of one instance.
type Hub struct {
	opts Options
	// admin reaches the store as its administrator.
	admin  http.RoundTripper
	ending chan struct{}
	end    func()

	mu      sync.Mutex
	watches map[string]*watch
	perUser map[ident.UserID]int
	open    int
	// fallback is set while the store has no feed of database updates to offer.
	fallback bool
}

// NewHub returns a hub. It notices writes made elsewhere only while Run runs.
func NewHub(opts Options) *Hub {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	opts.Recheck = cmp.Or(opts.Recheck, defaultRecheck)
	h := &Hub{
		opts:    opts,
		ending:  make(chan struct{}),
		watches: map[string]*watch{},
		perUser: map[ident.UserID]int{},
	}
	if opts.Store != nil {
		h.admin = opts.Store.Transport(couch.AsAdmin)
	}
	h.end = sync.OnceFunc(func() { close(h.ending) })
	return h
}

// MaxBody bounds the body of a feed that waits.
func (h *Hub) MaxBody() int64 { return h.opts.MaxBody }

// EndAll ends every open feed as if by timeout, and refuses new ones.
func (h *Hub) EndAll() { h.end() }

// OpenFeeds counts the feeds that are open.
func (h *Hub) OpenFeeds() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open
}

// Writing tells the feeds of a database, named as in the store, that a write is on its way.
// They can then check for revocations while it is being stored, and not only afterwards.
func (h *Hub) Writing(database string) {
	if w := h.watchOf(database); w != nil {
		w.runBarrierEarly()
	}
}

// Wrote wakes the feeds of a database, named as in the store.
func (h *Hub) Wrote(database string) {
	if w := h.watchOf(database); w != nil {
		w.wake()
	}
}

func (h *Hub) watchOf(database string) *watch {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.watches[database]
}

// register counts an open feed, within its user's limit. The caller must unregister it.
func (h *Hub) register(user ident.UserID) error {
	if isClosed(h.ending) {
		return apierr.Unavailable("this instance, which is shutting down,", nil)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if limit := h.opts.MaxPerUser; limit > 0 && h.perUser[user] >= limit {
		return apierr.TooMany(1, "a user may have %d change feeds open at once (--max-feeds-per-user)", limit)
	}
	h.perUser[user]++
	h.open++
	return nil
}

func (h *Hub) unregister(user ident.UserID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.open--
	if h.perUser[user]--; h.perUser[user] == 0 {
		delete(h.perUser, user)
	}
}

// subscribe returns the database's watch. The caller must unsubscribe.
func (h *Hub) subscribe(database string) *watch {
	h.mu.Lock()
	defer h.mu.Unlock()
	w := h.watches[database]
	if w == nil {
		w = newWatch(h, database)
		h.watches[database] = w
		w.setFallback(h.fallback)
	}
	w.subscribers++
	return w
}

func (h *Hub) unsubscribe(w *watch) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if w.subscribers--; w.subscribers == 0 {
		delete(h.watches, w.database)
		w.close()
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
