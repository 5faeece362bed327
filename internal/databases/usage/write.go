package usage

import (
	"context"
	"time"
)

const (
	leastMargin = 1 << 20
	// largestTombstones holds a PouchDB batch of 100 deletions, each with 1,000 revisions.
	largestTombstones = 4 << 20
)

// Quota is the most bytes that an owner may store.
type Quota struct {
	Owner
	Size int64
}

// margin is how far the write that crosses the quota may go past it, and how much deletions may add after that.
func (q Quota) margin() int64 { return max(leastMargin, q.Size/10) }

// Kind is what a write does, as far as a quota cares.
type Kind int

const (
	// Edit is any write that is none of the others.
	Edit Kind = iota
	// Checkpoint is an Edit whose refusal is harmless, and so needs no new measurement.
	Checkpoint
	// Tombstones are deletions in a request's body. A full owner takes them, since they are how it makes room.
	Tombstones
	// Delete is a DELETE. It has a margin of its own, so that it still works after a flood of Tombstones.
	Delete
	kinds
)

// fits reports whether the estimate has room for a write. The caller holds mu.
func (m *meter) fits(q Quota, kind Kind, bytes int64) bool {
	used := m.measured + m.sending + m.added
	switch {
	case !m.measuredAt.IsZero() && used < q.Size && used+bytes <= q.Size+q.margin():
		return true
	case kind == Tombstones, kind == Delete:
		// A deletion keeps a tombstone, and may free nothing. So they go on only while they are few, or the owner does not grow.
		return bytes <= max(largestTombstones, q.margin()) && (m.deleted[kind] < q.margin() || used < max(q.Size, m.lowest)+q.margin())
	}
	return false
}

// Reserve counts a write of so many bytes toward a quota. It returns nil if there is no room. Otherwise the caller must call Finish.
//
// It waits for the store only for the first write that this instance sees of an owner, and before a refusal:
// the estimate is too high after writes that replaced or deleted something.
func (all *Meters) Reserve(ctx context.Context, q Quota, kind Kind, bytes int64) (*Write, error) {
	m, arrived := all.of(q.Owner), time.Now()
	for confirmed := false; ; confirmed = true {
		m.mu.Lock()
		if m.fits(q, kind, bytes) {
			m.sending, m.deleted[kind] = m.sending+bytes, m.deleted[kind]+bytes
			m.mu.Unlock()
			return &Write{meter: m, quota: q, bytes: bytes}, nil
		}
		current := m.measuredAt.After(m.wroteAt) && time.Since(m.measuredAt) < refusalGoodFor
		// A tenant that is not full may have history to give up for a large write.
		current, m.wanted = current && m.measured >= q.Size, max(m.wanted, bytes)
		final := confirmed || current || kind == Checkpoint && !m.measuredAt.IsZero()
		m.refused = m.refused || !m.measuredAt.IsZero()
		m.mu.Unlock()
		if final {
			return nil, nil
		}
		if _, err := m.measureSince(ctx, arrived, q.Size); err != nil {
			return nil, err
		}
	}
}

// Write is a write that is under way. The meter's mutex guards it.
type Write struct {
	meter    *meter
	quota    Quota
	bytes    int64
	finished bool
}

// Grow counts more bytes of a write whose length was not known, and reports false if there is no room for them.
func (w *Write) Grow(bytes int64) bool {
	m := w.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	if w.finished || m.measured+m.sending+m.added+bytes > w.quota.Size+w.quota.margin() {
		m.refused = true
		return false
	}
	m.sending, w.bytes = m.sending+bytes, w.bytes+bytes
	return true
}

// Finish records that the write has ended.
func (w *Write) Finish() {
	m, quota := w.meter, w.quota.Size
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sending, m.added, m.wroteAt, w.finished = m.sending-w.bytes, m.added+w.bytes, time.Now(), true
	// Measuring once half the room seems used keeps a tenant that only rewrites its documents from ever seeming full.
	halfUsed := m.measured < quota && m.added > (quota-m.measured)/2
	if m.current == nil && (halfUsed || time.Since(m.measuredAt) > staleAfter) {
		m.start(quota)
	}
}

// AssumeFull is for a write of unknown size. The next write then waits for a measurement.
func (w *Write) AssumeFull() {
	m := w.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sending, w.bytes = m.sending+w.quota.Size, w.bytes+w.quota.Size
}

// Remeasure is for a finished write that may have added more than was counted. It does not wait.
func (w *Write) Remeasure() {
	m := w.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == nil {
		m.start(w.quota.Size)
	}
}
