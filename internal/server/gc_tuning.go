package server

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"couchgate/internal/limit"
)

const (
	usualGCPercent = 100
	leastGCPercent = 15
	// halvingFeeds is how many open feeds halve the collector's headroom.
	halvingFeeds = 1500
	// leastHeadroom spares a small heap a collection every few hundred requests.
	leastHeadroom = 12 << 20
	// After a write, each waiting device sends eight requests, and every collection among them
	// must scan all the devices' stacks. So each feed adds to the least headroom, up to a bound.
	headroomPerFeed  = 32 << 10
	mostFeedHeadroom = 64 << 20
	// mostGCPercent bounds how far a heap that grows between two ticks can overshoot.
	mostGCPercent = 300
	gcTuningTick  = 200 * time.Millisecond
)

// tuneGC adjusts GOGC until ctx ends, unless the operator has set it. By default Go lets garbage grow as large as
// the memory in use. Idle feeds use much and make little garbage, so GOGC falls as they open. While the heap
// is small it rises instead, since a collection every few hundred requests would cost more than the memory.
func tuneGC(ctx context.Context, openFeeds func() int) {
	if os.Getenv("GOGC") != "" {
		return
	}
	defer debug.SetGCPercent(usualGCPercent)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for feeds, percent := 0, usualGCPercent; limit.SleepContext(ctx, gcTuningTick) == nil; {
		// The count falls slowly, since devices that were woken come straight back.
		feeds = max(openFeeds(), feeds*99/100)
		metrics.Read(live)
		if wanted := gcPercentFor(feeds, live[0].Value.Uint64()); wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent)
		}
	}
}

// gcPercentFor moves in steps, because each change stops the world.
func gcPercentFor(feeds int, liveBytes uint64) int {
	const step = 5
	exact := usualGCPercent * halvingFeeds / (halvingFeeds + feeds)
	headroom := uint64(leastHeadroom + min(feeds*headroomPerFeed, mostFeedHeadroom)) //nolint:gosec // A count is not negative.
	exact = max(exact, int(min(100*headroom/max(liveBytes, 1), mostGCPercent)))
	return max((exact+step-1)/step*step, leastGCPercent)
}
