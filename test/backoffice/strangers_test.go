package backoffice_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// from is a client as a proxy on this machine would pass it on.
func from(client *harness.Client, address string) *harness.Client {
	return client.With("X-Forwarded-For", address)
}

// flood sends requests all at once, and counts their answers until hangUp is called.
type flood struct {
	answered, tooMany atomic.Int32
	hangUp            func()
}

func startFlood(t *testing.T, count int, request func(i int) (*http.Request, error)) *flood {
	ctx, cancel := context.WithCancel(t.Context())
	var senders sync.WaitGroup
	f := &flood{hangUp: func() { cancel(); senders.Wait() }}
	t.Cleanup(f.hangUp)
	for i := range count {
		r, err := request(i)
		require.NoError(t, err)
		senders.Go(func() {
			if response, err := http.DefaultTransport.RoundTrip(r.WithContext(ctx)); err == nil {
				_ = response.Body.Close()
				if response.StatusCode == 429 {
					f.tooMany.Add(1)
				} else {
					f.answered.Add(1)
				}
			}
		})
	}
	return f
}

func TestLoginsUnderChangingNamesDoNotHoldUpAnotherAddress(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	o.create(t, "ann")
	guesses := startFlood(t, 300, func(i int) (*http.Request, error) {
		return from(o.anyone, "10.0.0.1").Request("POST", "/login", doc{"username": fmt.Sprint("name", i), "password": "guess"})
	})
	harness.Until(t, "the address's queue is full", func() bool { return guesses.tooMany.Load() > 0 })
	before := guesses.answered.Load()
	from(o.anyone, "10.0.0.2").Post(t, "/login", doc{"username": "ann", "password": password}).Want(200)
	assert.Less(t, guesses.answered.Load()-before, int32(50), "in one queue, all 100 that wait would have come first")

	guesses.hangUp()
	harness.Until(t, "the guesses are dropped unhashed", func() bool { return strings.Count(o.server.Log(), `"status":499`) > 20 })
}

func TestFailedLoginsAreCountedForEachPublicAddress(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--login-attempts", "1")
	o.create(t, "ann")
	names := 0
	guess := func(address string) *harness.Reply {
		names++
		return from(o.anyone, address).Post(t, "/login", doc{"username": fmt.Sprint("name", names), "password": "guess"})
	}
	// Neither another address in the same /64 nor a made-up entry before the proxy's own makes a new client.
	var refused *harness.Reply
	harness.Until(t, "the address is refused", func() bool {
		refused = guess(fmt.Sprintf("198.51.100.%d, 2001:db8::%x", names, names)).Want(400, 429)
		return refused.Status == 429
	})
	assert.Greater(t, names, 10)
	assert.Contains(t, refused.String("message"), "from this address")
	assert.NotEmpty(t, refused.Header.Get("Retry-After"))
	from(o.anyone, "2001:db8:0:1::1").Post(t, "/login", doc{"username": "ann", "password": password}).Want(200)

	for range names {
		guess("10.0.0.1").Want(400) // It may be a proxy that all clients share.
	}
}

func TestALoginHasASmallBody(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	reply := o.anyone.Post(t, "/login", strings.Repeat(" ", 16<<10)+`{"username":"ann","password":"guess"}`).Want(413)
	assert.Contains(t, reply.String("message"), "16384 bytes")
}

func TestMadeUpKeysCauseOnlySoManyReadsAtOnce(t *testing.T) {
	harness.SkipOnCouchDB(t)
	store := tap.Start(t)
	o := openOn(t, store.Store)
	stalled := t.Context()
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.URL.Path, "aaaaaaaaaaaaaaaa") {
			<-stalled.Done()
		}
		next.ServeHTTP(w, r)
	})
	guesses := startFlood(t, 1050, func(int) (*http.Request, error) {
		return from(o.anyone, "10.0.0.1").With("X-API-Key", "cgk_aaaaaaaaaaaaaaaa_GUESS").Request("GET", "/api/v1/users", nil)
	})
	harness.Until(t, "all past the queue are refused", func() bool { return guesses.tooMany.Load() == 1050-8-1000 })
	o.Get(t, "/api/v1/users").Want(200)
	assert.LessOrEqual(t, len(store.Seen("aaaaaaaaaaaaaaaa")), 8)

	reader := o.server.Client().WithToken(o.admin(t).Post(t, "/api/v1/admin/api-keys", doc{"name": "r", "permissions": []string{"DATA_READ"}}).Want(201).String("data.key"))
	reader.Get(t, "/t/root_personal/notes").Want(200)
	guesses = startFlood(t, 1050, func(int) (*http.Request, error) {
		return o.anyone.WithToken("cgk_aaaaaaaaaaaaaaaa_GUESS").Request("GET", "/__events", nil)
	})
	harness.Until(t, "the same holds on the back end's routes", func() bool { return guesses.tooMany.Load() == 1050-8-1000 })
	reader.Get(t, "/t/root_personal/notes").Want(200)
}
