package faults_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// workload is a team at work: writers that note what was acknowledged, and PouchDB devices on live sync.
type workload struct {
	t        *testing.T
	owner    *harness.Client
	team     string
	database string
	devices  *harness.Script

	stopWriters func()
	count, goal atomic.Int64
	mu          sync.Mutex
	documents   []string
	invitations []string
}

func startWorkload(t *testing.T, instances ...*harness.Server) *workload {
	const writers, mostWrites, pace, pastGoal = 3, 50_000, 10 * time.Millisecond, 20
	w := &workload{t: t, owner: instances[0].User(t, "owner")}
	w.team = stage{T: t}.team(w.owner)
	w.database = "/t/" + w.team + "/notes"
	w.owner.Get(t, w.database).Want(200)
	var urls []string
	for _, instance := range instances {
		urls = append(urls, instance.URL)
	}
	w.devices = harness.StartNode(t, "devices.mjs", doc{"urls": urls, "token": w.owner.Token, "team": w.team, "path": w.database})
	w.devices.Receive()

	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	w.stopWriters = func() { cancel(); running.Wait() }
	t.Cleanup(w.stopWriters)
	for writer := range writers {
		running.Go(func() {
			for i := 0; i < mostWrites && ctx.Err() == nil; i++ {
				w.write(w.owner.At(instances[i%len(instances)]), fmt.Sprintf("w%d-%d", writer, i), i%100 == writer)
				// A fault follows each goal, and meets the full pace. After that, a slow restart must not pile up work.
				if time.Sleep(pace); w.count.Load() > w.goal.Load()+pastGoal {
					time.Sleep(25 * pace)
				}
			}
		})
	}
	return w
}

// write stores a document or, in the registry, an invitation.
func (w *workload) write(client *harness.Client, id string, invitation bool) {
	path, body, acknowledged := w.database, doc{"_id": id}, &w.documents
	if invitation {
		path, body, acknowledged = "/__tenants/"+w.team+"/invitations", doc{"role": "viewer"}, &w.invitations
	}
	reply, err := client.Try(w.t, "POST", path, body)
	if err != nil {
		return
	}
	// A cluster that is short of a node answers 202, and CouchDB's own 500 passes through.
	assert.Contains(w.t, []int{201, 202, 500, 503}, reply.Status, reply.Text())
	if reply.Status < 300 {
		w.mu.Lock()
		defer w.mu.Unlock()
		*acknowledged = append(*acknowledged, reply.String("id"))
		w.count.Add(1)
	}
}

// progress has the devices write, and waits for so many more acknowledged writes.
func (w *workload) progress(writes int) {
	w.devices.Send("write")
	w.devices.Receive()
	w.goal.Store(w.count.Load() + int64(writes))
	harness.Until(w.t, "writes are acknowledged", func() bool { return w.count.Load() >= w.goal.Load() })
}

// finish checks that nothing acknowledged is lost, and that the devices converge.
func (w *workload) finish() {
	w.stopWriters()
	w.devices.Send("finish")
	w.devices.Result()
	stored := map[string]bool{}
	for _, id := range w.owner.Get(w.t, w.database+"/_all_docs").Want(200).Pluck("rows", "id") {
		stored[id] = true
	}
	for _, id := range w.documents {
		require.True(w.t, stored[id], "%s was acknowledged, and is lost", id)
	}
	assert.Subset(w.t, w.owner.Get(w.t, "/__tenants/"+w.team+"/invitations").Want(200).Pluck("", "id"), w.invitations)
	w.t.Logf("%d documents and %d invitations were acknowledged", len(w.documents), len(w.invitations))
}
