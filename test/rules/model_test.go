package rules_test

import (
	"maps"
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

func TestDevicesEndWithExactlyWhatTheirUsersMayRead(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	steps := 80
	if harness.Soak() {
		steps = 1200
	}
	store := harness.NewStore(t)
	counts := runModel(t, []*harness.Store{store, store}, doc{"steps": steps, "firstRules": 0, "losses": true}, nil)
	// A run in which little happened would pass too.
	for _, what := range []string{
		"acknowledged", "refused", "attachments", "withdrawn", "regained", "rules", "hidden", "outsideSubset", "deletedCopies",
	} {
		assert.Positive(t, counts.Int(what), what)
	}
}

// runModel runs model.mjs, which is beside the PouchDBs that it checks. This side does to the servers what it asks.
// With the input "pauses", pause is called once the first rules are in force.
func runModel(t *testing.T, stores []*harness.Store, input doc, pause func()) (counts harness.JSON) {
	rules, archive := t.TempDir(), filepath.Join(t.TempDir(), "archive.tar.gz")
	flags := []string{"--dev", "--app", "jobs", "--rules", rules}
	m := newTeam(t, stores[0].Start(t, flags...))
	servers := []*harness.Server{m.server, stores[1].Start(t, flags...)}
	tokens := doc{"boss": m.boss.Token, "ann": m.ann.Token, "bob": m.bob.Token, "cyd": m.join(t, "cyd", "member").Token}
	m.boss.Get(t, m.db).Want(200)

	maps.Copy(input, doc{
		"seed": strconv.FormatUint(harness.Seed(t), 10), "urls": []string{servers[0].URL, servers[1].URL},
		"tenant": m.id, "source": m.sourceName(t), "root": m.root.Token, "tokens": tokens,
	})
	script := harness.StartNode(t, "model.mjs", input)
	request := script.Receive()
	for ; !request.Has("counts"); request = script.Receive() {
		var answer any
		if request.Has("rules") {
			require.NoError(t, os.WriteFile(filepath.Join(rules, "jobs.yaml"), []byte(request.String("rules")), 0o600))
		}
		switch {
		case request.Has("kill"):
			server := servers[request.Int("kill")]
			server.Kill()
			server.Restart()
		case request.Has("pause"):
			pause()
		case request.Has("backup"):
			m.server.Store.Run(t, "backup", archive).Want(0)
		case request.Has("restore"):
			restore(t, archive, servers...)
			answer = m.sourceName(t)
		}
		script.Send(answer)
	}
	t.Log(request.At("counts").Text())
	require.Empty(t, request.Strings("problems"), request.String("trace"))
	return request.At("counts")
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
		"which they never could read": {File: "internal/rules/index/classes.go", Old: "return *v&readable != 0,", New: "return true,"},
		"which the rules forbid":      {File: "acl/rules/judge.go", Old: "return j.apply(Update, old, doc, now, docs)", New: "return nil"},
		"and should hold":             {File: "internal/rules/index/branches.go", Old: "\tp.addStandIns()\n", New: ""},
		"chain":                       {File: "internal/rules/index/index.go", Old: "x.forgetVerdicts(x.affectedBy(doc.ID))", New: ""},
		"with the server":             {File: "internal/rules/recovery.go", Old: "since.Add(RecoveryTime)", New: "since"},
	} {
		t.Run(want, func(t *testing.T) {
			assert.Contains(t, mutation.MustFail(t, "TestDevicesEndWithExactlyWhatTheirUsersMayRead"), want)
		})
	}
}
