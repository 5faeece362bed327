package faults_test

import (
	"math/rand/v2"
	"testing"

	"couchgate/test/harness"
)

func TestNothingAcknowledgedIsLostToSIGKILL(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	kills := 5
	if harness.Soak() {
		kills = 100
	}
	server := harness.Start(t, "--dev")
	work := startWorkload(t, server)
	random := rand.New(rand.NewPCG(1, 1))
	for range kills {
		work.progress(1 + random.IntN(40))
		server.Kill()
		server.Restart()
	}
	work.finish()
}
