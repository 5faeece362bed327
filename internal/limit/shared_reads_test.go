package limit

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestThoseWhoAskDuringAReadShareTheNextOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var shared SharedReads[int]
		reads := 0
		read := func(ctx context.Context) (int, error) {
			reads++
			return reads, SleepContext(ctx, time.Second)
		}
		first, hangUp := context.WithCancel(t.Context())
		go func() {
			_, err := shared.Fresh(first, "key", read)
			assert.ErrorIs(t, err, context.Canceled)
		}()
		synctest.Wait()
		hangUp()
		for range 3 {
			go func() {
				value, err := shared.Fresh(t.Context(), "key", read)
				assert.NoError(t, err)
				assert.Equal(t, 2, value)
			}()
		}
		value, fresh, err := shared.Join(t.Context(), "key", read)
		assert.NoError(t, err, "the first caller's hang-up must not end the read")
		assert.Equal(t, 1, value)
		assert.False(t, fresh)
		time.Sleep(time.Minute)
	})
}

func TestAFreshReadDoesNotFailForAFaultThatWasOverWhenItWasAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var shared SharedReads[int]
		go func() {
			_, err := shared.Fresh(t.Context(), "key", func(context.Context) (int, error) {
				time.Sleep(time.Second)
				return 0, errors.New("away")
			})
			assert.Error(t, err)
		}()
		synctest.Wait()
		value, err := shared.Fresh(t.Context(), "key", func(context.Context) (int, error) { return 7, nil })
		assert.NoError(t, err)
		assert.Equal(t, 7, value)
	})
}

func TestRetryDoublesItsPausesAndReturnsTheLastError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, failure := time.Now(), errors.New("away")
		assert.ErrorIs(t, Retry(t.Context(), 4, time.Second, func() (bool, error) { return true, failure }), failure)
		assert.Equal(t, 7*time.Second, time.Since(began).Round(time.Second))
	})
}
