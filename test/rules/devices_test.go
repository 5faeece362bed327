package rules_test

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

const fieldService = `read: user.role in ['owner', 'admin'] || doc.assignee == user.id || doc.group in user.groups
update:
  - require: user.role == 'owner' || changed == ['status']
    message: only the status
create: user.role == 'owner' || doc.status == 'proposed'
`

// device is ann's, and syncs live.
type device struct {
	t      *testing.T
	script *harness.Script
}

func (m team) startDevice(t *testing.T, script string) device {
	t.Helper()
	return device{t, harness.StartNode(t, script, doc{"url": m.server.URL + m.db, "token": m.ann.Token, "wrapper": sample(t, "With RxDB", "js")})}
}

// after makes an edit on the device, unless it is nil, and waits until the device holds just these jobs.
func (d device) after(edit doc, want ...string) harness.JSON {
	d.t.Helper()
	want = append([]string{}, want...)
	d.script.Send(doc{"edit": edit, "want": want})
	got := d.script.Receive()
	require.Empty(d.t, got.Strings("errors"))
	require.Equal(d.t, want, got.Strings("held"))
	return got
}

func (d device) holds(want ...string) {
	d.t.Helper()
	d.after(nil, want...)
}

func (m team) awaitStatus(t *testing.T, id, status string) {
	t.Helper()
	harness.Until(t, id+" is "+status, func() bool {
		job := m.boss.Get(t, m.db+"/"+id).Want(200, 404)
		return job.Status == 200 && job.String("status") == status
	})
}

func TestALiveDeviceGainsLosesAndRegainsDocuments(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for _, script := range []string{"device.mjs", "rxdb.mjs"} {
		t.Run(script, func(t *testing.T) {
			t.Parallel()
			m := startTeam(t, fieldService)
			m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "open"})
			m.put(t, m.boss, "b", doc{"assignee": "user_bob", "status": "open", "group": "north"})
			const a, b = "a user_ann open", "b user_bob open"
			d := m.startDevice(t, script)
			d.holds(a)

			for _, change := range []struct{ gain, lose doc }{
				{doc{"groups": []string{"north"}}, doc{"groups": []string{}}},
				{doc{"role": "admin"}, doc{"role": "member"}},
			} {
				m.setMember(t, "ann", change.gain)
				d.holds(a, b)
				m.setMember(t, "ann", change.lose)
				d.holds(a)
			}
			m.put(t, m.boss, "a", doc{"assignee": "user_bob", "status": "open"})
			d.holds()
			m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "open"})
			d.holds(a)

			// Refused edits are undone and kept, and later ones go through.
			d.after(doc{"id": "a", "assignee": "user_cyd"}, a)
			d.after(doc{"id": "c", "assignee": "user_ann", "status": "open"}, a)
			d.after(doc{"id": "a", "status": "done"}, "a user_ann done")
			m.awaitStatus(t, "a", "done")
			d.after(doc{"id": "d", "assignee": "user_bob", "status": "proposed"}, "a user_ann done")
			m.awaitStatus(t, "d", "proposed")
			assert.False(t, m.boss.Get(t, m.db+"/a?conflicts=true").Want(200).Has("_conflicts"))
			assert.Equal(t, []string{"only the status", "the app's rules do not let you create this document"},
				m.ann.Get(t, m.db+"/_refused").Want(200).Pluck("rows", "reason"))
		})
	}
}

func TestALiveDeviceFollowsARuleThatIsAddedChangedAndRemoved(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	m := startTeam(t, "# No rules yet.")
	m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "open"})
	m.put(t, m.boss, "b", doc{"assignee": "user_bob", "status": "open"})
	const a, b = "a user_ann open", "b user_bob open"
	d := m.startDevice(t, "device.mjs")
	d.holds(a, b)
	source := "/__couchdb/" + url.PathEscape(m.sourceName(t))
	harness.Until(t, "the pull and the push have their checkpoints", func() bool {
		return len(m.root.Get(t, source+"/_local_docs").Want(200).Items("rows")) >= 2
	})

	// The device stays connected to the first instance, and only a second one is started with the new files.
	second := m.server.Store.Start(t, flagsFor(t, fieldService)...)
	d.holds(a)
	assert.Equal(t, []string{"only the status"}, d.after(doc{"id": "a", "assignee": "user_cyd"}, a).Strings("denied"))
	second.Restart(flagsFor(t, "read: user.role == 'owner' || doc.assignee != user.id")...)
	d.holds(b)
	second.Restart("--dev", "--app", "jobs", "--rules", t.TempDir())
	d.holds(a, b)

	// Both are stand-ins now.
	d.after(doc{"id": "a", "status": "done"}, "a user_ann done", b)
	m.awaitStatus(t, "a", "done")
	assert.False(t, m.root.Get(t, source+"/a?conflicts=true").Want(200).Has("_conflicts"))
}

func TestADeviceUnderAReadRuleSyncsOnAfterAMove(t *testing.T) {
	t.Parallel()
	harness.NeedCouchDB(t)
	to := harness.NewStore(t)
	m := newTeam(t, (&harness.Store{DataDir: to.DataDir, Prefix: to.Prefix}).Start(t, flagsFor(t, fieldService)...))
	m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "open"})
	m.put(t, m.boss, "b", doc{"assignee": "user_ann", "status": "open"})
	d := m.startDevice(t, "device.mjs")
	const a, b = "a user_ann open", "b user_ann open"
	d.holds(a, b)
	d.after(doc{"id": "a", "assignee": "user_cyd"}, a, b)
	m.put(t, m.boss, "b", doc{"assignee": "user_bob", "status": "open"})
	d.holds(a)

	m.server.Stop()
	to.Run(t, "move").Want(0)
	m.server.Store = to
	m.server.Restart()

	assert.Equal(t, []string{"a"}, m.ann.Get(t, m.db+"/_refused").Want(200).Pluck("rows", "id"))
	m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "moved"})
	m.put(t, m.boss, "b", doc{"assignee": "user_ann", "status": "open"})
	d.holds("a user_ann moved", b)
	d.after(doc{"id": "b", "status": "done"}, "a user_ann moved", "b user_ann done")
	m.awaitStatus(t, "b", "done")
}
