package limit

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/singleflight"
)

// SharedReads runs one read at a time for each key, and gives its result to all who wait for it. A read
// outlasts the caller who began it, since others may be waiting, so it needs a timeout of its own.
// The zero value is ready for use.
type SharedReads[V any] struct {
	flights singleflight.Group
	clock   atomic.Uint64
}

// Join waits for the read that is under way, or else begins one. fresh says that the read began after this call.
func (s *SharedReads[V]) Join(ctx context.Context, key string, read func(context.Context) (V, error)) (value V, fresh bool, err error) {
	return s.join(ctx, key, s.clock.Add(1), read)
}

// Fresh returns the value of a read that began after this call, and so saw every write acknowledged before it.
// The failure of an earlier read is not passed on either, since its cause may be over.
func (s *SharedReads[V]) Fresh(ctx context.Context, key string, read func(context.Context) (V, error)) (V, error) {
	for asked := s.clock.Add(1); ; {
		if value, fresh, err := s.join(ctx, key, asked, read); fresh || err != nil && ctx.Err() != nil {
			return value, err
		}
	}
}

func (s *SharedReads[V]) join(ctx context.Context, key string, asked uint64, read func(context.Context) (V, error)) (value V, fresh bool, err error) {
	type result struct {
		began uint64
		value V
	}
	flight := s.flights.DoChan(key, func() (any, error) {
		began := s.clock.Add(1)
		value, err := read(context.WithoutCancel(ctx))
		return result{began, value}, err
	})
	select {
	case <-ctx.Done():
		return value, false, ctx.Err()
	case done := <-flight:
		r, _ := done.Val.(result)
		return r.value, r.began > asked, done.Err
	}
}
