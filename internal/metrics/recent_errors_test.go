package metrics

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAFloodOfOneErrorPushesOutOnlyItsLike(t *testing.T) {
	var recent RecentErrors
	began := time.Now()
	recent.Add(RecentError{ErrorKind: ErrorKind{Status: 503}, At: began})
	recent.Add(RecentError{ErrorKind: ErrorKind{Status: 403}, At: began.Add(time.Millisecond)})
	reason := func(i int) string { return fmt.Sprintf("unknown field %c", '一'+i) }
	for i := range 3 * maxErrorKinds {
		recent.Add(RecentError{ErrorKind: ErrorKind{Status: 400, Reason: reason(i)}, At: began.Add(time.Duration(i+1) * time.Second)})
	}
	all := recent.List(began)
	require.Len(t, all, maxErrorKinds+1)
	assert.Equal(t, reason(3*maxErrorKinds-1), all[0].Reason)
	assert.Equal(t, 403, all[maxErrorKinds-1].Status)
	assert.Equal(t, 503, all[maxErrorKinds].Status)
	assert.Empty(t, recent.List(began.Add(errorLifetime+time.Hour)))
}
