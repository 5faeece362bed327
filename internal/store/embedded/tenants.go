package embedded

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"couchgate/internal/cache"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/storage"
)

// This file keeps one tenant from using up what all share: readers, processors, the writer and memory.

const (
	// timeSlice is how long a request reads or computes before it lets the tenant's other requests in.
	timeSlice = 10 * time.Millisecond
	// maxComputeTime is how long a selector or a function may take on one document. It is CouchDB's limit for functions.
	maxComputeTime = 5 * time.Second
	// A tenant whose work on one document took slowComputeTime counts as slow for slowPeriod.
	slowComputeTime, slowPeriod = 500 * time.Millisecond, time.Minute

	// The first freeBodySize bytes of a JSON body are not counted, so small requests never wait for memory.
	freeBodySize = 64 << 10
	// tenantBodyBudget is for a tenant's bodies together. One body alone may be as large as maxBodySize.
	tenantBodyBudget = 256 << 20
	// totalBodyBudget leaves the other tenants room beside the largest body.
	totalBodyBudget = maxBodySize + tenantBodyBudget
)

var (
	errComputeTimeout = apierr.New(http.StatusBadRequest, "timeout", "The selector or function took more than %s on one document", maxComputeTime)
	errBodyBudget     = apierr.New(http.StatusServiceUnavailable, "service_unavailable", "Too many large requests are in progress; try again shortly").WithHeader("Retry-After", "1")
)

// tenantOf returns the start of a database's name that it shares with its tenant's other databases.
// couchgate names them prefix$tenant$database, where the tenant's part may itself begin with a "$".
// Those that it keeps for a tenant's rules begin prefix$$$digest$, and so have a share of their own.
func tenantOf(database string) string {
	_, rest, _ := strings.Cut(database, "$")
	if _, own, found := strings.Cut(strings.TrimLeft(rest, "$"), "$"); found {
		return database[:len(database)-len(own)]
	}
	return database
}

// tenant limits the requests that are in progress for one tenant.
type tenant struct {
	name                string
	readers, processors *semaphore.Weighted
	// Each of these lets one in at a time.
	largeWrite, viewUpdate *semaphore.Weighted
	// The rest is guarded by the mutex of tenants.
	updates   []backgroundUpdate
	requests  int
	bodyBytes int64
}

// tenants holds those with a request in progress, and the limits on all of them together.
type tenants struct {
	// processors bounds the memory of computations. Slow tenants also share slowProcessors,
	// so that many of them together still leave processors for the rest.
	processors, slowProcessors *semaphore.Weighted
	slowUntil                  *cache.Cache[string, time.Time]

	mu        sync.Mutex
	active    map[string]*tenant
	bodyBytes int64
}

func halfOfProcessors() int64 { return int64(max(runtime.GOMAXPROCS(0)/2, 1)) }

func newTenants() *tenants {
	return &tenants{
		processors: semaphore.NewWeighted(4 + 2*halfOfProcessors()), slowProcessors: semaphore.NewWeighted(halfOfProcessors()),
		slowUntil: cache.New[string, time.Time](10_000), active: map[string]*tenant{},
	}
}

// enter counts a request to a database. The caller must call leave.
func (all *tenants) enter(database string) *tenant {
	name := tenantOf(database)
	all.mu.Lock()
	defer all.mu.Unlock()
	t := all.active[name]
	if t == nil {
		t = &tenant{
			name: name, readers: semaphore.NewWeighted(int64(storage.Readers() / 2)),
			processors: semaphore.NewWeighted(halfOfProcessors()),
			largeWrite: semaphore.NewWeighted(1), viewUpdate: semaphore.NewWeighted(1),
		}
		all.active[name] = t
	}
	t.requests++
	return t
}

// leave ends a request, and gives back the memory that was reserved for its body.
func (all *tenants) leave(t *tenant, bodyBytes int64) {
	all.mu.Lock()
	defer all.mu.Unlock()
	t.bodyBytes -= bodyBytes
	all.bodyBytes -= bodyBytes
	if t.requests--; t.requests == 0 {
		delete(all.active, t.name)
	}
}

// reserveBody counts the part of a JSON body that has arrived so far against the budgets.
// It refuses and does not wait, because bodies that are half read would wait for each other for ever.
func (c *call) reserveBody(size int64) error {
	more := size - freeBodySize - c.bodyBytes
	if size > maxBodySize {
		return errBodyTooLarge
	} else if more <= 0 {
		return nil
	}
	all, t := c.tenants, c.tenant
	all.mu.Lock()
	defer all.mu.Unlock()
	isAlone := t.bodyBytes == c.bodyBytes
	if all.bodyBytes+more > totalBodyBudget || (t.bodyBytes+more > tenantBodyBudget && !isAlone) {
		// Giving back at once lets the body that this one competed with go on.
		t.bodyBytes, all.bodyBytes, c.bodyBytes = t.bodyBytes-c.bodyBytes, all.bodyBytes-c.bodyBytes, 0
		return errBodyBudget
	}
	c.bodyBytes, t.bodyBytes, all.bodyBytes = c.bodyBytes+more, t.bodyBytes+more, all.bodyBytes+more
	return nil
}

// compute runs work whose cost a user controls, such as a selector or a function. Never call it in a snapshot, and
// never wait for the client in it. work must stop soon after its context ends, which it does after maxComputeTime.
func (c *call) compute(work func(context.Context) error) error {
	needed := []*semaphore.Weighted{c.tenant.processors, c.tenants.slowProcessors, c.tenants.processors}
	for _, processors := range needed {
		if processors == c.tenants.slowProcessors && !c.isSlowTenant() {
			continue
		}
		if err := processors.Acquire(c.ctx, 1); err != nil {
			return err
		}
		defer processors.Release(1)
	}
	ctx, cancel := context.WithTimeout(c.ctx, maxComputeTime)
	defer cancel()
	began := time.Now()
	err := work(ctx)
	if time.Since(began) > slowComputeTime {
		c.tenants.slowUntil.Set(c.tenant.name, time.Now().Add(slowPeriod))
	}
	if errors.Is(err, context.DeadlineExceeded) && c.ctx.Err() == nil {
		return errComputeTimeout
	}
	return err
}

// computed is compute for work that has a result.
func computed[T any](c *call, work func(context.Context) (T, error)) (result T, err error) {
	err = c.compute(func(ctx context.Context) (err error) {
		result, err = work(ctx)
		return err
	})
	return result, err
}

func (c *call) isSlowTenant() bool {
	until, found := c.tenants.slowUntil.Get(c.tenant.name)
	return found && time.Now().Before(until)
}

// computeEach calls work for 0 to n-1, as compute does, a time slice at a time. work may return errStop to end early.
func (c *call) computeEach(n int, work func(ctx context.Context, i int) error) (err error) {
	for i := 0; i < n && err == nil; {
		err = c.compute(func(ctx context.Context) error {
			for began := time.Now(); i < n && time.Since(began) < timeSlice; i++ {
				if err := work(ctx, i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if errors.Is(err, errStop) {
		return nil
	}
	return err
}

var errStop = errors.New("stop")
