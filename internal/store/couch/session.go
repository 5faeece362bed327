package couch

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"
	"golang.org/x/sync/singleflight"

	"couchgate/internal/limit"
)

const (
	// defaultSessionLife is CouchDB's, for a cookie that does not state its own.
	defaultSessionLife = 10 * time.Minute
	// CouchDB locks an account for lockoutLife after five wrong passwords within that time.
	lockoutLife = 5 * time.Minute
	// refusalPause follows a refused login. It doubles each time, up to maxRefusalPause,
	// so that several instances with an old password do not keep the account locked.
	refusalPause    = 90 * time.Second
	maxRefusalPause = 12 * time.Minute
	// lockoutPause follows a login to a locked account, which does not count as a wrong password.
	lockoutPause = 15 * time.Second
)

type account struct {
	name, password string
	// restore writes a service user again. It is nil for the server admin.
	restore func(context.Context) error
}

// loginResult is a cookie, or a refusal that stands until it expires.
type loginResult struct {
	cookie           []string
	refusal          error
	renewAt, expires time.Time
}

// loginError is a login that trying again at once will not mend.
type loginError struct {
	message string
	// lockedOut means that the password was not looked at, and that the refusal will pass.
	lockedOut bool
}

func (e *loginError) Error() string { return e.message }

// session keeps one account signed in.
type session struct {
	link    *link
	log     *slog.Logger
	account atomic.Pointer[account]
	latest  atomic.Pointer[loginResult]
	logins  singleflight.Group
	// refusalPauses grows with the logins refused in a row. Only the one login in flight uses it.
	refusalPauses backoff.BackOff
}

func newSession(l *link, log *slog.Logger) *session {
	return &session{link: l, log: log, refusalPauses: limit.NewBackoff(refusalPause, maxRefusalPause)}
}

// current returns a login whose cookie has not expired.
func (s *session) current(ctx context.Context) (*loginResult, error) {
	t, now := s.latest.Load(), time.Now()
	switch {
	case t == nil || now.After(t.expires):
		return s.replace(ctx, t)
	case t.refusal != nil:
		return nil, t.refusal
	case now.After(t.renewAt):
		// Nobody waits for a renewal. The copy puts off the next one, should this one fail.
		postponed := *t
		postponed.renewAt = now.Add(t.expires.Sub(now) / 2)
		if s.latest.CompareAndSwap(t, &postponed) {
			s.startLogin(ctx, &postponed, true)
		}
	}
	return t, nil
}

// replace waits for a newer login than old.
func (s *session) replace(ctx context.Context, old *loginResult) (*loginResult, error) {
	select {
	case <-ctx.Done():
		return nil, unavailable(ctx.Err())
	case result := <-s.startLogin(ctx, old, false):
		if result.Err != nil {
			return nil, result.Err
		}
		t, _ := result.Val.(*loginResult)
		return t, t.refusal
	}
}

// startLogin begins or joins the one login in flight. The link's timeout ends it, not its first caller's hang-up.
// early says that old has not expired yet.
func (s *session) startLogin(ctx context.Context, old *loginResult, early bool) <-chan singleflight.Result {
	return s.logins.DoChan("", func() (any, error) {
		if t := s.latest.Load(); t != nil && (old == nil || !t.expires.Equal(old.expires)) {
			return t, nil
		}
		t, err := s.signIn(context.WithoutCancel(ctx))
		if refusal, ok := errors.AsType[*loginError](err); ok {
			pause := lockoutPause
			if !refusal.lockedOut {
				pause = s.refusalPauses.NextBackOff()
			}
			if old != nil {
				s.log.Error("CouchDB refused a login", "error", refusal, "next_try_in", pause)
			}
			if refusal.lockedOut && early {
				return nil, unavailable(refusal) // The old cookie stays good.
			}
			t, err = &loginResult{refusal: unavailable(refusal), expires: time.Now().Add(pause)}, nil
		} else if err == nil {
			s.refusalPauses.Reset()
		}
		if err != nil {
			return nil, err
		}
		s.latest.Store(t)
		return t, nil
	})
}

// signIn logs in, and puts back a service user that was deleted or changed behind our back.
func (s *session) signIn(ctx context.Context) (*loginResult, error) {
	user := s.account.Load()
	if user == nil {
		return nil, unavailablef("the service users are not provisioned")
	}
	t, err := s.login(ctx, user)
	if _, refused := errors.AsType[*loginError](err); !refused || user.restore == nil {
		return t, err
	}
	if err := user.restore(ctx); err != nil {
		return nil, err
	}
	// CouchDB's cache of users hears of the write a moment later.
	for _, pause := range []time.Duration{100 * time.Millisecond, time.Second} {
		if err := limit.SleepContext(ctx, pause); err != nil {
			return nil, err
		}
		if t, err = s.login(ctx, user); err == nil {
			break
		}
	}
	return t, err
}

func (s *session) login(ctx context.Context, user *account) (*loginResult, error) {
	start := time.Now()
	resp, body, err := s.link.ask(ctx, http.MethodPost, "/_session", map[string]string{"name": user.name, "password": user.password}, nil)
	if err != nil {
		return nil, err
	}
	var reply struct{ Roles []string }
	switch {
	case resp.StatusCode == http.StatusUnauthorized:
		return nil, &loginError{message: fmt.Sprintf("the name or password of %q is wrong", user.name)}
	case resp.StatusCode == http.StatusForbidden:
		return nil, &loginError{lockedOut: true, message: fmt.Sprintf("%q is locked out, as happens for five minutes after five wrong passwords: %s", user.name, bytes.TrimSpace(body))}
	case resp.StatusCode != http.StatusOK || json.Unmarshal(body, &reply) != nil:
		return nil, unavailablef("POST /_session answered %d %.200q", resp.StatusCode, body)
	case user.restore == nil && !slices.Contains(reply.Roles, "_admin"):
		return nil, &loginError{message: fmt.Sprintf("%q is not a server admin", user.name)}
	}
	for _, cookie := range resp.Cookies() {
		if cookie.Name != "AuthSession" {
			continue
		}
		life := defaultSessionLife
		if cookie.MaxAge > 0 {
			life = time.Duration(cookie.MaxAge) * time.Second
		}
		// CouchDB counts in whole seconds, so a session can end up to a second early.
		life = max(life-time.Second, life/2)
		return &loginResult{cookie: []string{"AuthSession=" + cookie.Value}, renewAt: start.Add(life / 2), expires: start.Add(life)}, nil
	}
	return nil, &loginError{message: "the login gave no session cookie; enable cookie_authentication_handler in [chttpd] authentication_handlers"}
}

// recognised asks the store whether it still accepts the cookie.
func (s *session) recognised(ctx context.Context, t *loginResult) (bool, error) {
	_, body, err := s.link.ask(ctx, http.MethodGet, "/_session", nil, t.cookie)
	var reply struct{ UserCtx struct{ Name string } }
	return json.Unmarshal(body, &reply) == nil && reply.UserCtx.Name == s.account.Load().name, err
}
