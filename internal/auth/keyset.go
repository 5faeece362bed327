package auth

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"couchgate/internal/limit"
)

const (
	// refreshEvery is how long a withdrawn key can stay in use.
	refreshEvery = 5 * time.Minute
	// Tokens with unknown keys cause refetchBurst fetches at once, then one every refetchEvery.
	refetchBurst = 3
	refetchEvery = 3 * time.Second
	maxRetryWait = time.Minute
	maxAbsent    = 64
)

var (
	errNoKeys      = errors.New("the provider publishes no key that can verify tokens; if it signs with HS256, give its secret (--jwt-secret)")
	errRateLimited = errors.New("the token's key is unknown, and the provider was asked only a moment ago")
)

// keySet follows the keys that one provider publishes.
type keySet struct {
	fetcher *fetcher
	logger  *slog.Logger
	limiter *rate.Limiter
	fetches limit.SharedReads[any]
	// running ends with run, and so ends a fetch.
	running context.Context
	stop    context.CancelFunc

	mu   sync.Mutex
	keys []*key
	// absent holds the latest key ids that the provider was seen not to have.
	absent []string
	// failure is why the last fetch failed or gave no keys.
	failure error
}

func newKeySet(f *fetcher, logger *slog.Logger) *keySet {
	running, stop := context.WithCancel(context.Background())
	return &keySet{fetcher: f, logger: logger, running: running, stop: stop, limiter: rate.NewLimiter(rate.Every(refetchEvery), refetchBurst)}
}

// signedBy refuses an unknown key only when the provider has said that it has no
// such key. Until then the key may be a new one, and the token is undecided.
func (s *keySet) signedBy(ctx context.Context, jwt *unverified) (*key, *refusal) {
	if k, refused, known := s.verifyWithKnownKeys(jwt); known {
		return k, refused
	}
	var err error
	// A fetch that was under way already may predate the key, but the next one cannot.
	for round := range 2 {
		var fresh bool
		_, fresh, err = s.fetches.Join(ctx, "", s.fetchIfAllowed)
		if k, refused, known := s.verifyWithKnownKeys(jwt); known {
			return k, refused
		}
		if err != nil {
			break
		}
		if fresh || round > 0 {
			s.mu.Lock()
			s.markAbsent(jwt.keyID)
			s.mu.Unlock()
			return nil, refuseUnknownKey()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.keys) > 0 && slices.Contains(s.absent, truncateKeyID(jwt.keyID)) {
		return nil, refuseUnknownKey()
	}
	return nil, keysNotAvailable(err)
}

func refuseUnknownKey() *refusal {
	return refuse(unknownKey, "the token's signature is by a key (kid) that its issuer does not publish")
}

// verifyWithKnownKeys reports known if the result is final. If the token or a key has no id, a bad
// signature proves nothing, since the right key may be one that has not been fetched yet.
func (s *keySet) verifyWithKnownKeys(jwt *unverified) (k *key, refused *refusal, known bool) {
	s.mu.Lock()
	keys := s.keys
	s.mu.Unlock()
	for _, k := range keys {
		named := k.id != "" && k.id == jwt.keyID
		if !named && k.id != "" && jwt.keyID != "" {
			continue
		}
		failed := k.verify(jwt)
		if failed == nil {
			return k, nil, true
		}
		if named {
			refused = failed
		}
	}
	return nil, refused, refused != nil
}

func (s *keySet) fetchIfAllowed(ctx context.Context) (any, error) {
	if s.limiter.Allow() {
		return s.fetch(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return nil, cmp.Or(s.failure, errRateLimited)
}

func (s *keySet) fetch(context.Context) (any, error) {
	return nil, s.finish(s.fetcher.fetch(s.running))
}

// finish takes in the result of a fetch. A failed one leaves the last keys in use.
func (s *keySet) finish(keys []*key, skipped, err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.replace(keys)
		if len(keys) == 0 {
			err = errors.Join(errNoKeys, skipped)
		}
	}
	switch {
	case errors.Is(err, context.Canceled):
	case err != nil && s.failure == nil:
		s.logger.Warn("cannot get the issuer's keys; trying again", "error", err, "keys_in_use", len(s.keys))
	case err == nil && s.failure != nil:
		s.logger.Info("the issuer's keys can be had again", "keys_in_use", len(s.keys))
	}
	s.failure = err
	return err
}

// replace keeps the keys that have not changed, because cached tokens point to them.
func (s *keySet) replace(keys []*key) {
	for _, old := range s.keys {
		if n := slices.IndexFunc(keys, old.same); n >= 0 {
			keys[n] = old
		} else {
			old.withdrawn.Store(true)
			s.markAbsent(old.id)
		}
	}
	s.keys = keys
}

func (s *keySet) markAbsent(id string) {
	if id = truncateKeyID(id); !slices.Contains(s.absent, id) {
		s.absent = append(s.absent[max(0, len(s.absent)-maxAbsent+1):], id)
	}
}

// truncateKeyID bounds what is kept of a key id, which anyone can make up.
func truncateKeyID(id string) string { return strings.Clone(id[:min(len(id), 256)]) }

// run fetches now and then regularly, and sooner after a failure.
func (s *keySet) run(ctx context.Context) {
	defer s.stop()
	for pauses := limit.NewBackoff(time.Second, maxRetryWait); ctx.Err() == nil; {
		wait := refreshEvery
		if _, _, err := s.fetches.Join(ctx, "", s.fetch); err != nil {
			wait = pauses.NextBackOff()
		} else {
			pauses.Reset()
		}
		_ = limit.SleepContext(ctx, wait) // The loop ends with ctx.
	}
}
