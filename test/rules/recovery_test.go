package rules_test

import (
	"net/url"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestADeviceKeepsAndOffersWhatTheServerHasLost(t *testing.T) {
	t.Parallel()
	for _, loss := range []string{"a restore", "a deleted database"} {
		t.Run(loss, func(t *testing.T) {
			t.Parallel()
			m, archive := startTeam(t, fieldService), filepath.Join(t.TempDir(), "archive.tar.gz")
			m.ann.Get(t, m.db).Want(200)
			m.server.Store.Run(t, "backup", archive).Want(0)
			hers := doc{"assignee": "user_ann", "status": "open"}
			for _, id := range []string{"a", "b", "c"} {
				m.put(t, m.boss, id, hers)
			}
			const a, b, c = "a user_ann done", "b user_ann open", "c user_ann open"
			d := m.startDevice(t, "device.mjs")
			d.holds("a user_ann open", b, c)
			d.after(doc{"id": "a", "status": "done"}, a, b, c)
			m.awaitStatus(t, "a", "done")
			// The device gets a stand-in for this one.
			d.after(doc{"id": "c", "assignee": "user_bob"}, a, b, c)
			refusal := m.ann.Get(t, m.db+"/_refused").Want(200).String("rows.0.rev")
			m.ann.Delete(t, m.db+"/_refused/c?rev="+refusal).Want(200, 204)

			if loss == "a restore" {
				restore(t, archive, m.server)
			} else {
				m.root.Delete(t, "/__couchdb/"+url.PathEscape(m.sourceName(t))).Want(200)
			}
			d.script.Send(doc{"reopen": true, "want": []string{a, b, c}})
			d.script.Receive()
			var kept *harness.Reply
			harness.Until(t, "her pushes are kept", func() bool {
				kept = m.ann.Get(t, m.db+"/_refused").Want(200)
				return len(kept.Items("rows")) >= 3
			})
			assert.ElementsMatch(t, []string{"done", "open", "open"}, kept.Pluck("rows", "doc.status"))
			// Whatever undid them would reach the device before this.
			m.put(t, m.boss, "d", hers)
			d.holds(a, b, c, "d user_ann open")
		})
	}
}

// restore has servers go on, at their addresses, with a new store that holds a backup.
func restore(t *testing.T, archive string, servers ...*harness.Server) {
	t.Helper()
	restored := harness.NewStore(t)
	restored.Run(t, "import", archive).Want(0)
	for _, server := range servers {
		server.Kill()
	}
	for _, server := range servers {
		server.Store = restored
		server.Restart()
	}
}
