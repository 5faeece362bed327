package backend_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// lines returns a reply's rows, and its last line.
func lines(t *testing.T, reply *harness.Reply) (rows []doc, last doc) {
	t.Helper()
	assert.Equal(t, "application/x-ndjson", reply.Want(200).Header.Get("Content-Type"))
	for line := range strings.Lines(reply.Text()) {
		var row doc
		require.NoError(t, json.Unmarshal([]byte(line), &row), line)
		rows = append(rows, row)
	}
	return rows[:len(rows)-1], rows[len(rows)-1]
}

func TestAQueryOverAllTenants(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	store := tap.Start(t)
	server := store.Store.Start(t, "--dev", "--app", "jobs")
	key, ann, bob := newKey(t, server, "DATA_READ"), server.User(t, "ann"), server.User(t, "bob")
	var many []doc
	for i := range 1100 {
		many = append(many, doc{"open": i%11 != 0})
	}
	ann.Post(t, "/jobs/_bulk_docs", doc{"docs": many}).Want(201)
	bob.Put(t, "/jobs/b", doc{"open": true, "text": "two\nlines"}).Want(201)
	server.User(t, "idle").Get(t, "/__users/me").Want(200)
	closed := newTeam(t, bob)
	bob.Put(t, "/t/"+closed+"/jobs/c", doc{"open": true}).Want(201)
	bob.Delete(t, "/__tenants/"+closed).Want(200)
	find := func(body doc) *harness.Reply { return key.Post(t, "/__all/jobs/_find", body) }

	rows, last := lines(t, find(doc{"selector": doc{"open": true}, "fields": []string{"_id", "text"}}))
	assert.Equal(t, doc{"count": 1001.0, "failed": []any{}, "failed_count": 0.0}, last, "no default limit cuts it short")
	assert.Contains(t, rows, doc{"tenant": "tenant_bob_personal", "doc": doc{"_id": "b", "text": "two\nlines"}})
	distinct := map[any]bool{}
	for _, row := range rows {
		distinct[row["doc"].(doc)["_id"]] = true
	}
	assert.Len(t, distinct, 1001)
	rows, _ = lines(t, find(doc{"selector": doc{}, "limit": 2}))
	assert.Len(t, rows, 2+1, "a limit is for each tenant")
	assert.Empty(t, store.Seen(`^PUT .*idle_personal(\$|%24)jobs`), "no database is made")

	find(doc{"selector": doc{"a": doc{"$nonsense": 1}}}).Want(400)
	find(doc{}).Want(400)
	key.Post(t, "/__all/other/_find", doc{"selector": doc{}}).Want(404)

	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.URL.Path, "ann_personal$jobs/_find") {
			_, _ = fmt.Fprint(w, `{"docs":[{"_id":"first"},{"_id":`)
		} else {
			next.ServeHTTP(w, r)
		}
	})
	rows, last = lines(t, find(doc{"selector": doc{}}))
	assert.Len(t, rows, 2)
	assert.EqualValues(t, 1, last["failed_count"])
	assert.Equal(t, "tenant_ann_personal", last["failed"].([]any)[0].(doc)["tenant"])
}

func TestAViewOverAllTenantsReachesThoseThatHaveBeenIdle(t *testing.T) {
	t.Parallel()
	server, designs := harness.Start(t, "--dev", "--app", "jobs"), t.TempDir()
	for i, name := range []string{"ann", "bob"} {
		server.User(t, name).Post(t, "/jobs/_bulk_docs", doc{"docs": []doc{{"kind": "x", "hours": i + 1}, {"kind": "x", "hours": 10}}}).Want(201)
	}
	writeFile(t, designs, "jobs/report.json", `{"views":{"hours":{"map":"function (doc) { emit(doc.kind, doc.hours); }","reduce":"_sum"}}}`)
	server.Restart("--dev", "--app", "jobs", "--design-docs", designs)
	key := newKey(t, server, "DATA_READ")

	const view = "/__all/jobs/_design/report/_view/hours?group=true"
	for _, reply := range []*harness.Reply{key.Get(t, view), key.Post(t, view, doc{"keys": []string{"x"}})} {
		rows, last := lines(t, reply)
		assert.ElementsMatch(t, []doc{{"tenant": "tenant_ann_personal", "key": "x", "value": 11.0}, {"tenant": "tenant_bob_personal", "key": "x", "value": 12.0}}, rows)
		assert.Empty(t, last["failed"])
	}
	_, last := lines(t, key.Get(t, "/__all/jobs/_design/report/_view/misspelt"))
	assert.EqualValues(t, 2, last["failed_count"])
}
