package tokens

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestProviderThatIsDownAtTheStartGives503UntilItIsBack(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	provider.SetDown(true)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "notes")
	token := provider.Token("ann", nil)
	reply := me(t, server, token).Want(503)
	assert.Equal(t, "service_unavailable", reply.String("error"))
	assert.NotEmpty(t, reply.Header.Get("Retry-After"))
	assert.NotContains(t, reply.Text(), provider.URL)

	provider.SetDown(false)
	harness.Until(t, "the token works", func() bool { return me(t, server, token).Want(200, 503).Status == 200 })
}

func TestValidUsersWorkThroughOutagesRotationsAndAFloodOfUnknownKeys(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	started := time.Now()
	server := harness.Start(t, "--issuer", provider.URL, "--app", "notes")
	server.Client().WithToken(provider.Token("ann", nil)).Put(t, "/notes/a", doc{}).Want(201)

	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	keepAsking := func(count *atomic.Int64, token func(n int64) string, want ...int) {
		load.Go(func() {
			for pace := time.Tick(5 * time.Millisecond); ctx.Err() == nil; <-pace {
				reply, err := server.Client().WithToken(token(count.Add(1))).Try(t, "GET", "/notes/a", nil)
				if !assert.NoError(t, err) || !assert.Contains(t, want, reply.Status, reply.Text()) {
					return
				}
			}
		})
	}
	// Tokens of a key that the server has must always work. Each is used once, so the cache hides nothing.
	var valid, fresh, flood atomic.Int64
	known := make(chan string, 100)
	refill := func() {
		for len(known) < cap(known) {
			known <- provider.Token("ann", nil)
		}
	}
	refill()
	last := <-known
	keepAsking(&valid, func(int64) string {
		select {
		case last = <-known:
		default:
		}
		return last
	}, 200)
	keepAsking(&fresh, func(int64) string { return provider.Token("ann", nil) }, 200, 503)
	keepAsking(&flood, func(n int64) string { return provider.TokenAs(jwa.ES256, fmt.Sprint(n), "ann", nil) }, 401, 503)

	rounds := 1
	if harness.Soak() {
		rounds = 20
	}
	for range rounds {
		provider.SetDown(true)
		fetches, asked, flooded := provider.Fetches(), valid.Load(), flood.Load()
		harness.Until(t, "a fetch has failed under load", func() bool {
			return t.Failed() || provider.Fetches() > fetches && valid.Load() > asked+50 && flood.Load() > flooded+100
		})
		me(t, server, provider.Token("ann", nil)).Want(200)

		provider.Rotate()
		rotated := provider.Token("ann", nil)
		me(t, server, rotated).Want(503)
		provider.SetDown(false)
		harness.Until(t, "the new key works", func() bool { return me(t, server, rotated).Want(200, 503).Status == 200 })
		refill()
	}
	stop()
	load.Wait()
	// One at the start and one every five minutes with their retries, three at once, then one every 3 s.
	allowed := 1 + 5*int(time.Since(started)/(5*time.Minute)) + 3 + int(time.Since(started)/(3*time.Second))
	assert.LessOrEqual(t, provider.Fetches(), allowed, "for %d unknown keys", flood.Load())
}

func TestWithdrawnKeyEndsCachedTokens(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "notes")
	old := provider.Token("ann", nil)
	me(t, server, old).Want(200)
	provider.Rotate()
	provider.Withdraw()
	me(t, server, provider.Token("ann", nil)).Want(200)
	for range 5 {
		assert.Contains(t, me(t, server, old).Want(401).String("reason"), "does not publish")
	}
}

func TestLiveSyncOutlivesAKeyThatCannotBeFetchedYet(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "notes")
	device := harness.StartNode(t, "rotation.mjs", doc{"url": server.URL + "/notes", "token": provider.Token("ann", nil)})
	device.Receive()

	provider.SetDown(true)
	provider.Rotate()
	rotated := provider.Token("ann", nil)
	device.Send(rotated)
	device.Receive()
	provider.SetDown(false)

	assert.False(t, device.Result().Bool("ended"))
	server.Client().WithToken(rotated).Get(t, "/notes/during").Want(200)
}
