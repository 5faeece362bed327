package registry

import (
	"context"
	"maps"
	"sync"

	"couchgate/internal/ident"
)

// unwritten holds what an instance has noted of each user, and the store does not have yet. A note is replaced, never changed.
type unwritten[T any] struct {
	limit int
	weigh func(T) int

	mu     sync.Mutex
	byUser map[ident.UserID]*T
	weight int
}

func newUnwritten[T any](limit int, weigh func(T) int) *unwritten[T] {
	return &unwritten[T]{limit: limit, weigh: weigh, byUser: map[ident.UserID]*T{}}
}

// of returns a user's note, or the zero value.
func (u *unwritten[T]) of(user ident.UserID) (note T) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if held := u.byUser[user]; held != nil {
		return *held
	}
	return note
}

// add replaces a user's note with what merge makes of it, and reports whether that was within the limit.
func (u *unwritten[T]) add(user ident.UserID, merge func(earlier T) T) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	var note T
	others := u.weight
	if held := u.byUser[user]; held != nil {
		note, others = *held, others-u.weigh(*held)
	}
	if note = merge(note); others+u.weigh(note) > u.limit {
		return false
	}
	u.byUser[user], u.weight = &note, others+u.weigh(note)
	return true
}

// drop removes a user's note. Given the one that was written, it leaves a newer one alone.
func (u *unwritten[T]) drop(user ident.UserID, written *T) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if held := u.byUser[user]; held != nil && (written == nil || written == held) {
		u.weight -= u.weigh(*held)
		delete(u.byUser, user)
	}
}

// flush makes one call to the store at a time, so that it takes little from clients. It stops at the first failure.
func (u *unwritten[T]) flush(ctx context.Context, write func(context.Context, ident.UserID, T) error) error {
	u.mu.Lock()
	notes := maps.Clone(u.byUser)
	u.mu.Unlock()
	for user, note := range notes {
		if err := write(ctx, user, *note); err != nil {
			return err
		}
		u.drop(user, note)
	}
	return nil
}
