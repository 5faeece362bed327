package rules_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

const intentRules = `
update: user.role == 'owner' || !('title' in changed)
merge:
  tags: set
  notes: text
  claim: refuse
stamp:
  create: {number: next('job')}
`

// The model is in intent.mjs. This side restarts the servers when it asks.
func TestEveryChangeIsAppliedOnceOrItsAuthorIsTold(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	rounds := 2
	if harness.Soak() {
		rounds = 12
	}
	flags := flagsFor(t, intentRules)
	m := newTeam(t, harness.Start(t, flags...))
	servers := []*harness.Server{m.server, m.server.Store.Start(t, flags...)}
	m.boss.Get(t, m.db).Want(200)

	script := harness.StartNode(t, "intent.mjs", doc{
		"seed": strconv.FormatUint(harness.Seed(t), 10), "rounds": rounds, "urls": []string{servers[0].URL, servers[1].URL},
		"tenant": m.id, "source": m.sourceName(t), "root": m.root.Token, "tokens": doc{"boss": m.boss.Token, "ann": m.ann.Token, "bob": m.bob.Token},
	})
	request := script.Receive()
	for ; !request.Has("counts"); request = script.Receive() {
		if request.Has("kill") {
			servers[request.Int("kill")].Kill()
			servers[request.Int("kill")].Restart()
		}
		script.Send(nil)
	}
	t.Log(request.At("counts").Text())
	require.Empty(t, request.Strings("problems"), request.String("trace"))
	// A run in which little happened would pass too.
	for _, what := range []string{"applied", "overwritten", "refused", "resolved", "editsDuringPush", "lostReplies", "compactions", "kills"} {
		assert.Positive(t, request.Int("counts."+what), what)
	}
}

func TestTheModelOfIntentNoticesAMissingCheck(t *testing.T) {
	if !harness.Soak() {
		t.Skip("needs COUCHGATE_SOAK=1")
	}
	const compose = "internal/rules/compose.go"
	for want, mutation := range map[string]harness.Mutation{
		"which nobody removed":   {File: compose, Old: "p.content, p.author.Overwrote = result.Doc, result.Overwrote", New: "p.author.Overwrote = result.Overwrote"},
		"is lost":                {File: "internal/rules/refusals.go", Old: "log.Update(ctx, add, remove, time.Now())", New: "log.Update(ctx, add, remove, time.Now().Add(-2*refusedlog.KeptFor))"},
		"was given twice":        {File: compose, Old: "return p.numbers[len(p.numbers)-1].Value", New: "return p.numbers[len(p.numbers)-1].Value / 2"},
		"the deletion of":        {File: compose, Old: "p.refuse(errChanged)", New: ""},
		"and the server has job": {File: "internal/rules/refusals.go", Old: "case !recovering && ", New: "case recovering && "},
	} {
		t.Run(want, func(t *testing.T) {
			assert.Contains(t, mutation.MustFail(t, "TestEveryChangeIsAppliedOnceOrItsAuthorIsTold"), want)
		})
	}
}
