// Package rules applies an app's rules to all that its users read and write. acl/rules evaluates them.
//
// Each tenant's database, the source, has one [Gate], and each document is stored once, in the source. The gate keeps an
// [index.Index] of it. Before it answers, it brings that up to date in a round (round.go), and stores what has changed in
// a journal (journal.go) that all instances share. A [Reader] then serves from the source just the revisions that the index
// shows to one user. A [Writer] merges, stamps and judges what a user writes.
package rules

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	eval "couchgate/acl/rules"
	"couchgate/internal/cache"
	"couchgate/internal/feed"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/embedded/javascript"
	"couchgate/internal/store/leaves"
)

const (
	// maxIndexed bounds the records of all idle indexes in memory, at about 500 bytes each. One that is dropped is loaded again from its journal.
	maxIndexed   = 1_000_000
	maxIdle      = 30 * time.Minute
	dropInterval = 10 * time.Second
	// maxQueued is how many requests may wait for work that runs one at a time.
	maxQueued = 1000
)

// Options are a Service's collaborators. A command needs only the first three.
type Options struct {
	Store    *couch.Store
	Registry *registry.Registry
	Logger   *slog.Logger
	Hub      *feed.Hub
	// DefaultRules gives rules to the apps for which none are published. They are not stored.
	DefaultRules map[string]func() (*eval.App, error)
	// Denied hears of each refused write, and of each expression that fails.
	Denied func(db Database, denial *eval.Denial, refusedWrite bool)
	// Queue, if set, makes a tenant's requests to the store wait for that tenant's share of the connections.
	Queue func(ident.TenantID, http.RoundTripper) http.RoundTripper
}

// Database is one tenant's database of an app.
type Database struct {
	Tenant ident.TenantID
	App    string
}

// Service holds the gates of one instance.
type Service struct {
	opts     Options
	signer   leaves.Signer
	compiled atomic.Pointer[compiledRules]

	// lifetime ends the work that belongs to no one request.
	lifetime context.Context
	stop     context.CancelFunc
	working  sync.WaitGroup
	// heavy keeps whole databases that are being indexed, copied or filtered from taking all processors.
	heavy *semaphore.Weighted
	// inTurn lets one request at a time use a user's refused edits, or a copy for queries.
	inTurn *limit.KeyedSemaphore[string]
	// plainDigests maps the digest of an attachment that the store has compressed to that of its content.
	plainDigests *cache.Cache[string, string]
	javascript   *javascript.Pool
	readsAhead   readsAhead

	mu        sync.Mutex
	gates     map[Database]*Gate
	droppedAt time.Time
}

// New asks the store nothing. The caller must close the service.
func New(opts Options) *Service {
	s := &Service{
		opts: opts, signer: leaves.NewSigner(opts.Registry.Secret()), gates: map[Database]*Gate{},
		heavy: semaphore.NewWeighted(int64(max(1, runtime.GOMAXPROCS(0)/2))), inTurn: limit.NewKeyedSemaphore[string](1, maxQueued),
		plainDigests: cache.New[string, string](100_000), javascript: javascript.NewPool(opts.Logger),
	}
	s.readsAhead.reads = map[pusher]*readAhead{}
	s.lifetime, s.stop = context.WithCancel(context.Background())
	return s
}

// Close ends the service's own work.
func (s *Service) Close() {
	s.stop()
	s.working.Wait()
	s.javascript.Close()
}

// InForce is what applies to one app.
type InForce struct {
	App *eval.App
	// Merges is false once the app's rules have been removed. It keeps its gate, because devices hold made-up revisions.
	Merges bool
	// OwnLocals says that each user's _local documents are their own.
	OwnLocals bool
	// openUntil is when the app got its gate. Whoever was a member before then may hold any document.
	openUntil time.Time
}

// compiledRules is one revision of the registry's record of the rules, ready to be applied.
type compiledRules struct {
	rev  string
	apps map[string]*InForce
}

// InForce returns nil for an app that has never had rules.
func (s *Service) InForce(ctx context.Context, app string) (*InForce, error) {
	published, err := s.opts.Registry.Rules(ctx)
	if err != nil {
		return nil, err
	}
	if published != nil {
		compiled := s.compiled.Load()
		if compiled == nil || compiled.rev != published.StoreRev {
			if compiled, err = compile(published); err != nil {
				return nil, err
			}
			s.compiled.Store(compiled)
		}
		if inForce := compiled.apps[app]; inForce != nil {
			return inForce, nil
		}
	}
	if s.opts.DefaultRules[app] == nil {
		return nil, nil
	}
	byDefault, err := s.opts.DefaultRules[app]()
	return &InForce{App: byDefault, Merges: true}, err
}

func compile(published *registry.Rules) (*compiledRules, error) {
	compiled := &compiledRules{rev: published.StoreRev, apps: map[string]*InForce{}}
	for name, since := range published.Gated {
		source, hasRules := published.Apps[name]
		app, err := eval.Compile(source)
		if err != nil {
			return nil, errNewerRules(name, err)
		}
		compiled.apps[name] = &InForce{app, hasRules, slices.Contains(published.OwnLocals, name), since}
	}
	return compiled, nil
}

func errNewerRules(app string, cause error) error {
	return apierr.Unavailable("this instance", fmt.Errorf("a newer couchgate has published rules for %s that this one cannot apply: %w", app, cause))
}

// Gate returns the gate of a database whose app has rules in force. It asks the store nothing.
func (s *Service) Gate(db Database) *Gate {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := s.gates[db]
	if g == nil {
		g = newGate(s, db)
		s.gates[g.Database] = g
	}
	if g.usedAt = time.Now(); time.Since(s.droppedAt) > dropInterval {
		s.dropIdle()
	}
	return g
}

// dropIdle forgets the gates that have been idle longest. A request that still has one goes on, as if on another instance.
func (s *Service) dropIdle() {
	s.droppedAt = time.Now()
	var size int64
	for _, g := range slices.SortedFunc(maps.Values(s.gates), func(a, b *Gate) int { return b.usedAt.Compare(a.usedAt) }) {
		idle := time.Since(g.usedAt)
		if idle < dropInterval || g.watchers.Load() > 0 {
			continue
		}
		const emptyGate = 20
		if size += g.size.Load() + emptyGate; size > maxIndexed || idle > maxIdle {
			delete(s.gates, g.Database)
		}
	}
}

// heavily runs a bounded piece of work once there is a processor for it.
func (s *Service) heavily(ctx context.Context, work func() error) error {
	if err := s.heavy.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.heavy.Release(1)
	return work()
}

// inTurnOf runs work while no other request of this instance works on a database of the store.
func (s *Service) inTurnOf(ctx context.Context, database string, work func() error) error {
	if _, err := s.inTurn.Acquire(ctx, database); err != nil {
		return cmp.Or[error](ctx.Err(), apierr.TooMany(1, "%d requests like this one are waiting already", maxQueued))
	}
	defer s.inTurn.Release(database)
	return work()
}

// subjectOf is what rules know of a member. Without withRecord it lacks their address and attributes.
func (s *Service) subjectOf(ctx context.Context, tenant *registry.Tenant, id ident.UserID, withRecord bool) (eval.Subject, error) {
	membership := tenant.Membership(id)
	subject := eval.Subject{User: id, Role: membership.Role, Groups: membership.Groups, Tenant: tenant.ID, Metadata: string(tenant.Metadata)}
	if !withRecord {
		return subject, nil
	}
	user, err := s.opts.Registry.User(ctx, id)
	if user != nil {
		if subject.Attributes = string(user.BackOffice.Attributes); user.Email.Verified {
			subject.Email = registry.NormalEmail(user.Email.Address)
		}
	}
	return subject, err
}
