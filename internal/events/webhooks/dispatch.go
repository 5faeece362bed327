package webhooks

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"couchgate/internal/events"
	"couchgate/internal/events/state"
	"couchgate/internal/limit"
	"couchgate/internal/metrics"
)

const (
	// senders is how many requests one receiver gets at once.
	senders = 8
	// readPage is how many events are read from the log at once.
	readPage = 1000
	// maxInMemory is how many events are read before they are saved, whatever their age.
	maxInMemory = 10_000
	saveEvery   = time.Second

	firstRetry, lastRetry = 250 * time.Millisecond, 10 * time.Minute
)

// Dispatcher delivers one webhook's events, on whichever instance holds its lease.
type Dispatcher struct {
	Hook    *Hook
	Log     *events.Log
	Worker  state.Worker
	Metrics *metrics.Webhook
}

// Run delivers until ctx ends.
func (d Dispatcher) Run(ctx context.Context) { d.Worker.Run(ctx, d.Hook.key(), d.runTerm) }

// Begin gives a new webhook its position, at the end of the log. It leaves one that has a position alone.
func (d Dispatcher) Begin(ctx context.Context) (err error) {
	var stored position
	if err := d.Worker.DB.Get(ctx, d.Hook.positionID(), &stored); err != nil || stored.Rev != "" {
		return err
	}
	stored.Name = d.Hook.Name
	// What a new log holds so far is marked as existing, and is never sent.
	if stored.After, err = d.Log.End(ctx); err != nil {
		return err
	}
	if err := d.Log.WaitReady(ctx); err != nil {
		return err
	}
	if err := d.Worker.DB.Swap(ctx, &stored); !errors.Is(err, state.ErrConflict) {
		return err
	}
	return nil
}

// leaseTerm is the state of one term of the lease.
type leaseTerm struct {
	Dispatcher

	mu     sync.Mutex
	queues *queues
	// ready has the queues whose turn it is, in order. One that is being served or waits for a retry is not in it.
	ready []*queue
	// wake has a value when ready may not be empty.
	wake chan struct{}
	// read is how far the log has been read.
	read events.Position
	// broken is the error of a failed save.
	broken   error
	warnedAt time.Time
	trouble  trouble

	// storedTrouble belongs to updateTrouble, and needs no lock.
	storedTrouble trouble
}

func (d Dispatcher) runTerm(ctx context.Context) error {
	if err := d.Begin(ctx); err != nil {
		return err
	}
	all, err := loadQueues(ctx, d.Hook, d.Worker.DB)
	if err != nil {
		return err
	}
	term := &leaseTerm{Dispatcher: d, queues: all, wake: make(chan struct{}, 1), read: all.position.After}
	if err := d.Worker.DB.Get(ctx, d.Hook.troubleID(), &term.trouble); err != nil {
		return err
	}
	term.storedTrouble = term.trouble
	for _, q := range all.byPrefix {
		term.schedule(q)
	}
	defer d.Metrics.SetBacklog(0, 0)
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return term.readLog(running) })
	group.Go(func() error { return term.saveRegularly(running) })
	group.Go(func() error { return d.Hook.expireFailed(running, d.Worker.DB) })
	for range senders {
		group.Go(func() error { return term.send(running) })
	}
	if err = group.Wait(); ctx.Err() != nil {
		// At a shutdown, or when the lease is lost, this saves the next holder from repeating what has been delivered.
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), saveEvery)
		defer cancel()
		return errors.Join(err, term.save(closing, term.read), term.updateTrouble(closing))
	}
	return err
}

// schedule gives a queue a turn. The caller holds mu.
func (d *leaseTerm) schedule(q *queue) {
	d.ready = append(d.ready, q)
	d.signal()
}

func (d *leaseTerm) signal() { limit.Wake(d.wake) }

func (d *leaseTerm) readLog(ctx context.Context) error {
	for at := d.read; ; {
		page, err := d.Log.Read(ctx, at, d.Hook.query())
		if errors.Is(err, events.ErrGone) {
			d.Worker.Log.Error("a webhook's position is no longer in the event log, so it has missed events; going on from the oldest that is kept", "webhook", d.Hook.Name)
			page.End, err = d.Log.Oldest(ctx)
		}
		if err == nil && page.End == at {
			err = d.Log.Wait(ctx, at)
		}
		if err != nil {
			return err
		}
		at = page.End

		d.mu.Lock()
		for _, entry := range page.Entries {
			if q := d.queues.add(entry); q != nil {
				d.schedule(q)
			}
		}
		d.read = at
		full := d.queues.inMemory >= maxInMemory
		d.mu.Unlock()
		if full {
			if err := d.save(ctx, at); err != nil {
				return err
			}
		}
	}
}

// saveRegularly stores, every saveEvery, the position that had been read one period earlier. A receiver that keeps up
// already has those events, so no chunk is written. The cost is up to two periods of repeats after a crash.
func (d *leaseTerm) saveRegularly(ctx context.Context) error {
	for {
		d.mu.Lock()
		read := d.read
		count, oldest := d.queues.backlog()
		d.mu.Unlock()
		d.Metrics.SetBacklog(count, ageOf(oldest))
		if err := limit.SleepContext(ctx, saveEvery); err != nil {
			return err
		}
		if err := d.updateTrouble(ctx); err != nil {
			return err
		}
		if err := d.save(ctx, read); err != nil {
			return err
		}
	}
}

func ageOf(t time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return time.Since(t)
}

func (d *leaseTerm) save(ctx context.Context, upTo events.Position) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	// After a failed save, memory and the store disagree. A later position would then lose events.
	if d.broken == nil {
		d.broken = d.queues.save(ctx, upTo)
	}
	return d.broken
}

// next waits for a queue whose turn it is, and returns it with its first event.
func (d *leaseTerm) next(ctx context.Context) (*queue, events.Entry, error) {
	for {
		d.mu.Lock()
		if len(d.ready) > 0 && d.broken == nil {
			defer d.mu.Unlock()
			q := d.ready[0]
			if d.ready = d.ready[1:]; len(d.ready) > 0 {
				d.signal()
			}
			entry, err := d.queues.first(ctx, q)
			return q, entry, err
		}
		d.mu.Unlock()
		select {
		case <-d.wake:
		case <-ctx.Done():
			return nil, events.Entry{}, ctx.Err()
		}
	}
}

func (d *leaseTerm) send(ctx context.Context) error {
	for {
		q, entry, err := d.next(ctx)
		if err != nil {
			return err
		}
		if d.deferIfPaused(q, entry) {
			continue
		}
		sent, failure := d.Hook.deliver(ctx, d.Log, entry)
		if failure != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		if sent && failure == nil {
			d.Metrics.Count("delivered")
		}
		d.settle(q, entry, failure)
	}
}

// deferIfPaused reports whether the receiver has asked not to be sent anything. It then deals with the queue's turn.
func (d *leaseTerm) deferIfPaused(q *queue, entry events.Entry) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	hold := d.trouble.pauseDuration(d.Hook)
	if hold > 0 {
		d.retryLater(q, entry, errors.New(d.trouble.Cause), hold)
	}
	return hold > 0
}

// settle gives a queue its next turn: at once after a delivery, and after a growing pause if the attempt failed.
func (d *leaseTerm) settle(q *queue, entry events.Entry, failure error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if failure == nil {
		if q.failures = 0; d.queues.pop(q, nil) {
			d.schedule(q)
		}
		return
	}
	answer := refusalIn(failure)
	if answer.gone() && !d.trouble.gone(d.Hook) {
		d.Worker.Log.Error("a webhook's receiver answered 410, so nothing is sent to it until couchgate webhooks retry", "webhook", d.Hook.Name)
	}
	d.trouble.note(d.Hook, failure)
	const doublingsToLast = 12
	pause := min(firstRetry<<min(q.failures, doublingsToLast), lastRetry)
	q.failures++
	// The jitter keeps the queues that failed together from coming back together.
	if !d.retryLater(q, entry, failure, max(pause-rand.N(pause/4), answer.wait)) {
		return
	}
	d.Metrics.Count("retried")
	if time.Since(d.warnedAt) > time.Minute {
		d.warnedAt = time.Now()
		d.Worker.Log.Warn("could not deliver an event; trying again", "webhook", d.Hook.Name, "event", entry.Event.ID, "error", failure)
	}
}

// retryLater pauses a queue, or gives its first event up and reports false if that is too old. The caller holds mu.
func (d *leaseTerm) retryLater(q *queue, entry events.Entry, failure error, pause time.Duration) bool {
	left := time.Until(entry.At.Add(d.Hook.RetryFor))
	if left > 0 {
		q.pause = time.AfterFunc(min(pause, left), func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.schedule(q)
		})
		return true
	}
	d.Metrics.Count("given_up")
	d.Worker.Log.Warn("gave up delivering an event; couchgate webhooks replay sends it again", "webhook", d.Hook.Name, "event", entry.Event.ID, "error", failure)
	if d.queues.pop(q, failure) {
		d.schedule(q)
	}
	return false
}
