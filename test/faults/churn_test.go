package faults_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// visit is a client that comes with a new token, opens feeds, writes, and hangs up on them.
func visit(t *testing.T, server *harness.Server, sub string) {
	user := server.Client().WithToken(server.DevToken(t, doc{"sub": sub, "ttl": "1m"}))
	user.HTTP = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	for _, path := range []string{"/notes/_changes?feed=longpoll", "/notes/_changes?feed=continuous", "/__tenants/_changes?feed=eventsource"} {
		request, err := user.Request("GET", path+"&since=now&heartbeat=5", nil)
		require.NoError(t, err)
		feed, err := user.HTTP.Do(request.WithContext(ctx))
		require.NoError(t, err)
		require.Equal(t, 200, feed.StatusCode)
		_, err = io.ReadFull(feed.Body, make([]byte, 1))
		require.NoError(t, err)
		context.AfterFunc(ctx, func() { _ = feed.Body.Close() })
	}
	user.Post(t, "/notes", doc{}).Want(201)
	user.Put(t, "/__users/me", doc{"name": sub}).Want(200)
	user.Get(t, "/t/other/notes/").Want(403)
}

func TestNothingGrowsWithChurningClients(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	const users, periods = 20, 10
	period := time.Duration(0)
	if harness.Soak() {
		period = time.Minute
	}
	server := harness.Start(t, "--dev", "--clock-skew=0s", "--metrics-listen", "127.0.0.1:0", "--log-level", "info")
	metrics := harness.NewClient(server.Logged("serving_metrics")[0].String("url"))
	gauge := func(name string) float64 {
		found := regexp.MustCompile(`(?m)^\w*` + name + ` (\S+)$`).FindStringSubmatch(metrics.Get(t, "").Text())
		require.NotNil(t, found, name)
		value, err := strconv.ParseFloat(found[1], 64)
		require.NoError(t, err)
		return value
	}

	var goroutines, files, heap []float64
	visits := 0
	for range periods {
		// Paced, so that ten minutes are a few thousand visits.
		tick := time.NewTicker(max(period/600, time.Millisecond))
		for start, goal := time.Now(), visits+users/4; visits < goal || time.Since(start) < period; visits++ {
			visit(t, server, fmt.Sprint("user", visits%users))
			<-tick.C
		}
		tick.Stop()
		harness.Until(t, "every feed has ended", func() bool { return gauge("open_feeds") == 0 })
		goroutines, files = append(goroutines, gauge("go_goroutines")), append(files, gauge("process_open_fds"))
		// The collector's goal without its headroom is what was live.
		heap = append(heap, gauge("go_memstats_next_gc_bytes")/(1+gauge("go_gc_gogc_percent")/100)/(1<<20))
	}
	t.Logf("%d visits; goroutines %v; open files %v; live heap in MiB %.1f", visits, goroutines, files, heap)
	// Pools fill in the first half. A leak of one for each visit would show in the second.
	slack := float64(users)
	assert.Less(t, goroutines[periods-1], slices.Max(goroutines[:periods/2])+slack)
	assert.Less(t, files[periods-1], slices.Max(files[:periods/2])+slack)
	if harness.Soak() {
		assert.Less(t, heap[periods-1], 1.25*slices.Max(heap[:periods/2]))
	}
}
