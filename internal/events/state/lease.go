package state

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"couchgate/internal/limit"
)

const (
	// LeaseTime is how long after its last renewal a lease can be taken over. The holder stops work
	// sooner than that if it cannot renew. Clocks that differ can only make two instances repeat some work.
	LeaseTime  = 12 * time.Second
	renewEvery = 2 * time.Second
	retryEvery = time.Second

	// AbandonedAfter is how long the state of a job is kept once no instance does the job.
	AbandonedAfter = 30 * 24 * time.Hour
	// CleanEvery is how often an instance looks for such state.
	CleanEvery = time.Hour

	leasePrefix = "lease:"
)

var errExpired = errors.New("the lease could not be renewed in time")

// Lease says which instance does one job.
type Lease struct {
	Meta
	// Holder is empty once the lease is given up.
	Holder string `json:"holder"`
	// Process is random. It tells the holder from an earlier process of the same name.
	Process   string    `json:"process,omitempty"`
	RenewedAt time.Time `json:"renewedAt"`
}

// Held reports whether an instance is doing the job.
func (l *Lease) Held() bool { return l.Holder != "" && time.Since(l.RenewedAt) < LeaseTime }

// Abandoned reports whether the job was once done, but not for AbandonedAfter.
func (l *Lease) Abandoned() bool { return l.Rev != "" && time.Since(l.RenewedAt) > AbandonedAfter }

// Job is what the lease is on.
func (l *Lease) Job() string { return strings.TrimPrefix(l.ID, leasePrefix) }

// EachLease visits the leases on the jobs that begin with prefix.
func (d *DB) EachLease(ctx context.Context, prefix string, visit func(*Lease) error) error {
	return Each(ctx, d, leasePrefix+prefix, visit)
}

// Lease returns the lease on a job.
func (d *DB) Lease(ctx context.Context, job string) (*Lease, error) {
	lease := new(Lease)
	return lease, d.Get(ctx, leasePrefix+job, lease)
}

// Worker is one instance, as it competes for leases.
type Worker struct {
	DB  *DB
	Log *slog.Logger
	// Name must differ between running instances. One that restarts under the same name need not wait for its leases to expire.
	Name string
}

// Run calls work whenever this instance holds the lease on a job, until ctx ends. work's context ends
// when the lease is lost. If work fails it is called again, so it must resume from what is stored.
func (w Worker) Run(ctx context.Context, job string, work func(context.Context) error) {
	process := rand.Text()
	for first, failing := true, false; ctx.Err() == nil; first = false {
		began := time.Now()
		lease, wait, err := w.acquire(ctx, job, process, first)
		if lease != nil {
			err = w.hold(ctx, lease, wait, work)
		}
		if err != nil && ctx.Err() == nil && (!failing || time.Since(began) > LeaseTime) {
			w.Log.Warn("background work failed; trying again", "job", job, "error", err)
		}
		failing = err != nil
		_ = limit.SleepContext(ctx, retryEvery) // The loop ends with ctx.
	}
}

// acquire returns the lease, or nil if another instance has it. Work must not begin before wait has passed.
func (w Worker) acquire(ctx context.Context, job, process string, justStarted bool) (lease *Lease, wait time.Duration, err error) {
	if lease, err = w.DB.Lease(ctx, job); err != nil {
		return nil, 0, err
	}
	if lease.Held() {
		// Our own lease is one whose write failed, or on the first try one that the previous process left.
		if lease.Process != process && (lease.Holder != w.Name || !justStarted) {
			return nil, 0, nil
		}
		// That process may still be shutting down. It stops work at its next renewal.
		wait = renewEvery + retryEvery
	}
	if lease.Rev == "" {
		if err := w.DB.Ensure(ctx); err != nil {
			return nil, 0, err
		}
	}
	lease.Holder, lease.Process, lease.RenewedAt = w.Name, process, time.Now()
	if err := w.DB.Swap(ctx, lease); errors.Is(err, ErrConflict) {
		return nil, 0, nil
	} else if err != nil {
		return nil, 0, err
	}
	return lease, wait, nil
}

func (w Worker) hold(ctx context.Context, lease *Lease, wait time.Duration, work func(context.Context) error) error {
	held, stop := context.WithCancelCause(ctx)
	// Work stops by the clock, however long the store takes to answer a renewal.
	timeLeft := func() time.Duration { return time.Until(lease.RenewedAt.Add(LeaseTime - retryEvery)) }
	if wait >= timeLeft() {
		stop(errExpired)
	}
	expiry := time.AfterFunc(timeLeft(), func() { stop(errExpired) })
	defer expiry.Stop()
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for limit.SleepContext(held, renewEvery) == nil {
			renewal, cancel := context.WithTimeout(ctx, timeLeft())
			lease.RenewedAt = time.Now()
			if err := w.DB.Swap(renewal, lease); err != nil {
				stop(err)
			}
			cancel()
			expiry.Reset(timeLeft())
		}
	})
	if limit.SleepContext(held, wait) == nil && held.Err() == nil {
		stop(work(held))
	}
	renewing.Wait()

	// Giving the lease up lets another instance take over at once. If that fails, it expires.
	lease.Holder = ""
	release, cancel := context.WithTimeout(context.WithoutCancel(ctx), retryEvery)
	defer cancel()
	_ = w.DB.Swap(release, lease)
	return context.Cause(held)
}
