package rules_test

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// The model is in model.mjs, beside the PouchDBs that it checks. This side restarts the servers when it asks.
func TestDevicesEndWithExactlyWhatTheirUsersMayRead(t *testing.T) {
	t.Parallel()
	steps := 160
	if harness.Soak() {
		steps = 1200
	}
	rules := t.TempDir()
	flags := []string{"--dev", "--app", "jobs", "--rules", rules}
	m := newTeam(t, harness.Start(t, flags...))
	servers := []*harness.Server{m.server, m.server.Store.Start(t, flags...)}
	tokens := doc{"boss": m.boss.Token, "ann": m.ann.Token, "bob": m.bob.Token, "cyd": m.join(t, "cyd", "member").Token}
	m.boss.Get(t, m.db).Want(200)

	script := harness.StartNode(t, "model.mjs", doc{
		"seed": strconv.FormatUint(harness.Seed(t), 10), "steps": steps, "urls": []string{servers[0].URL, servers[1].URL},
		"tenant": m.id, "source": m.sourceName(t), "root": m.root.Token, "tokens": tokens,
	})
	request := script.Receive()
	for ; !request.Has("counts"); request = script.Receive() {
		if request.Has("rules") {
			require.NoError(t, os.WriteFile(filepath.Join(rules, "jobs.yaml"), []byte(request.String("rules")), 0o600))
		}
		if request.Has("kill") {
			server := servers[request.Int("kill")]
			server.Kill()
			server.Restart()
		}
		script.Send(nil)
	}
	t.Log(request.At("counts").Text())
	require.Empty(t, request.Strings("problems"), request.String("trace"))
	// A run in which little happened would pass too.
	for _, what := range []string{"acknowledged", "refused", "conflicts", "attachments", "withdrawn", "regained", "kills", "rules", "hidden"} {
		assert.Positive(t, request.Int("counts."+what), what)
	}
}

// sourceName is the store's name for the tenant's own database.
func (m team) sourceName(t *testing.T) string {
	t.Helper()
	names := m.root.Get(t, "/__couchdb/_all_dbs").Want(200).Strings("")
	i := slices.IndexFunc(names, func(name string) bool {
		return strings.HasPrefix(name, m.server.Store.Prefix+"$") && strings.Contains(name, strings.TrimPrefix(m.id, "tenant_"))
	})
	require.NotEqual(t, -1, i, names)
	return names[i]
}

func TestTheModelNoticesAMissingCheck(t *testing.T) {
	if !harness.Soak() {
		t.Skip("needs COUCHGATE_SOAK=1")
	}
	for want, mutation := range map[string]harness.Mutation{
		"which they never could read": {File: "internal/rules/copies/plan.go", Old: "carried := doc.readable", New: "carried := true"},
		"which no user wrote":         {File: "internal/rules/edits/judge.go", Old: "c.Signer.IsMadeUp(e.ID, e.Rev()) || ", New: ""},
		"which the rules forbid":      {File: "acl/rules/judge.go", Old: "return j.apply(Update, old, doc, now)", New: "return nil"},
		"and should hold":             {File: "internal/rules/copies/plan.go", Old: "p.addStandIns(live, winner.Rev(), shown)", New: ""},
	} {
		t.Run(want, func(t *testing.T) {
			assert.Contains(t, mutation.MustFail(t, "TestDevicesEndWithExactlyWhatTheirUsersMayRead"), want)
		})
	}
}
