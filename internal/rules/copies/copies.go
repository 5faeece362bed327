// Package copies keeps, for each user of an app that has a read rule, a database
// that shows just what they may read of the tenant's database, the source.
//
// A copy is updated only while it is used: by CatchUp before a read, by KeepUpToDate while a feed waits, and by Settle after a push.
// It then gets each changed document of the source that its user may read. One that they may no longer read
// is withdrawn with a made-up deletion, and restored with a made-up stand-in. Start at plan, which decides that
// for one document. leaves.Signer makes such revisions.
//
// Nothing here locks between instances. A copy's position holds a sequence of the source, a sequence of the copy, and
// a fingerprint of the user's rights. It promises only this: under those rights, a document that has changed in neither
// database since then is correct in the copy. That stays true whatever is written later, so a late or mistaken write is
// found in the copy's own changes and put right, and any instance may store or use any position.
// When the fingerprint changes, every document is judged again.
package copies

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"

	"couchgate/acl/rules"
	"couchgate/internal/cache"
	"couchgate/internal/feed"
	"couchgate/internal/limit"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	// Each step of bringing a copy up to date holds two pages of documents in memory. One tenant gets
	// only some of the slots, so that a change of rule in a large team cannot stall the others.
	maxSteps          = 16
	maxStepsPerTenant = 4
	// pagesPerStep is how far one copy gets before it lets another have the slot.
	pagesPerStep = 10
	// maxWaiting bounds the requests that queue for one copy, and the copies that queue in one tenant.
	maxWaiting = 20_000
	// maxRemembered bounds the documents that all copies' states list in memory, at about 40 bytes each.
	maxRemembered = 2_000_000
)

// Options are a Service's collaborators.
type Options struct {
	Store  *couch.Store
	Hub    *feed.Hub
	Signer leaves.Signer
	Logger *slog.Logger
	// AwaitRevocations returns once a CurrentAccess reflects every loss of access that any instance has acknowledged.
	AwaitRevocations func(context.Context) error
}

// Service keeps the copies of one instance up to date.
type Service struct {
	opts   Options
	states *cache.Cache[string, *state]
	// locks lets one caller at a time use a copy's state.
	locks       *limit.KeyedSemaphore[string]
	tenantSteps *limit.KeyedSemaphore[string]
	steps       *semaphore.Weighted
	pages       *sharedPages
}

// New returns a service. It starts no work of its own.
func New(opts Options) *Service {
	return &Service{
		opts:        opts,
		states:      cache.NewWeighted(maxRemembered, func(_ string, s *state) int { return s.weight() }),
		locks:       limit.NewKeyedSemaphore[string](1, maxWaiting),
		tenantSteps: limit.NewKeyedSemaphore[string](maxStepsPerTenant, maxWaiting),
		steps:       semaphore.NewWeighted(maxSteps),
		pages:       newSharedPages(),
	}
}

// CurrentAccess tells what a copy's user may read now. The fingerprint changes whenever the judge's verdicts may.
type CurrentAccess func(context.Context) (judge *rules.Judge, fingerprint string, err error)

// Copy is one user's copy of one database. It is cheap to make, and asks the store nothing until it is used.
type Copy struct {
	service      *Service
	description  couch.UserDatabase
	db, sourceDB transfer.Database
	access       CurrentAccess
}

// Of returns a user's copy.
func (s *Service) Of(description couch.UserDatabase, access CurrentAccess) *Copy {
	store := s.opts.Store
	description.Kind = couch.Copy
	// Only an admin may write the design documents, which a copy needs for its views.
	admin := store.Transport(couch.AsAdmin)
	return &Copy{
		service: s, description: description, access: access,
		db:       transfer.Database{Transport: admin, Name: store.UserDatabaseName(description)},
		sourceDB: transfer.Database{Transport: admin, Name: store.DatabaseName(description.Tenant, description.App)},
	}
}

// Name is the copy's name in the store.
func (c *Copy) Name() string { return c.db.Name }

// Reopen makes sure that the copy exists, whatever this instance remembers of it. It does not bring it up to date.
func (c *Copy) Reopen(ctx context.Context) error {
	c.forget()
	return c.update(ctx, func(*pass) error { return nil })
}

func (c *Copy) forget() { c.service.states.Drop(c.db.Name) }

// CatchUp returns once the copy reflects every write that was acknowledged before the call.
func (c *Copy) CatchUp(ctx context.Context) error {
	asked := time.Now()
	return c.update(ctx, func(p *pass) error { return p.followBoth(asked, asked) })
}

// Compact starts the copy's compaction. It catches up first, or an absent user's copy would keep replaced content as its newest.
func (c *Copy) Compact(ctx context.Context) error {
	if err := c.CatchUp(ctx); err != nil {
		return err
	}
	return transfer.PublicError(c.db.Call(ctx, http.MethodPost, "/_compact", nil, nil))
}

// Settle brings some documents up to date, given revisions of them that the user's device holds.
// The device is made to drop each one that the user may not read, or that the source does not have.
func (c *Copy) Settle(ctx context.Context, onDevice map[string][]leaves.History) error {
	return c.update(ctx, func(p *pass) error { return p.step(func() error { return p.settle(onDevice) }) })
}

// errAccessChanged starts a pass again, with the user's new rights.
var errAccessChanged = errors.New("what the user may read has changed")

// update runs work with the copy's state to itself.
func (c *Copy) update(ctx context.Context, work func(*pass) error) error {
	if _, err := c.service.locks.Acquire(ctx, c.db.Name); err != nil {
		return transfer.PublicError(err)
	}
	defer c.service.locks.Release(c.db.Name)
	const attempts = 4
	for attempt := 1; ; attempt++ {
		p, err := c.beginPass(ctx)
		if err == nil {
			err = work(p)
			// Setting it again lets the cache weigh it anew. What was done before a failure still holds.
			p.remember()
		}
		// 404 means that a database or a revision was erased or replaced meanwhile. 412 means the same of an attachment that was sent as a stub.
		status := transfer.Status(err)
		overtaken := status == http.StatusNotFound || status == http.StatusPreconditionFailed
		if overtaken {
			c.forget()
		}
		if attempt == attempts || !overtaken && !errors.Is(err, errAccessChanged) {
			return transfer.PublicError(err)
		}
	}
}
