package faults_test

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestTwoInstancesOnACluster(t *testing.T) {
	t.Parallel()
	cluster := harness.StartCluster(t, 3)
	stores := cluster.Stores(t)
	first, second := stores[0].Launch(t, "--dev"), stores[1].Launch(t, "--dev")
	first.WaitReady()
	second.WaitReady()
	work := startWorkload(t, first, second)

	s := stage{t, first, ""}
	member, id := s.user("member")
	removalReachesBoth := func(through, other *harness.Server) {
		team := s.team(work.owner)
		member.At(other).Post(t, "/__invitations/accept", s.invite(work.owner, team)).Want(200)
		feed := member.At(other).Open(t, "GET", "/t/"+team+"/notes/_changes?feed=continuous&heartbeat=50", nil)
		require.Equal(t, 200, feed.StatusCode)
		work.owner.At(through).Delete(t, "/__tenants/"+team+"/members/"+id).Want(200)
		removed := time.Now()
		_, err := io.ReadAll(feed.Body)
		require.NoError(t, err)
		t.Logf("the feed on the other instance ended %s after the removal", time.Since(removed))
		member.At(through).Get(t, "/t/"+team+"/notes/").Want(403)
		member.At(other).Get(t, "/t/"+team+"/notes/").Want(403)
	}

	work.progress(10)
	removalReachesBoth(first, second)
	cluster.Nodes[2].Kill()
	work.progress(10)
	removalReachesBoth(second, first)
	first.Kill()
	work.progress(10)
	first.Restart()
	cluster.Nodes[2].Restart(t)
	work.progress(10)

	// This is the node that the second instance talks to, so for it CouchDB restarts.
	cluster.Nodes[1].Kill()
	work.progress(10)
	work.owner.At(second).Get(t, work.database+"/").Want(503)
	cluster.Nodes[1].Restart(t)
	harness.Until(t, "the second instance serves again", func() bool { return work.owner.At(second).Get(t, work.database+"/").Status == 200 })
	work.progress(10)
	removalReachesBoth(first, second)
	work.finish()
}
