package rules

import (
	"context"
	"sync"
	"time"

	"couchgate/internal/rules/index"
)

// A push asks which revisions are missing, collects them on its device, and then sends them. Judging them needs the documents
// that they replace, so those are read meanwhile. A revision never changes, so what was read cannot be out of date.

const (
	// maxReadsAhead bounds the replies that one instance holds, and readAheadTime how long it holds each.
	maxReadsAhead = 8
	readAheadTime = 3 * time.Second
)

// pusher is a reader of one database.
type pusher struct {
	Database
	index.Key
}

// readsAhead holds the latest read of each pusher.
type readsAhead struct {
	mu    sync.Mutex
	reads map[pusher]*readAhead
}

type readAhead struct {
	// versions is by id and revision. It is set once done is closed, and is empty if the read failed.
	versions map[[2]string]version
	done     chan struct{}
	expiry   *time.Timer
}

// readAhead begins to read revisions, unless there is no room. They must be readable.
func (r *Reader) readAhead(asked []revisionRef) {
	all, by := &r.readsAhead, pusher{r.Database, r.key}
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(asked) < batchSize || len(all.reads) >= maxReadsAhead || all.reads[by] != nil {
		return
	}
	asked = asked[:min(len(asked), revisionsPerRead)]
	read := &readAhead{versions: map[[2]string]version{}, done: make(chan struct{})}
	all.reads[by], read.expiry = read, time.AfterFunc(readAheadTime, func() { all.take(by) })
	r.working.Go(func() {
		defer close(read.done)
		ctx, cancel := context.WithTimeout(r.lifetime, readAheadTime)
		defer cancel()
		versions, _ := r.readVersions(ctx, asked) // The writer reads what is not here, and so gets the error.
		for i, v := range versions {
			if v.history != nil {
				read.versions[[2]string{asked[i].ID, asked[i].Rev}] = v
			}
		}
	})
}

// take returns what has been read for a pusher, if anything, and frees its room.
func (all *readsAhead) take(by pusher) map[[2]string]version {
	all.mu.Lock()
	read := all.reads[by]
	all.mu.Unlock()
	if read == nil {
		return nil
	}
	<-read.done
	all.mu.Lock()
	defer all.mu.Unlock()
	if read.expiry.Stop(); all.reads[by] == read {
		delete(all.reads, by)
	}
	return read.versions
}
