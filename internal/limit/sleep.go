// Package limit slows work down or makes it wait: sleeps, retries, semaphores, shared reads and rate limits that end with a context.
package limit

import (
	"context"
	"time"
)

// SleepContext waits for d. It returns the context's error if that ends first.
func SleepContext(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
		return nil
	}
}

// Wake signals on a channel with room for one, unless a signal is waiting there already.
func Wake(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
