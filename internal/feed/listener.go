package feed

import (
	"couchgate/internal/limit"
)

// Listener is woken when a database may have changed, as that database's feeds are, and reads nothing.
type Listener struct {
	watch *watch
	woken chan struct{}
}

// Listen returns a listener to a database, named as in the store. The caller must stop it.
func (h *Hub) Listen(database string) *Listener {
	l := &Listener{watch: h.subscribe(database), woken: make(chan struct{}, 1)}
	l.watch.mu.Lock()
	defer l.watch.mu.Unlock()
	if l.watch.listeners == nil {
		l.watch.listeners = map[*Listener]struct{}{}
	}
	l.watch.listeners[l] = struct{}{}
	return l
}

// Woken receives after one or more wake-ups.
func (l *Listener) Woken() <-chan struct{} { return l.woken }

// Stop ends the listening.
func (l *Listener) Stop() {
	l.watch.mu.Lock()
	delete(l.watch.listeners, l)
	l.watch.mu.Unlock()
	l.watch.hub.unsubscribe(l.watch)
}

// wakeListeners needs the watch's lock.
func (w *watch) wakeListeners() {
	for l := range w.listeners {
		limit.Wake(l.woken)
	}
}
