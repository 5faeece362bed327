package rules

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	eval "couchgate/acl/rules"
	"couchgate/internal/registry"
	"couchgate/internal/rules/index"
)

// CheckThatInstancesAgree is run from the package rules_test, which alone may import what opens a store.
func CheckThatInstancesAgree(t *testing.T, options Options) {
	ctx := t.Context()
	_, _, err := options.Registry.CreateUser(ctx, "user_ann", func(*registry.User) {})
	require.NoError(t, err)
	team, _, err := options.Registry.CreateTeam(ctx, registry.NewTenantID(), "user_ann", func(team *registry.Tenant) error { team.Name = "Team"; return nil })
	require.NoError(t, err)
	require.NoError(t, options.Registry.ForceRules(ctx, map[string]eval.Source{
		"jobs": {Read: []eval.Requirement{{Require: "doc.assignee == user.id"}}, Subsets: map[string]string{"all": "true"}},
	}))
	start := func() *Gate {
		s := New(options)
		t.Cleanup(s.Close)
		return s.Gate(Database{team.ID, "jobs"})
	}
	busy, seldom := [2]*Gate{start(), start()}, start()
	source := busy[0].source
	require.NoError(t, options.Store.EnsureDatabase(ctx, team.ID, "jobs"))

	// all is what a gate shows, with the sequences.
	ann := index.Key{User: "user_ann"}
	all := func(g *Gate) string {
		r, err := g.Reader(ctx, ann, nil)
		require.NoError(t, err)
		changes, err := r.Changes("", false, 1000, nil)
		require.NoError(t, err)
		var rows []any
		for _, row := range changes.Rows {
			rows = append(rows, row.ID, row.Seq, row.Leaves)
		}
		text, err := json.Marshal([]any{rows, changes.LastSeq, len(g.index.Readers())})
		require.NoError(t, err)
		return string(text)
	}
	all(seldom)
	revs, firstSegments := map[string]string{}, map[int64]bool{}
	for n := range 120 {
		// Long values fill a segment in a commit or two.
		id, doc := fmt.Sprint("job", n%7), map[string]string{"assignee": "user_ann"}
		if n%3 > 0 {
			doc["assignee"] = fmt.Sprint(n, strings.Repeat("x", maxTailBytes))
		}
		if revs[id] != "" {
			doc["_rev"] = revs[id]
		}
		var written struct{ Rev string }
		require.NoError(t, source.Call(ctx, http.MethodPut, "/"+id, doc, &written))
		revs[id] = written.Rev
		var both errgroup.Group
		both.Go(func() error { return busy[0].CatchUp(ctx) })
		both.Go(func() error {
			_, err := busy[1].Select(ctx, index.Key{User: ann.User, Subset: fmt.Sprint(n)}, `{"all":{}}`)
			if err == nil && n >= 4 {
				err = busy[n%2].EndSubset(ctx, index.Key{User: ann.User, Subset: fmt.Sprint(n - 4)})
			}
			return err
		})
		require.NoError(t, both.Wait())
		if n == 100 {
			require.NoError(t, busy[0].RewriteIndex(ctx))
		}
		want := all(busy[0])
		require.Equal(t, want, all(busy[1]))
		if n%11 == 0 {
			require.Equal(t, want, all(seldom))
			require.Equal(t, want, all(start()))
		}
		if segments := busy[0].head.Segments; len(segments) > 0 {
			firstSegments[segments[0].Last] = true
			require.LessOrEqual(t, len(segments), maxSegments)
		}
	}
	require.Greater(t, len(firstSegments), 2, "the segments were merged")
	require.Less(t, busy[0].index.Size(), 100, "ended subsets and replaced sequences are freed")
	var stored struct {
		Count int `json:"doc_count"`
	}
	require.NoError(t, busy[0].journal.db.Call(ctx, http.MethodGet, "", nil, &stored))
	require.Equal(t, 1+len(busy[0].head.parts()), stored.Count)
}
