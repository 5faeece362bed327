package webhooks

import (
	"context"
	"fmt"
	"strings"
	"time"

	"couchgate/internal/events"
	"couchgate/internal/events/state"
)

// chunkSize is the most events in one stored document of a queue.
const chunkSize = 100

// position is the stored place of a webhook in the log. Each event before it is delivered, or in a stored chunk.
type position struct {
	state.Meta
	After events.Position `json:"after"`
	// Name is for the operator, should the webhook vanish from the settings.
	Name string `json:"name,omitempty"`
}

// chunk is some consecutive events of one queue.
type chunk struct {
	state.Meta
	Entries []events.Entry `json:"entries"`
	// Error is why the delivery of a failed event was given up.
	Error string `json:"error,omitempty"`
}

// These follow a webhook's key in the ids of its documents.
const positionPart, queuedPart, failedPart = ":position", ":queued:", ":failed:"

func (h *Hook) positionID() string   { return h.key() + positionPart }
func (h *Hook) queuedPrefix() string { return h.key() + queuedPart }
func (h *Hook) failedPrefix() string { return h.key() + failedPart }

// queue is the undelivered events of one database, or those about one tenant and its people. They
// are in three parts, oldest first: head, then chunks that are only in the store, then tail.
type queue struct {
	// prefix begins the ids of its chunks.
	prefix string
	head   chunk
	stored int
	tail   []events.Entry
	// loaded is the id of the last chunk that has been the head.
	loaded string
	// waiting counts the events of all three parts, and since is when the oldest was recorded.
	waiting int
	since   time.Time
	// failures counts the attempts that have failed in a row.
	failures int
	// pause runs while the queue waits for its next attempt.
	pause *time.Timer
}

// queues is all that one webhook has yet to deliver. While the receiver keeps up it is in memory
// alone; save moves to the store whatever has waited longer. It is not safe for concurrent use.
type queues struct {
	hook     *Hook
	db       *state.DB
	byPrefix map[string]*queue
	// unsaved has the queues that differ from the store, and inMemory counts the events added since the last save.
	unsaved  map[*queue]bool
	inMemory int
	// writes are the deletions of finished chunks, and the failed events, for the next save.
	writes   []state.Document
	position position
	// lastNumber is that of the newest chunk. Numbers rise, so ids sort in the order of delivery.
	lastNumber int64
}

// loadQueues reads how much is waiting. It keeps no event in memory.
func loadQueues(ctx context.Context, hook *Hook, db *state.DB) (*queues, error) {
	all := &queues{hook: hook, db: db, byPrefix: map[string]*queue{}, unsaved: map[*queue]bool{}}
	if err := db.Get(ctx, hook.positionID(), &all.position); err != nil {
		return nil, err
	}
	return all, state.Each(ctx, db, hook.queuedPrefix(), func(c *chunk) error {
		split := strings.LastIndexByte(c.ID, ':') + 1
		var number int64
		if _, err := fmt.Sscanf(c.ID[split:], "%x", &number); err != nil || len(c.Entries) == 0 {
			return fmt.Errorf("the queued webhook events %q are damaged", c.ID)
		}
		q, _ := all.queueFor(c.ID[:split], c.Entries[0])
		q.stored, q.waiting, all.lastNumber = q.stored+1, q.waiting+len(c.Entries), max(all.lastNumber, number)
		return nil
	})
}

func (all *queues) queueFor(prefix string, first events.Entry) (q *queue, isNew bool) {
	if q = all.byPrefix[prefix]; q != nil {
		return q, false
	}
	q = &queue{prefix: prefix, since: first.At}
	all.byPrefix[prefix] = q
	return q, true
}

// add puts an event at the end of its queue, and returns the queue if it is new.
func (all *queues) add(entry events.Entry) *queue {
	prefix := all.hook.queuedPrefix() + state.Digest(string(entry.Event.Tenant)+"\x00"+entry.Event.Database) + ":"
	q, isNew := all.queueFor(prefix, entry)
	q.tail, q.waiting = append(q.tail, entry), q.waiting+1
	all.unsaved[q] = true
	all.inMemory++
	if !isNew {
		return nil
	}
	// Finished chunks of an earlier queue with this prefix may still be in the store. They must not be loaded.
	q.loaded = chunkID(prefix, all.lastNumber)
	return q
}

func chunkID(prefix string, number int64) string { return fmt.Sprintf("%s%016x", prefix, number) }

func (all *queues) newChunkID(prefix string) string {
	// The clock keeps a number from being used again after a restart, when its chunk has been deleted.
	all.lastNumber = max(all.lastNumber+1, time.Now().UnixMicro())
	return chunkID(prefix, all.lastNumber)
}

// first returns the event that a queue is to deliver next.
func (all *queues) first(ctx context.Context, q *queue) (events.Entry, error) {
	switch {
	case len(q.head.Entries) > 0:
	case q.stored == 0:
		count := min(len(q.tail), chunkSize)
		q.head, q.tail = chunk{Entries: q.tail[:count:count]}, q.tail[count:]
	default:
		found, err := state.List[chunk](ctx, all.db, q.prefix, q.loaded, 1)
		if err != nil {
			return events.Entry{}, err
		}
		if len(found) == 0 {
			return events.Entry{}, state.ErrConflict
		}
		q.head, q.loaded, q.stored = *found[0], found[0].ID, q.stored-1
	}
	q.since = q.head.Entries[0].At
	return q.head.Entries[0], nil
}

// pop removes a queue's first event, and reports whether more are waiting. A failure keeps the event for replay.
func (all *queues) pop(q *queue, failure error) (more bool) {
	if failure != nil {
		failed := &chunk{Entries: q.head.Entries[:1], Error: failure.Error()}
		failed.ID = all.newChunkID(all.hook.failedPrefix())
		all.writes = append(all.writes, failed)
	}
	q.head.Entries, q.waiting = q.head.Entries[1:], q.waiting-1
	all.unsaved[q] = true
	if len(q.head.Entries) == 0 {
		if q.head.Rev != "" {
			all.writes = append(all.writes, state.Tombstone(&q.head))
		}
		q.head = chunk{}
	}
	if q.waiting == 0 {
		delete(all.byPrefix, q.prefix)
		delete(all.unsaved, q)
	}
	return q.waiting > 0
}

// save stores every undelivered event up to a position, and then that position.
func (all *queues) save(ctx context.Context, upTo events.Position) error {
	due := func(entries []events.Entry) bool { return len(entries) > 0 && entries[0].After.Compare(upTo) <= 0 }
	docs := all.writes
	for q := range all.unsaved {
		if q.head.Rev != "" || due(q.head.Entries) {
			if q.head.ID == "" {
				q.head.ID = all.newChunkID(q.prefix)
				q.loaded = q.head.ID
			}
			docs = append(docs, &q.head)
		}
		for due(q.tail) {
			count := min(len(q.tail), chunkSize)
			docs = append(docs, &chunk{Meta: state.Meta{ID: all.newChunkID(q.prefix)}, Entries: q.tail[:count]})
			q.tail, q.stored = q.tail[count:], q.stored+1
		}
		if len(q.tail) == 0 {
			if q.tail = nil; q.head.ID != "" || len(q.head.Entries) == 0 {
				delete(all.unsaved, q)
			}
		}
	}
	all.writes, all.inMemory = nil, 0
	if err := all.db.Save(ctx, docs...); err != nil || all.position.After == upTo && all.position.Name != "" {
		return err
	}
	all.position.After, all.position.Name = upTo, all.hook.Name
	return all.db.Save(ctx, &all.position)
}

// backlog counts the waiting events, and tells when the oldest was recorded.
func (all *queues) backlog() (count int, oldest time.Time) {
	for _, q := range all.byPrefix {
		if count += q.waiting; oldest.IsZero() || q.since.Before(oldest) {
			oldest = q.since
		}
	}
	return count, oldest
}
