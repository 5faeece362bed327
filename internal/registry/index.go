package registry

import (
	"context"
	"net/http"
	"sync"
	"time"

	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
)

const (
	// indexRefreshInterval is how often the index catches up unasked, so that a query finds little left to read.
	indexRefreshInterval = 2 * time.Second
	// indexWaitTimeout is how long a query waits for an index that is being built.
	indexWaitTimeout = 10 * time.Second
)

var errIndexBehind = apierr.New(http.StatusServiceUnavailable, "service_unavailable",
	"the list of users and tenants is still being read from the store; try again shortly").WithHeader("Retry-After", "5")

// Index holds in memory what searching and paging need of every user and tenant.
// Each query first catches up with the change feed, so it sees all earlier writes, through any instance.
type Index struct {
	registry  *Registry
	refreshes limit.SharedReads[any]
	// running ends with Run, and so ends a refresh.
	running context.Context
	stop    context.CancelFunc
	// since is the index's place in the change feed. It is empty until the index is built.
	since string

	mu      sync.RWMutex
	users   ordered[userEntry]
	tenants ordered[tenantEntry]
}

// NewIndex returns an index, which answers while Run runs.
func (r *Registry) NewIndex() *Index {
	running, stop := context.WithCancel(context.Background())
	return &Index{registry: r, running: running, stop: stop}
}

// Run builds the index and keeps it up to date, until ctx ends.
func (x *Index) Run(ctx context.Context) {
	defer x.stop()
	for failing := false; ctx.Err() == nil; {
		_, _, err := x.refreshes.Join(ctx, "", x.sharedRefresh)
		if err != nil && !failing && ctx.Err() == nil {
			x.registry.log.Warn("could not update the index of users and tenants; trying again", "error", err)
		}
		failing = err != nil
		_ = limit.SleepContext(ctx, indexRefreshInterval) // The loop ends with ctx.
	}
}

func (x *Index) catchUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, indexWaitTimeout)
	defer cancel()
	_, err := x.refreshes.Fresh(ctx, "", x.sharedRefresh)
	if err != nil && ctx.Err() != nil {
		return errIndexBehind
	}
	return err
}

func (x *Index) sharedRefresh(context.Context) (any, error) { return nil, x.refresh(x.running) }

func (x *Index) refresh(ctx context.Context) error {
	if x.since == "" {
		if err := x.build(ctx); err != nil {
			return err
		}
	}
	r := x.registry
	for {
		ids, next, more, err := r.db.ChangedSince(ctx, x.since)
		if err != nil {
			return err
		}
		var read indexBatch
		if err := r.users.EachOf(ctx, ids, read.addUser); err != nil {
			return err
		}
		if err := r.tenants.EachOf(ctx, ids, read.addTenant); err != nil {
			return err
		}
		if x.apply(read, next); !more {
			return nil
		}
	}
}

// build notes the feed's end first, so that what changes during the reading is read again.
func (x *Index) build(ctx context.Context) error {
	r, began := x.registry, time.Now()
	_, since, _, err := r.db.ChangedSince(ctx, "now")
	if err != nil {
		return err
	}
	var read indexBatch
	if err := r.users.Each(ctx, "", read.addUser); err != nil {
		return err
	}
	if err := r.tenants.Each(ctx, "", read.addTenant); err != nil {
		return err
	}
	x.apply(read, since)
	r.log.Info("index_built", "users", len(read.users), "tenants", len(read.tenants), "elapsed_ms", time.Since(began).Milliseconds())
	return nil
}

type indexBatch struct {
	users   []*row[userEntry]
	tenants []*row[tenantEntry]
}

func (b *indexBatch) addUser(u *User) error {
	if u.AliasOf == "" {
		b.users = append(b.users, &row[userEntry]{string(u.ID), u.CreatedAt.UnixMilli(), userEntryOf(u)})
	}
	return nil
}

func (b *indexBatch) addTenant(t *Tenant) error {
	b.tenants = append(b.tenants, &row[tenantEntry]{string(t.ID), t.CreatedAt.UnixMilli(), tenantEntryOf(t)})
	return nil
}

func (x *Index) apply(read indexBatch, since string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.users.put(read.users)
	x.tenants.put(read.tenants)
	x.since = since
}
