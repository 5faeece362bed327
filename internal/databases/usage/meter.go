package usage

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"couchgate/internal/cache"
	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
)

const (
	// staleAfter is the age at which a write has the tenant measured again, in the background.
	staleAfter = 5 * time.Second
	// refusalGoodFor is how long one measurement can be the ground for refusals, if nothing has been written since.
	refusalGoodFor = time.Second
	measureTimeout = 30 * time.Second
	// tenantsAtOnce bounds the measurements of one instance, and maxMeters its memory. A meter that is dropped is measured anew.
	tenantsAtOnce = 8
	maxMeters     = 100_000
)

// Meters holds an estimate for each owner that has a quota and has been written to. It is safe for concurrent use.
type Meters struct {
	// lifetime ends the measurements, which belong to no one request.
	lifetime context.Context
	store    *couch.Store
	log      *slog.Logger
	byOwner  *cache.Cache[Owner, *meter]
	running  *semaphore.Weighted
}

// NewMeters does not call the store. Its background work ends with ctx.
func NewMeters(ctx context.Context, store *couch.Store, log *slog.Logger) *Meters {
	return &Meters{ctx, store, log, cache.New[Owner, *meter](maxMeters), semaphore.NewWeighted(tenantsAtOnce)}
}

// meter estimates one owner's size: the last measurement, and the bytes that this instance has let through since.
type meter struct {
	*Meters
	owner Owner
	// compactor is used only by the one measurement that runs.
	compactor compactor

	mu sync.Mutex
	// measuredAt is when the last measurement began.
	measured   int64
	measuredAt time.Time
	// sending counts the bytes of writes that are under way, and added those of the ones that have ended since.
	sending, added int64
	wroteAt        time.Time
	current        *measurement
	// refused is set if a write has found no room since the last measurement began.
	// wanted is the size of the largest such write.
	refused bool
	wanted  int64
	// lowest is the least that has been measured since the owner was found full, or 0 if it is not.
	// deleted has the bytes of each kind of deletion since then.
	lowest  int64
	deleted [kinds]int64
}

// measurement is shared by all who wait for it. Its result is set before done is closed.
type measurement struct {
	began time.Time
	done  chan struct{}
	usage Usage
	err   error
}

func (all *Meters) of(owner Owner) *meter {
	if m, found := all.byOwner.Get(owner); found {
		return m
	}
	return all.byOwner.Update(owner, func(m *meter, found bool) (*meter, bool) {
		if !found {
			m = &meter{Meters: all, owner: owner}
		}
		return m, !found
	})
}

// Measure returns a tenant's usage as it is now. quota is 0 if it has none.
func (all *Meters) Measure(ctx context.Context, tenant ident.TenantID, quota int64) (Usage, error) {
	return all.of(Owner{Tenant: tenant}).measureSince(ctx, time.Now(), quota)
}

// measureSince returns the result of a measurement that began no earlier than a time.
func (m *meter) measureSince(ctx context.Context, earliest time.Time, quota int64) (Usage, error) {
	for {
		m.mu.Lock()
		if m.current == nil {
			m.start(quota)
		}
		awaited := m.current
		m.mu.Unlock()
		select {
		case <-awaited.done:
		case <-ctx.Done():
			return Usage{}, ctx.Err()
		}
		if !awaited.began.Before(earliest) {
			return awaited.usage, awaited.err
		}
	}
}

// start begins a measurement. The caller holds mu.
func (m *meter) start(quota int64) {
	run, included := &measurement{began: time.Now(), done: make(chan struct{})}, m.added
	refused, wanted := m.refused, m.wanted
	m.current, m.refused, m.wanted = run, false, 0
	go func() {
		defer close(run.done)
		run.usage, run.err = m.measureAndCompact(quota, refused, wanted)
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.current = nil; run.err != nil {
			return
		}
		m.measured, m.measuredAt, m.added = run.usage.Size, run.began, m.added-included
		if m.measured < quota {
			m.lowest, m.deleted = 0, [kinds]int64{}
		} else if m.lowest == 0 || m.measured < m.lowest {
			m.lowest = m.measured
		}
	}()
}

// measureAndCompact compacts the databases of an owner that lacks room, since both stores count what has been replaced
// or deleted until then. If that is not enough, the oldest part of its history goes.
func (m *meter) measureAndCompact(quota int64, refused bool, wanted int64) (Usage, error) {
	ctx, cancel := context.WithTimeout(m.lifetime, measureTimeout)
	defer cancel()
	if err := m.running.Acquire(ctx, 1); err != nil {
		return Usage{}, err
	}
	defer m.running.Release(1)
	found, infos, err := measure(ctx, m.store, m.owner)
	if err != nil || quota == 0 {
		return found, err
	}
	compacted, err := m.compactor.compact(ctx, m.store, infos, refused || found.Size >= quota)
	if err != nil {
		m.log.Warn("could not compact the databases that are under a quota", "tenant", m.owner.Tenant, "shared", m.owner.Shared, "error", err)
	}
	// How much a purge frees is only estimated, so it may take several.
	const mostTrims = 4
	for trims, changed := 0, compacted; ; trims++ {
		if changed {
			if found, infos, err = measure(ctx, m.store, m.owner); err != nil || trims == mostTrims {
				return found, err
			}
		}
		if changed, err = trimHistories(ctx, m.store, Quota{m.owner, quota}, found, infos, wanted); err != nil || !changed {
			return found, err
		}
	}
}
