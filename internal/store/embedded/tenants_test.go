package embedded_test

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
	"couchgate/test/harness"
)

// The databases of two tenants, named as couchgate names them.
const greedy, modest = "/app$greedy$notes", "/app$modest$notes"

func twoTenants(t *testing.T) client {
	t.Helper()
	_, c := openStore(t, t.TempDir())
	c.expect(201, "PUT "+greedy, "")
	c.expect(201, "PUT "+modest, "")
	c.expect(201, "PUT "+modest+"/a", `{"text":"hello"}`)
	return c
}

// running counts the goroutines that are in a function.
func running(function string) int {
	stacks := make([]byte, 4<<20)
	n := 0
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		if strings.Contains(stack, function) {
			n++
		}
	}
	return n
}

// sendMany sends a request many times at once. hangUp ends them all, and returns how many had been answered.
func sendMany(c client, n int, line, body string) (hangUp func() (answered int)) {
	ctx, cancel := context.WithCancel(context.Background())
	var all sync.WaitGroup
	answers := make(chan struct{}, n)
	for range n {
		all.Go(func() {
			if response, err := c.transport.RoundTrip(c.request(ctx, line, strings.NewReader(body))); err == nil {
				_ = response.Body.Close()
				answers <- struct{}{}
			}
		})
	}
	return func() int {
		cancel()
		all.Wait()
		return len(answers)
	}
}

// costlySelector takes well over 5 s on costlyDocument.
var (
	costlySelector = `{"$or":[` + listOf(2000, func(i int) string { return fmt.Sprintf(`{"list":{"$in":["%d"]}}`, i) }) + `]}`
	costlyDocument = `{"list":[` + strings.Repeat(`"a",`, 200_000) + `"a"]}`
)

func TestCostlyQueriesHoldUpNoOtherTenantAndStopWhenTheirClientsLeave(t *testing.T) {
	harness.SkipOnCouchDB(t)
	for name, request := range map[string]struct{ setUp, line, body string }{
		"find":    {"", "POST " + greedy + "/_find", `{"selector":` + costlySelector + `}`},
		"changes": {"", "POST " + greedy + "/_changes?filter=_selector", `{"selector":` + costlySelector + `}`},
		"index": {
			`{"ddoc":"i","index":{"fields":["list"],"partial_filter_selector":` + costlySelector + `}}`,
			"POST " + greedy + "/_find", `{"selector":{"list":1},"use_index":"i"}`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := twoTenants(t)
			c.expect(201, "PUT "+greedy+"/a", costlyDocument)
			if request.setUp != "" {
				c.expect(200, "POST "+greedy+"/_index", request.setUp)
			}
			hangUp := sendMany(c, 40, request.line, request.body)
			harness.Until(t, "a selector is being matched", func() bool { return running("mango.(*matcher).isListed") > 0 })
			c.expect(200, "GET /_up", "")
			c.expect(200, "GET "+modest+"/a", "")
			c.expect(200, "GET "+greedy+"/a", "")
			c.expect(201, "PUT "+modest+"/b", "{}")
			assert.Equal(t, []string{"a"}, c.page("POST "+modest+"/_find", `{"selector":{"text":{"$regex":"^h"}}}`).ids())
			assert.Zero(t, hangUp(), "the other tenant was served while the first query still ran")
			harness.Until(t, "the work has stopped", func() bool { return running("embedded.(*call).route") == 0 })
		})
	}
}

// Under rules, a member's queries run on a copy that is kept beside the tenant's database.
func TestACostlyQueryOnACopyHoldsUpNoOtherTenantsCopy(t *testing.T) {
	harness.SkipOnCouchDB(t)
	copyOf := func(tenant ident.TenantID) string {
		return couch.Path(new(couch.Store).UserDatabaseName(couch.UserDatabase{Kind: couch.Query, Tenant: tenant, User: "user_a", App: "notes"}))
	}
	greedy, modest := "/app"+copyOf("tenant_greedy")[1:], "/app"+copyOf("tenant_modest")[1:]
	_, c := openStore(t, t.TempDir())
	for db, doc := range map[string]string{greedy: costlyDocument, modest: `{"text":"hello"}`} {
		c.expect(201, "PUT "+db, "")
		c.expect(201, "PUT "+db+"/a", doc)
	}
	hangUp := sendMany(c, runtime.GOMAXPROCS(0), "POST "+greedy+"/_find", `{"selector":`+costlySelector+`}`)
	harness.Until(t, "a selector is being matched", func() bool { return running("mango.(*matcher).isListed") > 0 })
	assert.Equal(t, []string{"a"}, c.page("POST "+modest+"/_find", `{"selector":{"text":"hello"}}`).ids())
	assert.Zero(t, hangUp(), "the other tenant was served while the first query still ran")
	harness.Until(t, "the work has stopped", func() bool { return running("embedded.(*call).route") == 0 })
}

func TestAQueryThatTakesTooLongSaysSo(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	c := freshDB(t)
	c.expect(201, "PUT /db/letters", `{"text":"`+strings.Repeat("a", 200_000)+`"}`)
	assert.Contains(t, c.expect(400, "POST /db/_find", `{"selector":{"text":{"$regex":"(a|aa)+(?=b)"}}}`).body, "backtracking")
	c.expect(201, "PUT /db/a", costlyDocument)
	assert.Contains(t, c.expect(400, "POST /db/_find", `{"selector":`+costlySelector+`}`).body, "more than 5s on one document")
}

type spaces struct{}

func (spaces) Read(p []byte) (int, error) {
	return copy(p, strings.Repeat(" ", min(len(p), 64<<10))), nil
}

func TestATenantsLargeBodiesShareABudget(t *testing.T) {
	harness.SkipOnCouchDB(t)
	c := twoTenants(t)
	// Parsed selectors count as bodies do, and are a cheap way to fill the budget.
	selector := `{"selector":{"$or":[` + listOf(7, func(int) string { return `{"a":{"$regex":"` + strings.Repeat("a", 16_000) + `"}}` }) + `]}}`
	var feeds []io.Closer
	for {
		response := c.start("POST "+greedy+"/_changes?feed=continuous&filter=_selector", strings.NewReader(selector))
		if response.StatusCode != 200 {
			require.Equal(t, 503, response.StatusCode)
			assert.Equal(t, "1", response.Header.Get("Retry-After"))
			break
		}
		feeds = append(feeds, response.Body)
		require.Less(t, len(feeds), 10)
	}
	push := func(db string) int {
		body := io.MultiReader(io.LimitReader(spaces{}, 30<<20), strings.NewReader(`{"docs":[{}]}`))
		return c.start("POST "+db+"/_bulk_docs", body).StatusCode
	}
	assert.Equal(t, 503, push(greedy))
	assert.Equal(t, 201, push(modest))
	c.expect(201, "PUT "+greedy+"/small", "{}")
	for _, feed := range feeds {
		require.NoError(t, feed.Close())
	}
	harness.Until(t, "the budget is given back", func() bool { return push(greedy) == 201 })
}

func TestADocumentsConflictsAreBounded(t *testing.T) {
	c := freshDB(t)
	stored := c.expect(201, "POST /db/_bulk_docs", replicated(10_002, func(i int) string {
		return fmt.Sprintf(`{"_id":%q,"_rev":"1-r%d"}`, map[bool]string{false: "a", true: "b"}[i > 10_000], i)
	}))
	assert.Regexp(t, `^\[\{"id":"a","rev":"1-r10000","error":"forbidden","reason":"The document has 10000 conflicts[^"]*"\}\]`, stored.body)
	c.expect(200, "GET /db/b", "")
	// The conflicts can still be resolved, and the document edited.
	c.expect(200, "DELETE /db/a?rev=1-r5", "")
	c.expect(201, "PUT /db/a?new_edits=false", `{"_revisions":{"start":2,"ids":["next","r6"]}}`)
	c.expect(201, "PUT /db/a?new_edits=false", `{"_rev":"1-r7"}`)
	c.expect(403, "PUT /db/a?new_edits=false", `{"_revisions":{"start":2,"ids":["rival","r6"]}}`)
}

func TestAHugeRevisionTreeKeepsEveryLeafAndLessHistory(t *testing.T) {
	harness.SkipOnCouchDB(t)
	c := freshDB(t)
	c.expect(201, "POST /db/_bulk_docs", replicated(20, func(branch int) string {
		history := listOf(1000, func(i int) string { return fmt.Sprintf(`"%02d-%01000d"`, branch, i) })
		return `{"_id":"a","_revisions":{"start":1000,"ids":[` + history + `]}}`
	}))
	leaves := mustDecode(t, c.expect(200, "GET /db/a?open_revs=all&revs=true", "").body).([]any)
	require.Len(t, leaves, 20)
	assert.Len(t, leaves[0].(map[string]any)["ok"].(map[string]any)["_revisions"].(map[string]any)["ids"], 500)
}
