package rules_test

import (
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestRulesHoldOnAClusterWhoseNodesLagOrHang(t *testing.T) {
	t.Parallel()
	cluster, flags := harness.StartCluster(t, 3), flagsFor(t, assignedWork)
	third := cluster.Nodes[2]
	t.Run("two replicas miss a reassignment, and one is in maintenance", func(t *testing.T) {
		stores := cluster.Stores(t)
		m := newTeam(t, stores[0].Start(t, flags...))
		m.put(t, m.boss, "a", doc{"assignee": "user_ann"})
		require.Equal(t, []string{"a"}, m.ids(t, m.ann))
		for _, node := range cluster.Nodes[1:] {
			node.Kill()
		}
		m.put(t, m.boss, "a", doc{"assignee": "user_bob"})
		for _, node := range cluster.Nodes[1:] {
			node.Restart(t)
		}
		other := stores[1].Start(t, flags...)
		harness.Until(t, "both instances know", func() bool {
			return slices.Equal([]string{"a"}, m.ids(t, m.bob.At(other))) && len(m.ids(t, m.ann.At(other)))+len(m.ids(t, m.ann)) == 0
		})

		const maintenance = "/_node/_local/_config/couchdb/maintenance_mode"
		admin := harness.NewClient(third.URL)
		admin.Put(t, maintenance, `"true"`).Want(200)
		defer func() { admin.Put(t, maintenance, `"false"`).Want(200) }()
		assert.Empty(t, m.push(t, m.ann, revision("b", doc{"assignee": "user_ann"}, "1-aa")))
		assert.Equal(t, []string{"b"}, m.ids(t, m.ann.At(other)))
	})

	t.Run("the replica whose changes the gate reads hangs", func(t *testing.T) {
		m := newTeam(t, cluster.Stores(t)[0].Start(t, flags...))
		// With the others in maintenance, only the third can give the gate its place.
		setMaintenance := func(on string) {
			for _, node := range cluster.Nodes[:2] {
				harness.NewClient(node.URL).Put(t, "/_node/_local/_config/couchdb/maintenance_mode", on).Want(200)
			}
		}
		first := m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "open"})
		m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "open", "title": "Boiler"})
		setMaintenance(`"true"`)
		require.Equal(t, []string{"a"}, m.ids(t, m.ann))
		setMaintenance(`"false"`)

		third.Signal(syscall.SIGSTOP)
		defer third.Signal(syscall.SIGCONT)
		m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "open", "title": "Pump"})
		assert.Equal(t, []string{"2-done"}, m.ann.Post(t, m.db+"/_revs_diff", doc{"a": []string{"2-done"}}).Want(200).Strings("a.missing"))
		m.accepts(t, m.ann, revision("a", doc{"assignee": "user_ann", "status": "done"}, "2-done", first), revision("b", doc{"assignee": "user_ann"}, "1-aa"))
		m.assertJob(t, m.boss, "a", doc{"assignee": "user_ann", "status": "done", "title": "Pump"})
		assert.Equal(t, []string{"a", "b"}, m.ids(t, m.ann))
		connected := harness.NewClient(cluster.Nodes[0].URL).Get(t, "/_membership").Want(200).Strings("all_nodes")
		assert.Len(t, connected, 3, "none of that waited until the cluster gave the node up")
	})

	t.Run("the model passes with a node paused", func(t *testing.T) {
		counts := runModel(t, cluster.Stores(t), doc{"steps": 20, "firstRules": 1, "pauses": true}, func() { third.Signal(syscall.SIGSTOP) })
		assert.Positive(t, counts.Int("acknowledged"))
	})
}
