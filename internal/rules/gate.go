package rules

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/rules/history"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// Gate is the way to one database that has rules.
type Gate struct {
	Database
	*Service
	source  transfer.Database
	journal *journal
	history history.Store

	// usedAt is guarded by the service's lock.
	usedAt   time.Time
	size     atomic.Int64
	watchers atomic.Int32
	// clustered says that the source has several replicas.
	clustered atomic.Bool
	doubted   atomic.Bool
	// releasing lets one caller at a time judge the waiting pushes again.
	releasing sync.Mutex

	// queue guards the round that callers can still join, and the watching.
	queue        sync.Mutex
	next         *round
	running      bool
	stopWatching func()

	// state guards what follows. Only a round changes the index and the head, so it reads the head without the lock.
	state sync.Mutex
	// index is nil until the first round.
	index *index.Index
	head  head
	// unsaved holds the entries that are applied, but that a full disk has kept from the journal. savedSeq is
	// the last sequence before them, and unsavedID tells their sequences from any that another instance gives out.
	unsaved   []index.Entry
	savedSeq  int64
	unsavedID string
	// news is closed, and replaced, when a round has changed the index, or has failed with failure.
	news    chan struct{}
	failure error
	// hints spares a round reading the bodies that this instance has just written. It is by id.
	hints      map[string]hint
	numbers    numbers
	subsetUsed map[index.Key]int64
	// recent is when the last round ended well, and the revision of the tenant that it had.
	recent struct {
		at        time.Time
		tenantRev string
	}
	lastBatch lastBatch
	lastRead  lastRead

	// Only a round uses these.
	position
	rightsChecked string
}

func newGate(s *Service, db Database) *Gate {
	// The map must not keep a request's path alive.
	db = Database{ident.TenantID(strings.Clone(string(db.Tenant))), strings.Clone(db.App)}
	g := &Gate{Database: db, Service: s, news: make(chan struct{}), hints: map[string]hint{}, subsetUsed: map[index.Key]int64{}}
	g.source = transfer.Database{Transport: g.transport(couch.AsMember), Name: s.opts.Store.DatabaseName(db.Tenant, db.App)}
	g.journal = newJournal(g)
	g.history = history.Of(s.opts.Store, g.describe(couch.History, ""), g.transport(couch.AsAdmin))
	return g
}

func (g *Gate) transport(as couch.Identity) http.RoundTripper {
	if g.opts.Queue == nil {
		return g.opts.Store.Transport(as)
	}
	return g.opts.Queue(g.Tenant, g.opts.Store.Transport(as))
}

// describe names a database that is kept beside the source, for a user or with none for all.
func (g *Gate) describe(kind couch.UserDatabaseKind, user ident.UserID) couch.UserDatabase {
	return couch.UserDatabase{Kind: kind, Tenant: g.Tenant, User: user, App: g.App}
}

// round is one bringing up to date of the index, for all who asked before it began.
type round struct {
	wishes []*wish
	// reads is false while nobody needs to hear of writes that were made elsewhere.
	reads   bool
	callers int
	done    chan struct{}
	err     error
}

// After a round for crowdSize callers or more, more are probably coming. So the next
// begins after crowdPause, which makes fewer rounds and leaves the processor to their requests.
const (
	crowdSize  = 16
	crowdPause = 4 * time.Millisecond
)

// wish is something that a caller wants a round to store.
type wish struct {
	// add puts it in the draft, and may be run again for a later attempt. Its error goes to the caller alone.
	add func(*draft) error
	// mustLast says that it is of no use unless it is stored.
	mustLast bool
	err      error
}

// CatchUp returns once the index reflects every write and every loss of access that was acknowledged before the call.
func (g *Gate) CatchUp(ctx context.Context) error { return g.await(ctx, true, nil) }

// store has a round store a wish.
func (g *Gate) store(ctx context.Context, add func(*draft) error) error {
	return g.await(ctx, false, &wish{add: add, mustLast: true})
}

// await joins the next round. w may be nil.
func (g *Gate) await(ctx context.Context, reads bool, w *wish) error {
	r := g.join(reads, w)
	select {
	case <-r.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if w != nil && w.err != nil {
		return transfer.PublicError(w.err)
	}
	return transfer.PublicError(r.err)
}

func (g *Gate) join(reads bool, w *wish) *round {
	g.queue.Lock()
	defer g.queue.Unlock()
	if g.next == nil {
		g.next = &round{done: make(chan struct{})}
	}
	g.next.callers++
	if g.next.reads = g.next.reads || reads; w != nil {
		g.next.wishes = append(g.next.wishes, w)
	}
	if !g.running {
		g.running = true
		g.working.Go(g.runRounds)
	}
	return g.next
}

func (g *Gate) runRounds() {
	for {
		g.queue.Lock()
		r := g.next
		g.next, g.running = nil, r != nil
		g.queue.Unlock()
		if r == nil {
			return
		}
		r.err = g.run(g.lifetime, r)
		g.state.Lock()
		if g.failure = transfer.PublicError(r.err); r.err != nil {
			g.announce()
		} else if r.reads {
			g.recent.at, g.recent.tenantRev = time.Now(), g.rightsChecked
		}
		due := r.err == nil && len(g.dueWaiting()) > 0
		g.state.Unlock()
		close(r.done)
		if due {
			g.releaseInBackground()
		}
		if r.callers >= crowdSize {
			time.Sleep(crowdPause)
		}
	}
}

// announce wakes the feeds. It needs the state's lock.
func (g *Gate) announce() {
	close(g.news)
	g.news = make(chan struct{})
}

// Watch keeps the index up to date for a waiting feed of a user, until stop is called. It must come before the feed's first read.
func (g *Gate) Watch(user ident.UserID, inForce *InForce) (stop func()) {
	g.queue.Lock()
	defer g.queue.Unlock()
	if g.watchers.Add(1) == 1 {
		g.stopWatching = g.watchStore()
	}
	stopUser := func() {}
	if inForce.App.ReadUsesUserRecord() {
		changed, stopRegistry := g.opts.Registry.Watch(user)
		stopRounds := g.catchUpOn(changed, nil, nil)
		stopUser = func() { stopRounds(); stopRegistry() }
	}
	return func() {
		stopUser()
		g.queue.Lock()
		defer g.queue.Unlock()
		if g.watchers.Add(-1) == 0 {
			g.stopWatching()
		}
	}
}

func (g *Gate) watchStore() (stop func()) {
	source, journal := g.opts.Hub.Listen(g.source.Name), g.opts.Hub.Listen(g.journal.db.Name)
	rights, stopRights := g.opts.Registry.Watch("", g.Tenant)
	stopRounds := g.catchUpOn(source.Woken(), journal.Woken(), rights)
	return func() { stopRounds(); stopRights(); source.Stop(); journal.Stop() }
}

// catchUpOn starts a round whenever one of the channels receives. A round that fails ends the feeds.
func (g *Gate) catchUpOn(a, b, c <-chan struct{}) (stop func()) {
	ctx, stop := context.WithCancel(g.lifetime)
	g.working.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-a:
			case <-b:
			case <-c:
			}
			g.join(true, nil)
		}
	})
	return stop
}
