package limit

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/cenkalti/backoff/v5"
)

// NewBackoff gives pauses that double from first up to longest.
func NewBackoff(first, longest time.Duration) *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{InitialInterval: first, MaxInterval: longest, Multiplier: 2}
}

// Retry calls step up to tries times while it asks for that, with pauses that double from first.
// It returns the step's last error, also if ctx ends during a pause.
func Retry(ctx context.Context, tries int, first time.Duration, step func() (again bool, err error)) error {
	for pauses := NewBackoff(first, time.Minute); ; tries-- {
		if again, err := step(); !again || tries <= 1 || SleepContext(ctx, pauses.NextBackOff()) != nil {
			return err
		}
	}
}

// RetryAfter reads a reply's Retry-After, as seconds or as a date. Anything else asks for no wait.
func RetryAfter(header http.Header, longest time.Duration) time.Duration {
	value := header.Get("Retry-After")
	if date, err := http.ParseTime(value); err == nil {
		return min(max(time.Until(date), 0), longest)
	}
	seconds, _ := strconv.ParseUint(value, 10, 32) // It gives 0 for other text, and the largest number for a larger one.
	return min(time.Duration(seconds)*time.Second, longest)
}
