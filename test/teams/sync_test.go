package teams_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

type doc = harness.Doc

func TestJoiningLeavingAndRejoiningReachLiveDevices(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	first := harness.Start(t, "--dev")
	harness.Node(t, "live.mjs", doc{"url": first.URL, "second": first.Store.Start(t, "--dev").URL})
}

func TestOfflineEditsAreProposals(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	assert.Equal(t, 9, harness.Node(t, "offline.mjs", doc{"url": harness.Start(t, "--dev").URL}).Int(""))
}

func TestDevicesSettleAfterAnyHistory(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	seeds, steps := 1, 150
	if harness.Soak() {
		seeds, steps = 20, 400
	}
	server := harness.Start(t, "--dev")
	for seed := 1; seed <= seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			result := harness.Node(t, "random.mjs", doc{"url": server.URL, "seed": seed, "steps": steps})
			assert.Positive(t, result.Int("denied"), "the run should include refused edits")
		})
	}
}

func TestLiveSyncOutlivesTenTokens(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--clock-skew", "0s")
	assert.GreaterOrEqual(t, harness.Node(t, "expiry.mjs", doc{"url": server.URL}).Int(""), 10)
}
