package registry

import (
	"context"
	"maps"
	"sync"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// When a user was last seen, and when each of their device keys was last used, is kept in a _local record beside
// the user's. Writing it into the user's own record would drop that from every cache, and wake all their feeds.
const (
	// seenWindow is how long further requests of a user, or of a key, go unrecorded after one that was.
	seenWindow = 10 * time.Minute
	// seenWriteInterval is how often an instance stores what it has noted.
	seenWriteInterval = time.Minute
	// seenShutdownTimeout bounds the last such write.
	seenShutdownTimeout = 5 * time.Second
	// maxSeenNotes bounds each map of seenNotes. Past it, a request goes unrecorded.
	maxSeenNotes = 200_000
)

// Seen is the times of a user's last request, and of the last with each device key. A zero time is never.
type Seen struct {
	At         time.Time            `json:"at"`
	DeviceKeys map[string]time.Time `json:"deviceKeys,omitempty"`
}

// with returns the later of each time. It changes neither value.
func (s Seen) with(other Seen) Seen {
	merged := Seen{At: later(s.At, other.At), DeviceKeys: maps.Clone(s.DeviceKeys)}
	for id, at := range other.DeviceKeys {
		if merged.DeviceKeys == nil {
			merged.DeviceKeys = map[string]time.Time{}
		}
		merged.DeviceKeys[id] = later(merged.DeviceKeys[id], at)
	}
	return merged
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

type seenRecord struct {
	records.Meta
	Seen
}

// seenNotes is what one instance knows of recent requests.
type seenNotes struct {
	mu sync.RWMutex
	// noted holds who has been noted in the current window.
	noted     map[seenBy]bool
	unwritten *unwritten[Seen]
}

type seenBy struct {
	user      ident.UserID
	deviceKey string
}

// NoteSeen records a request of a user, with the id of its device key if it has one. It touches only memory.
func (r *Registry) NoteSeen(user ident.UserID, deviceKey string) {
	notes, by := &r.seen, seenBy{user, deviceKey}
	notes.mu.RLock()
	noted := notes.noted[by]
	notes.mu.RUnlock()
	if noted {
		return
	}
	seen := Seen{At: now()}
	if deviceKey != "" {
		seen.DeviceKeys = map[string]time.Time{deviceKey: seen.At}
	}
	notes.mu.Lock()
	defer notes.mu.Unlock()
	if len(notes.noted) < maxSeenNotes && notes.unwritten.add(user, seen.with) {
		notes.noted[by] = true
	}
}

// LastSeen returns what the store and this instance know of a user's last requests.
func (r *Registry) LastSeen(ctx context.Context, user ident.UserID) (seen Seen, err error) {
	// Memory is read first: an entry leaves it only once it is in the store.
	seen = r.seen.unwritten.of(user)
	stored, err := r.seenRecords.Local(ctx, digest(string(user)))
	if stored != nil {
		seen = seen.with(stored.Seen)
	}
	return seen, err
}

// forgetLastSeen removes the times of a user who is being erased.
func (r *Registry) forgetLastSeen(ctx context.Context, user *User) error {
	r.seen.unwritten.drop(user.ID, nil)
	return r.seenRecords.DeleteLocal(ctx, digest(string(user.ID)))
}

// WriteLastSeen stores what NoteSeen and NoteDeviceSync have noted: regularly, and once more when ctx ends.
func (r *Registry) WriteLastSeen(ctx context.Context) {
	write, window := time.NewTicker(seenWriteInterval), time.NewTicker(seenWindow)
	defer write.Stop()
	defer window.Stop()
	for {
		select {
		case <-window.C:
			r.seen.mu.Lock()
			r.seen.noted = map[seenBy]bool{}
			r.seen.mu.Unlock()
		case <-write.C:
			r.writeNotes(ctx)
		case <-ctx.Done():
			last, cancel := context.WithTimeout(context.WithoutCancel(ctx), seenShutdownTimeout)
			defer cancel()
			r.writeNotes(last)
			return
		}
	}
}

func (r *Registry) writeNotes(ctx context.Context) {
	if err := r.seen.unwritten.flush(ctx, r.writeSeen); err != nil && ctx.Err() == nil {
		r.log.Warn("could not store when users were last seen", "error", err)
	}
	if err := r.syncs.flush(ctx, r.writeSyncsOf); err != nil && ctx.Err() == nil {
		r.log.Warn("could not store what devices have reported", "error", err)
	}
}

func (r *Registry) writeSeen(ctx context.Context, id ident.UserID, noted Seen) error {
	user, err := r.User(ctx, id)
	if err != nil || user == nil || user.Deleted() {
		return err
	}
	table, key := r.seenRecords, digest(string(id))
	record, err := table.Local(ctx, key)
	if err != nil {
		return err
	}
	if record == nil {
		record = new(seenRecord)
	}
	record.Seen = record.with(noted)
	maps.DeleteFunc(record.DeviceKeys, func(key string, _ time.Time) bool { return !user.hasDeviceKey(key) })
	return table.PutLocal(ctx, key, record)
}
