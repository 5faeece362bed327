package rules_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// instant is a time after all writes so far, and before any that follow.
func instant(t *testing.T) string {
	t.Helper()
	now := time.Now()
	harness.Until(t, "the clock has moved on", func() bool { return time.Now().UnixMilli() > now.UnixMilli() })
	return now.Format(time.RFC3339Nano)
}

// comesToHold is holds, but goes on waiting for as long as the device makes progress.
func (d device) comesToHold(want ...string) {
	d.t.Helper()
	for before := []string(nil); !slices.Equal(before, want); {
		d.script.Send(doc{"want": want})
		held := d.script.Receive().Strings("held")
		require.False(d.t, slices.Equal(before, held), "the device has stopped, with %d documents", len(held))
		before = held
	}
}

func TestRollback(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, flagsFor(t, "stamp: {update: {updatedBy: user.id}}\n")...)
	rollback := func(t *testing.T, m team, to string, flags ...string) harness.Result {
		t.Helper()
		return server.Store.Run(t, append([]string{"rollback", m.id, "--app", "jobs", "--to", to}, flags...)...)
	}

	t.Run("a bad bulk edit, with removed photos, is rolled back, and devices follow", func(t *testing.T) {
		m, count := newTeam(t, server), 30
		if harness.Soak() {
			count = 10_000
		}
		docs, good, bad := make([]doc, count), make([]string, count), make([]string, count)
		for i := range docs {
			id := fmt.Sprintf("job%05d", i)
			docs[i] = doc{"_id": id, "assignee": "ann", "status": "open", "_attachments": doc{"photo": inline("image/png", id)}}
			good[i], bad[i] = id+" ann open", id+" ann void"
		}
		written := m.boss.Post(t, m.db+"/_bulk_docs", doc{"docs": docs}).Want(201).Items("")
		before := instant(t)
		for i, row := range written {
			docs[i] = doc{"_id": row.String("id"), "_rev": row.String("rev"), "assignee": "ann", "status": "void", "_deleted": i == 0}
		}
		m.boss.Post(t, m.db+"/_bulk_docs", doc{"docs": slices.Concat(docs, []doc{{"_id": "stray", "assignee": "ann", "status": "void"}})}).Want(201)
		phone := m.startDevice(t, "device.mjs")
		phone.comesToHold(append(bad[1:], "stray ann void")...)

		planned := rollback(t, m, before, "--dry-run").Want(0).Stdout
		assert.Contains(t, planned, fmt.Sprintf("would be rolled back: %d.", count+1))
		assert.Equal(t, "void", m.ann.Get(t, m.db+"/job00001").String("status"))
		began := time.Now()
		done := rollback(t, m, before).Want(0).Stdout
		t.Logf("%d documents took %s", count, time.Since(began))
		for _, line := range []string{"restored\t\"job00000\"", "reverted\t\"job00001\"\t[\"_attachments\" \"status\"]", "deleted\t\"stray\""} {
			assert.Contains(t, done, line)
		}
		phone.comesToHold(good...)
		for _, job := range m.ann.Get(t, m.db+"/_all_docs?include_docs=true&attachments=true").Want(200).Items("rows") {
			require.Equal(t, inline("", job.String("id"))["data"], job.String("doc._attachments.photo.data"))
		}
		assert.Equal(t, "operator [_attachments status]", story(m.ann.Get(t, m.db+"/_history/job00001"))[0])
		assert.Equal(t, "Documents rolled back: 0.\n", rollback(t, m, before).Want(0).Stdout)
	})

	t.Run("one user's writes are undone, and what cannot be is named", func(t *testing.T) {
		m := newTeam(t, server)
		for _, id := range []string{"apart", "same", "erased"} {
			m.put(t, m.boss, id, doc{"a": 1, "b": 1})
		}
		before := instant(t)
		for _, id := range []string{"apart", "same", "erased", "adopted"} {
			m.put(t, m.bob, id, doc{"a": 2, "b": 1})
		}
		m.put(t, m.ann, "apart", doc{"a": 2, "b": 3})
		m.put(t, m.ann, "same", doc{"a": 3, "b": 1})
		m.put(t, m.ann, "adopted", doc{"a": 2, "b": 3})
		require.Empty(t, m.push(t, m.bob, revision("offline", doc{"a": 2}, "3-c", "2-b", "1-a")))
		m.boss.Delete(t, m.db+"/_history/erased").Want(200)

		result := rollback(t, m, before, "--by", "bob").Want(1)
		assert.Equal(t, []string{
			"left\t\"adopted\"\tsomebody else has written it since", "reverted\t\"apart\"\t[\"a\"]",
			"left\t\"erased\"\tits history does not reach back to that time", "deleted\t\"offline\"\t[]",
			"left\t\"same\"\tsomebody else has since changed [\"a\"]", "Documents rolled back: 2.", "",
		}, strings.Split(result.Stdout, "\n"))
		for id, want := range map[string][]int{"apart": {1, 3}, "same": {3, 1}, "erased": {2, 1}, "adopted": {2, 3}} {
			job := m.boss.Get(t, m.db+"/"+id).Want(200)
			assert.Equal(t, want, []int{job.Int("a"), job.Int("b")}, id)
		}
		assert.Contains(t, rollback(t, m, "2999-01-01T00:00:00Z").Want(2).Stderr, "in the future")
	})
}
