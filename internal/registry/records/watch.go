package records

import (
	"slices"
	"sync"

	"couchgate/internal/limit"
)

// Watcher signals when one of its records may have changed. It holds no goroutine.
type Watcher struct {
	all     *watchers
	changed chan struct{}
	ids     []string
}

// Watch returns a watcher of the records with these document ids.
func (d *DB) Watch(ids ...string) *Watcher {
	w := &Watcher{all: &d.watchers, changed: make(chan struct{}, 1)}
	w.Set(ids...)
	return w
}

// Changed receives after one or more changes.
func (w *Watcher) Changed() <-chan struct{} { return w.changed }

// Stop ends the watch.
func (w *Watcher) Stop() { w.Set() }

// Set replaces the watched ids.
func (w *Watcher) Set(ids ...string) {
	all := w.all
	all.mu.Lock()
	defer all.mu.Unlock()
	if slices.Equal(w.ids, ids) {
		return
	}
	for _, id := range w.ids {
		if delete(all.byID[id], w); len(all.byID[id]) == 0 {
			delete(all.byID, id)
		}
	}
	w.ids = ids
	if all.byID == nil {
		all.byID = map[string]map[*Watcher]struct{}{}
	}
	for _, id := range ids {
		if all.byID[id] == nil {
			all.byID[id] = map[*Watcher]struct{}{}
		}
		all.byID[id][w] = struct{}{}
	}
}

type watchers struct {
	mu   sync.Mutex
	byID map[string]map[*Watcher]struct{}
}

func (all *watchers) wake(id string) {
	all.mu.Lock()
	defer all.mu.Unlock()
	signal(all.byID[id])
}

func (all *watchers) wakeAll() {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, set := range all.byID {
		signal(set)
	}
}

func signal(set map[*Watcher]struct{}) {
	for w := range set {
		limit.Wake(w.changed)
	}
}
