package rules_test

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// sample returns the first block in that language after a heading of the pages on rules.
func sample(t *testing.T, heading, language string) string {
	t.Helper()
	var page []byte
	for _, name := range []string{"rules.md", "merging.md"} {
		text, err := os.ReadFile(filepath.Join(harness.Root(t), "docs", name))
		require.NoError(t, err)
		page = append(page, text...)
	}
	found := regexp.MustCompile("(?s)# " + heading + "\n.*?```" + language + "\n(.*?)```").FindSubmatch(page)
	require.NotNil(t, found, heading)
	return string(found[1])
}

// attempt is a write by one user. It merges fields into the document as the user sees it, or deletes that if they are nil.
type attempt struct {
	user, id string
	fields   doc
	status   int
}

func TestTheRecipesDoWhatTheySay(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	in := func(d time.Duration) string { return time.Now().Add(d).UTC().Format(time.RFC3339) }
	recipes := map[string]struct {
		attempts []attempt
		// annReads and bossReads are the ids that each sees afterwards.
		annReads, bossReads []string
	}{
		"Author-only edits": {[]attempt{
			{"ann", "a", doc{"author": "user_bob"}, 403}, {"ann", "a", doc{"author": "user_ann"}, 201}, {"bob", "b", doc{"author": "user_bob"}, 201},
			{"bob", "a", doc{"text": "x"}, 403}, {"bob", "a", doc{"author": "user_bob"}, 403}, {"boss", "a", doc{"text": "x"}, 403},
			{"ann", "a", doc{"author": "user_bob"}, 403}, {"ann", "a", doc{"text": "x"}, 201}, {"bob", "a", nil, 403}, {"boss", "a", nil, 200},
		}, []string{"b"}, []string{"b"}},
		"Assigned work": {[]attempt{
			{"ann", "a", doc{"assignee": "user_ann"}, 403}, {"boss", "a", doc{"assignee": "user_ann"}, 201}, {"boss", "b", doc{"assignee": "user_bob"}, 201},
			{"ann", "a", doc{"status": "done", "_attachments": doc{"p.png": inline("image/png", "photo")}}, 201},
			{"ann", "a", doc{"assignee": "user_bob"}, 403}, {"ann", "b", doc{"status": "done"}, 403}, {"ann", "a", nil, 403},
		}, []string{"a"}, []string{"a", "b"}},
		"Private notes": {[]attempt{
			{"ann", "a", doc{"author": "user_ann"}, 201}, {"bob", "b", doc{"author": "user_bob"}, 201}, {"bob", "c", doc{"author": "user_bob"}, 201},
			{"bob", "b", doc{"shared": true}, 201}, {"ann", "b", doc{"text": "x"}, 403}, {"ann", "b", nil, 403}, {"boss", "a", doc{"author": "user_boss"}, 403},
		}, []string{"a", "b"}, []string{"b"}},
		"Groups": {[]attempt{
			{"ann", "a", doc{"group": "north"}, 201}, {"ann", "b", doc{"group": "south"}, 403}, {"boss", "b", doc{"group": "south"}, 201},
			{"ann", "a", doc{"group": "south"}, 403}, {"bob", "a", doc{"group": "north"}, 403},
		}, []string{"a"}, []string{"a", "b"}},
		"Fixed fields": {[]attempt{
			{"ann", "a", doc{"number": 1}, 403}, {"ann", "a", doc{"number": 1, "customer": "c"}, 201}, {"bob", "a", doc{"total": 5}, 201},
			{"boss", "a", doc{"number": 2}, 403}, {"boss", "a", nil, 403},
		}, []string{"a"}, []string{"a"}},
		"Append-only": {[]attempt{
			{"ann", "a", doc{"author": "user_ann", "at": in(-72 * time.Hour)}, 201}, {"ann", "b", doc{"author": "user_ann", "at": in(time.Hour)}, 403},
			{"ann", "b", doc{"author": "user_ann"}, 403}, {"ann", "a", doc{"text": "x"}, 403}, {"boss", "a", nil, 403},
		}, []string{"a"}, []string{"a"}},
	}
	appOf := func(heading string) string { return strings.ReplaceAll(strings.ToLower(heading), " ", "-") }
	var files []string
	for heading := range recipes {
		files = append(files, appOf(heading)+".yaml", sample(t, heading, "yaml"))
	}
	m := newTeam(t, harness.Start(t, "--dev", "--app", "*", "--rules", folderWith(t, files...)))
	m.setMember(t, "ann", doc{"groups": []string{"north"}})
	users := map[string]*harness.Client{"boss": m.boss, "ann": m.ann, "bob": m.bob}

	for heading, recipe := range recipes {
		m.db = "/t/" + m.id + "/" + appOf(heading)
		for _, a := range recipe.attempts {
			user, fields := users[a.user], doc{}
			if current := user.Get(t, m.db+"/"+a.id).Want(200, 404); current.Status == 200 {
				fields = current.Doc("")
			}
			if a.fields == nil {
				assert.Equal(t, a.status, user.Delete(t, m.db+"/"+a.id+"?rev="+fields["_rev"].(string)).Status, "%s: %v", heading, a)
				continue
			}
			maps.Copy(fields, a.fields)
			assert.Equal(t, a.status, user.Put(t, m.db+"/"+a.id, fields).Status, "%s: %v", heading, a)
		}
		assert.Equal(t, recipe.annReads, m.ids(t, m.ann), heading)
		assert.Equal(t, recipe.bossReads, m.ids(t, m.boss), heading)
	}
}
