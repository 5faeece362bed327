package proxy_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// designFlags writes files for the app "roady", as JSON unless a name has an extension, and returns the flags that serve them.
func designFlags(t *testing.T, files map[string]string) []string {
	t.Helper()
	dir := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(dir, "roady"), 0o750))
	for name, text := range files {
		if filepath.Ext(name) == "" {
			name += ".json"
		}
		path := filepath.Join(dir, "roady", name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o750))
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	}
	return []string{"--dev", "--app", "roady", "--design-docs", dir}
}

func indexOn(field string) string { return fmt.Sprintf(`{"index": {"fields": [%q]}}`, field) }

func TestADatabaseHasItsIndexBeforeItsFirstRequest(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	upstream := tap.Start(t)
	server := upstream.Store.Start(t, designFlags(t, map[string]string{
		"by date+": `{"name": "open", "index": {"fields": ["date", "city"], "partial_filter_selector": {"open": true}}}`,
	})...)
	ann := server.User(t, "ann")
	const query = `{"selector": {"date": {"$gt": 0}}, "sort": ["date", "city"], "use_index": "by date+"}`
	upstream.Forget()

	var crowd sync.WaitGroup
	for range 20 {
		crowd.Go(func() {
			if reply, err := ann.Try(t, http.MethodPost, "/roady/_find", query); assert.NoError(t, err) {
				assert.Equal(t, 200, reply.Status, reply.Text())
			}
		})
	}
	crowd.Wait()
	assert.Len(t, upstream.Seen("^PUT .*roady/_design/"), 1, "the crowd shares one installation")

	ann.Post(t, "/roady/_bulk_docs", `{"docs": [
		{"_id": "late", "date": 2, "city": "a", "open": true}, {"_id": "early", "date": 1, "city": "b", "open": true}, {"_id": "shut", "date": 1, "city": "a"}]}`).Want(201)
	assert.Equal(t, []string{"early", "late"}, ann.Post(t, "/roady/_find", query).Want(200).Pluck("docs", "_id"))

	upstream.Forget()
	server.Restart()
	ann.Get(t, "/roady").Want(200)
	assert.Empty(t, upstream.Seen("^(PUT|DELETE) .*(design|scratch)"), "the same files write nothing")

	upstream.Direct.Delete(t, "/"+upstream.Store.Prefix+"$ann_personal$roady").Want(200)
	ann.Post(t, "/roady/_find", query).Want(200)
}

func TestARollingUpgradeIsNotUndoneAndARollbackWorks(t *testing.T) {
	t.Parallel()
	store := tap.Start(t).Store
	before := designFlags(t, map[string]string{"main": indexOn("old"), "dropped": indexOn("x"), "same": indexOn("y")})
	after := designFlags(t, map[string]string{"main": indexOn("new"), "added": indexOn("z"), "same": indexOn("y")})
	// state is the field of the main index, and then the names of all design documents.
	state := func(user *harness.Client) []string {
		field := user.Get(t, "/roady/_design/main").Want(200).String("views.main.options.def.fields.0")
		return append([]string{field}, user.Get(t, "/roady/_all_docs").Pluck("rows", "id")...)
	}
	oldState := []string{"old", "_design/dropped", "_design/main", "_design/owners", "_design/same"}
	newState := []string{"new", "_design/added", "_design/main", "_design/owners", "_design/same"}

	first, second := store.Start(t, before...), store.Start(t, before...)
	ann := first.User(t, "ann")
	ann.Post(t, "/roady/_index", `{"ddoc": "owners", "index": {"fields": ["mine"]}}`).Want(200)
	assert.Equal(t, oldState, state(ann))

	first.Restart(after...)
	assert.Equal(t, newState, state(ann))
	assert.Equal(t, newState, state(ann.At(second)), "the old instance meets the database only now")
	second.User(t, "bob").Get(t, "/roady/_design/added").Want(200)
	assert.Regexp(t, "^2-", ann.Get(t, "/roady/_design/main").String("_rev"))

	second.Restart()
	assert.Equal(t, newState, state(ann.At(second)), "an old instance that restarts undoes nothing")
	assert.Len(t, second.Logged("newer_design_docs_stay"), 1)

	first.Restart(before...)
	assert.Equal(t, oldState, state(ann))
	assert.Regexp(t, "^1-", ann.Get(t, "/roady/_design/same").String("_rev"))
}

const rules = `{
	"validate_doc_update": "function (doc, old, user) { if (doc.who) throw({forbidden: JSON.stringify([user.name, user.roles, user.db])}); if (doc.deny) throw({unauthorized: 'no'}); }",
	"filters": {"big": "function (doc) { return doc.n > 1; }"},
	"views": {"total": {"map": "function (doc) { emit(null, doc.n); }", "reduce": "_sum"}}
}`

func TestViewsFiltersAndValidationWork(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, designFlags(t, map[string]string{"rules": rules})...)
	ann := server.User(t, "ann")

	assert.JSONEq(t, fmt.Sprintf(`["%s-member", [], "roady"]`, server.Store.Prefix), ann.Put(t, "/roady/a", doc{"who": true}).Want(403).String("reason"))
	assert.Equal(t, "no", ann.Put(t, "/roady/a", doc{"deny": true}).Want(401).String("reason"))
	ann.Post(t, "/roady/_bulk_docs", `{"docs": [{"_id": "a", "n": 1}, {"_id": "b", "n": 2}]}`).Want(201)
	assert.Equal(t, 3, ann.Get(t, "/roady/_design/rules/_view/total").Want(200).Int("rows.0.value"))
	assert.Equal(t, []string{"b"}, ann.Get(t, "/roady/_changes?feed=longpoll&filter=rules/big").Want(200).Pluck("results", "id"))
	assert.NotContains(t, ann.Get(t, "/roady/_design/rules/_info").Want(200).Text(), "ann_personal")

	broken := designFlags(t, map[string]string{"typo": `{"views": {"v": {"map": "function (doc) { emit( }"}}}`})
	assert.Regexp(t, `typo\.json is refused by the store: .*'v'`, refusedStart(t, server.Store, broken))
	server.Restart()
	ann.Get(t, "/roady/_design/typo").Want(404)
}

func TestCouchappsModulesAndSavedDocumentsAreInForce(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, designFlags(t, map[string]string{
		"gigs/views/fees/map.js":    "// By city.\nfunction (doc) {\n  // !code lib/fee.js\n  if (doc.city) emit(require('views/lib/text').upper(doc.city), fee(doc));\n}\n",
		"gigs/views/fees/reduce.js": "_sum\n",
		"gigs/views/lib/text.js":    "exports.upper = function (text) { return text.toUpperCase(); };",
		"gigs/lib/fee.js":           "function fee(doc) { return doc.fee || 0; }",
		"gigs/limits.json":          `{"fee": {"most": 100, "least": 1}}`,
		"gigs/validate_doc_update.js": "function (doc) {\n  // !json limits.fee.most\n  // !json limits.fee.least\n" +
			"  if (doc.fee > limits.fee.most || doc.fee < limits.fee.least) throw({forbidden: 'no such fee'});\n}",
		"gigs/_attachments/img/logo.png": "\x89PNG\x00\r\n",
		"cities.js": `module.exports = {
			views: {all: {map(doc) { if (doc.city) emit(doc.city); }}},
			filters: {oslo: (doc) => doc.city === 'Oslo'},
			validate_doc_update: function check(doc) { if (doc.city === '') throw({forbidden: 'no city'}); },
		};`,
		"backup": `{"_id": "_design/old", "_rev": "7-a", "owner": {"team": "ops"}, "rewrites": [],
			"lists": {"l": "function () {}"}, "updates": {"u": "function () {}"}, "shows": {"s": "function () {}"},
			"_attachments": {"a.txt": {"content_type": "text/plain", "revpos": 5, "digest": "md5-SfaKXIST7CwL9ImCHCH8Ow==", "data": "aGk="}}}`,
	})...)
	ann := server.User(t, "ann")

	assert.Equal(t, "no such fee", ann.Put(t, "/roady/a", doc{"fee": 101}).Want(403).String("reason"))
	assert.Equal(t, "no city", ann.Put(t, "/roady/a", doc{"city": ""}).Want(403).String("reason"))
	ann.Post(t, "/roady/_bulk_docs", `{"docs": [{"_id": "a", "city": "Oslo", "fee": 5}, {"_id": "b", "city": "oslo", "fee": 7}]}`).Want(201)
	assert.JSONEq(t, `{"rows": [{"key": "OSLO", "value": 12}]}`, ann.Get(t, "/roady/_design/gigs/_view/fees?group=true").Want(200).Text())
	assert.Equal(t, []string{"b", "a"}, ann.Get(t, "/roady/_design/cities/_view/all").Want(200).Pluck("rows", "id"))
	assert.Equal(t, []string{"a"}, ann.Get(t, "/roady/_changes?filter=cities/oslo").Want(200).Pluck("results", "id"))
	assert.Equal(t, "\x89PNG\x00\r\n", ann.Get(t, "/roady/_design/gigs/img/logo.png").Want(200).Text())
	assert.Equal(t, "hi", ann.Get(t, "/roady/_design/old/a.txt").Want(200).Text())

	server.Restart()
	saved := ann.Get(t, "/roady/_design/old").Want(200)
	assert.Equal(t, "ops", saved.String("owner.team"))
	assert.Regexp(t, "^1-", saved.String("_rev"), "attachments are not written again")

	broken := designFlags(t, map[string]string{"gigs/validate_doc_update.js": "function (doc) { if (doc.fee { } }"})
	assert.Regexp(t, `gigs is refused by the store: .*validate_doc_update`, refusedStart(t, server.Store, broken))
}

func refusedStart(t *testing.T, store *harness.Store, flags []string) string {
	t.Helper()
	result := store.Run(t, append([]string{"serve", "--listen", "127.0.0.1:0"}, flags...)...)
	assert.NotZero(t, result.Code)
	return result.Stderr
}

func TestFilesThatCannotBeHonouredStopTheStart(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	assert.Contains(t, refusedStart(t, store, designFlags(t, map[string]string{"bad": "{\n  views: {}\n}"})), "bad.json, line 2, column 3")
	misspelt := designFlags(t, map[string]string{"i": indexOn("a")})
	misspelt[2] = "roadie"
	assert.Contains(t, refusedStart(t, store, misspelt), "no --app or --self-service names")

	typo := designFlags(t, map[string]string{"i": `{"index": {"fields": ["a"], "partial_filter_selector": {"a": {"$more": 1}}}}`})
	assert.Regexp(t, `i\.json is refused by the store: .*\$more`, refusedStart(t, harness.NewStore(t), typo))
	huge := designFlags(t, map[string]string{"v": `{"version": 1e400}`})
	assert.Contains(t, refusedStart(t, harness.NewStore(t), huge), "v.json is refused by the store")
}
