package registry

import (
	"context"
	"slices"

	"couchgate/internal/registry/records"
)

const eventReadersKey = "event-readers"

// eventReaders lists the API keys that read events. Instances watch this one
// record, and keep the event log only while it lists a key or they have a webhook.
type eventReaders struct {
	records.Meta
	Keys []string `json:"keys"`
}

func mergeEventReaders(winner, loser *eventReaders) {
	winner.Keys = slices.Compact(slices.Sorted(slices.Values(slices.Concat(winner.Keys, loser.Keys))))
}

func (r *Registry) setEventReader(ctx context.Context, key string, reads bool) error {
	_, _, err := r.eventReaders.Update(ctx, eventReadersKey, func(list *eventReaders) error {
		if slices.Contains(list.Keys, key) == reads {
			return records.ErrUnchanged
		}
		if list.Keys = slices.DeleteFunc(list.Keys, func(k string) bool { return k == key }); reads {
			list.Keys = append(list.Keys, key)
		}
		return nil
	})
	return err
}

// HasEventReaders reports whether any API key may read events.
func (r *Registry) HasEventReaders(ctx context.Context) (bool, error) {
	list, err := r.eventReaders.Get(ctx, eventReadersKey)
	return list != nil && len(list.Keys) > 0, err
}

// WatchEventReaders signals when HasEventReaders may have a new answer.
func (r *Registry) WatchEventReaders() (changed <-chan struct{}, stop func()) {
	watcher := r.db.Watch(r.eventReaders.DocID(eventReadersKey))
	return watcher.Changed(), watcher.Stop
}
