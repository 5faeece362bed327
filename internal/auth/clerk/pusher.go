// Package clerk copies each user's active tenant into their metadata at Clerk,
// from where a claim template puts it into their next token.
package clerk

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/limit"
)

const (
	// pushTimeout is how long Push holds up a reply.
	pushTimeout = 2 * time.Second
	// With waits that double up to maxWait, maxAttempts span about an hour.
	firstWait   = time.Second
	maxWait     = 5 * time.Minute
	maxAttempts = 20
	maxPending  = 10_000
	maxRequests = 16
)

// Options configures a Pusher.
type Options struct {
	// APIURL is the address of Clerk's Backend API, with or without /v1.
	APIURL    string
	SecretKey string
	// Logger defaults to none.
	Logger *slog.Logger
	// Current returns the user's id at Clerk, empty if they have none, and their
	// active tenant. It must read the store, not a cache: another instance may just have changed it.
	Current func(ctx context.Context, user ident.UserID) (providerSub string, tenant ident.TenantID, err error)
}

// Pusher sends updates to Clerk, one at a time for each user. What is pending is held in memory only.
type Pusher struct {
	options Options
	client  *http.Client
	slots   chan struct{}
	// ctx ends, and group is waited for, when Run returns.
	ctx    context.Context
	cancel context.CancelFunc
	group  sync.WaitGroup

	mu   sync.Mutex
	jobs map[ident.UserID]*job
}

// job is a user whose metadata may be out of date. It holds no value: each attempt reads the current one.
type job struct {
	// asked is set while a Push awaits an attempt that has not begun, and closed when that ends.
	asked chan struct{}
	wake  chan struct{}
	// notBefore is when Clerk's Retry-After runs out.
	notBefore time.Time
}

// New returns a Pusher. Run must be called to end its work.
func New(options Options) *Pusher {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	p := &Pusher{
		options: options,
		// Following a redirect would turn the PATCH into a GET, whose 200 would pass for success.
		client: &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
		slots:  make(chan struct{}, maxRequests),
		jobs:   map[ident.UserID]*job{},
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// Run waits for ctx to end, then drops what is still pending.
func (p *Pusher) Run(ctx context.Context) {
	<-ctx.Done()
	p.mu.Lock()
	p.cancel()
	p.mu.Unlock()
	p.group.Wait()
	p.client.CloseIdleConnections()
}

// Push brings the user's metadata up to date. It returns after one attempt, or
// sooner if Clerk is slow or has asked for a pause; the work then goes on in the background.
func (p *Pusher) Push(ctx context.Context, user ident.UserID) {
	if tried := p.requestAttempt(user); tried != nil {
		select {
		case <-tried:
		case <-time.After(pushTimeout):
		case <-ctx.Done():
		}
	}
}

// requestAttempt returns a channel that closes after the next attempt, or nil if that is not worth waiting for.
func (p *Pusher) requestAttempt(user ident.UserID) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	j := p.jobs[user]
	if j == nil {
		if err := p.ctx.Err(); err != nil || len(p.jobs) >= maxPending {
			p.logGivingUp(user, cmp.Or(err, errors.New("too many updates are pending")))
			return nil
		}
		j = &job{wake: make(chan struct{}, 1)}
		p.jobs[user] = j
		p.group.Go(func() { p.work(user, j) })
	}
	if j.asked == nil {
		j.asked = make(chan struct{})
		j.wake <- struct{}{}
	}
	if time.Now().Before(j.notBefore) {
		return nil
	}
	return j.asked
}

func (p *Pusher) work(user ident.UserID, j *job) {
	pauses := limit.NewBackoff(firstWait, maxWait)
	pauses.RandomizationFactor = 0.25
	for attempts := 1; ; attempts++ {
		asked := p.startAttempt(j)
		err := p.update(p.ctx, user)
		refused, _ := errors.AsType[*refusal](err)
		if asked != nil {
			attempts = 1
			pauses.Reset()
		}
		retry := err != nil && p.ctx.Err() == nil && attempts < maxAttempts && !refused.isFinal()
		switch {
		case retry && attempts == 1:
			p.options.Logger.Warn("cannot update the active tenant at Clerk; trying again", "user", user, "error", err)
		case !retry && err != nil:
			p.logGivingUp(user, err)
		}
		more := p.finishAttempt(user, j, retry, refused.pause())
		if asked != nil {
			close(asked)
		}
		if !more {
			return
		}
		p.sleepOrWake(refused.pause(), nil)
		if retry && refused.pause() == 0 {
			p.sleepOrWake(pauses.NextBackOff(), j.wake)
		}
	}
}

// startAttempt returns the channel on which the Push calls so far wait, or nil. Later calls wait for the next attempt.
func (p *Pusher) startAttempt(j *job) chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	asked := j.asked
	j.asked = nil
	select {
	case <-j.wake:
	default:
	}
	return asked
}

// finishAttempt reports whether the job needs another attempt, and forgets it if not.
func (p *Pusher) finishAttempt(user ident.UserID, j *job, retry bool, pause time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	j.notBefore = time.Now().Add(pause)
	if !retry && j.asked == nil {
		delete(p.jobs, user)
		return false
	}
	return true
}

func (p *Pusher) sleepOrWake(d time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(d):
	case <-wake:
	case <-p.ctx.Done():
	}
}

func (p *Pusher) logGivingUp(user ident.UserID, err error) {
	p.options.Logger.Error("the active tenant was not updated at Clerk, and stays as it is there until the user's next switch", "user", user, "error", err)
}
