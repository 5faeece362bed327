package usage

import (
	"context"
	"net/http"
	"time"

	"couchgate/internal/limit"
	"couchgate/internal/store/couch"
)

const (
	// compactedPerSecond bounds, over time, the bytes that one tenant can have the store rewrite by being full.
	compactedPerSecond = 2 << 20
	// compactionWait is enough for a small database. A larger one's new size shows in a later measurement.
	compactionWait, compactionPoll = 2 * time.Second, 20 * time.Millisecond
)

// compactor compacts one owner's databases.
type compactor struct {
	// last has each database as it was when its last compaction began.
	last      map[string]databaseInfo
	notBefore time.Time
}

// compact compacts those that are wasteful and, if room is needed, those that have changed. It reports whether it has started any.
func (c *compactor) compact(ctx context.Context, store *couch.Store, infos map[string]databaseInfo, needsRoom bool) (bool, error) {
	if time.Now().Before(c.notBefore) {
		return false, nil
	}
	var started []string
	last, size := map[string]databaseInfo{}, int64(0)
	for name, info := range infos {
		before := c.last[name]
		last[name] = before
		// Long ids can make even a compacted file look wasteful. Its size then stays the same.
		due := needsRoom && info.updates() != before.updates() || info.wasteful() && info.Sizes.File != before.Sizes.File
		// A running compaction may have begun before the last deletion, so it does not count.
		if !due || info.Compacting {
			continue
		}
		last[name] = info
		if _, err := store.Call(ctx, http.MethodPost, couch.Path(name)+"/_compact", struct{}{}, nil, http.StatusNotFound); err != nil {
			c.notBefore = time.Now().Add(time.Minute)
			return false, err
		}
		started, size = append(started, name), size+info.size()
	}
	c.last, c.notBefore = last, time.Now().Add(time.Duration(size/compactedPerSecond)*time.Second)

	for deadline := time.Now().Add(compactionWait); len(started) > 0 && time.Now().Before(deadline); {
		if err := limit.SleepContext(ctx, compactionPoll); err != nil {
			return false, err
		}
		if info, err := describe(ctx, store, started[0]); err != nil {
			return false, err
		} else if !info.Compacting {
			started = started[1:]
		}
	}
	return size > 0, nil
}
