package data

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestAnAppWithViewsAFilterAndValidationAnswersAlikeAfterTheMove(t *testing.T) {
	t.Parallel()
	from, to, _ := newMove(t)
	server := from.Start(t, "--dev", "--self-service", "*")
	ann := server.User(t, "ann")
	ann.Put(t, "/shop", nil).Want(201)
	ann.Put(t, "/shop/_design/app", doc{
		// Judged again without its history, every paid order would be refused.
		"validate_doc_update": `function (doc, old) { if (!old && doc.paid) throw({forbidden: 'an order starts unpaid'}); }`,
		"filters":             doc{"city": `function (doc, req) { return doc.city === req.query.city; }`},
		"views": doc{
			"totals":  doc{"map": `function (doc) { if (doc.paid) emit([doc.city, doc.day], doc.total); }`, "reduce": "_stats"},
			"largest": doc{"map": `function (doc) { emit(doc.city, doc.total); }`, "reduce": `function (keys, values) { return Math.max.apply(null, values); }`},
			"next":    doc{"map": `function (doc) { emit(doc.day, {_id: doc.next}); }`},
		},
	}).Want(201)
	// The mover takes 500 documents at a time, so the validation function is on an earlier page than some of these.
	orders := make([]doc, 600)
	for i := range orders {
		city := []string{"Zürich", "zug", "Århus", "Aachen", "東京"}[i%5]
		orders[i] = doc{"_id": fmt.Sprint("o", i), "city": city, "day": i % 7, "total": i, "next": fmt.Sprint("o", i+1)}
	}
	for i, saved := range ann.Post(t, "/shop/_bulk_docs", doc{"docs": orders}).Want(201).Items("") {
		orders[i]["_rev"], orders[i]["paid"] = saved.String("rev"), true
	}
	ann.Post(t, "/shop/_bulk_docs", doc{"docs": orders[300:]}).Want(201)
	answers := func() (all []string) {
		for _, query := range []string{
			"totals", "totals?group_level=1", "totals?group=true&descending=true&skip=2&limit=9", `totals?reduce=false&startkey=["z"]`,
			"largest?group=true", `largest?group=true&keys=["zug","none","Aachen"]`, "next?key=4&include_docs=true",
		} {
			all = append(all, ann.Get(t, "/shop/_design/app/_view/"+query).Want(200).Text())
		}
		return all
	}
	filtered := func() []string {
		return ann.Get(t, "/shop/_changes?filter=app/city&city=zug").Want(200).Pluck("results", "id")
	}
	before, filteredBefore := answers(), filtered()
	require.Len(t, filteredBefore, 120)

	server.Stop()
	to.Run(t, "move").Want(0)
	server.Store = to
	server.Restart()

	for i, after := range answers() {
		assert.JSONEq(t, before[i], after)
	}
	assert.ElementsMatch(t, filteredBefore, filtered())
	ann.Put(t, "/shop/new", doc{"paid": true}).Want(403)
}

func TestMoveReportsAViewThatAnswersOtherwiseInCouchDB(t *testing.T) {
	harness.NeedCouchDB(t)
	t.Parallel()
	from, to, _ := newMove(t)
	server := from.Start(t, "--dev", "--self-service", "*")
	ann := server.User(t, "ann")
	ann.Put(t, "/shop", nil).Want(201)
	// Every CouchDB has getRow and the embedded store does not, so this throws only there, as a missing method would.
	const onlyEmbedded = `if (typeof getRow === 'function') throw new TypeError('not a function');`
	ann.Put(t, "/shop/_design/app", doc{"views": doc{
		"same/1": doc{"map": `function (doc) { emit([doc.name, doc.n], {n: doc.n / 3, big: 1e21}); }`},
		"empty":  doc{"map": `function (doc) { ` + onlyEmbedded + ` emit(doc.name); }`},
		"values": doc{"map": `function (doc) { emit(doc.name, typeof getRow); }`},
		"total":  doc{"map": `function (doc) { emit(doc.name, doc.n); }`, "reduce": `function (k, v) { ` + onlyEmbedded + ` return sum(v); }`},
	}}).Want(201)
	ann.Post(t, "/shop/_bulk_docs", `{"docs": [{"name": "Søren <S>", "n": 1.10}, {"name": "Zoë", "n": 2.0}]}`).Want(201)
	server.Stop()

	result, views := to.Run(t, "move").Want(1), from.Prefix+"$ann_personal$shop/_design/app/_view/"
	requireFindings(t, result.Stdout, "differs", map[string]string{
		views + "empty": "2 rows in the embedded store, and 0 in CouchDB", views + "values": "other keys or values", views + "total": "reduce function fails",
	})
	assert.Contains(t, result.Stderr, "every document is copied")
}

func TestMoveCarriesOnPastWhatOnlyAnEarlierReleaseAccepted(t *testing.T) {
	t.Parallel()
	from, to, _ := newMove(t)
	server := from.Start(t, "--dev", "--self-service", "*")
	ann, zoe := server.User(t, "ann"), server.User(t, "zoe")
	ann.Put(t, "/notes", nil).Want(201)
	ann.Post(t, "/notes/_bulk_docs", `{"docs": [{"_id": "a"}, {"_id": "huge", "n": 777}, {"_id": "_local/huge", "n": 777},
		{"_id": "_design/mixed", "n": 888}, {"_id": "_design/unnamed"}, {"_id": "z"}]}`).Want(201)
	zoe.Put(t, "/notes", nil).Want(201)
	zoe.Put(t, "/notes/later", doc{}).Want(201)
	server.Stop()
	file, err := sql.Open("sqlite", filepath.Join(from.DataDir, "couchgate.db"))
	require.NoError(t, err)
	_, err = file.ExecContext(t.Context(), `
		UPDATE bodies SET json = CAST('{"n":1e400}' AS BLOB) WHERE json = CAST('{"n":777}' AS BLOB);
		UPDATE local_documents SET json = CAST('{"n":1e400}' AS BLOB) WHERE id = '_local/huge';
		UPDATE bodies SET json = CAST('{"language":"query","views":{"v":{"map":"text"}}}' AS BLOB) WHERE json = CAST('{"n":888}' AS BLOB);
		UPDATE documents SET id = '_design/' WHERE id = '_design/unnamed'`)
	require.NoError(t, err)
	require.NoError(t, file.Close())

	server.Restart()
	assert.Contains(t, ann.Get(t, "/notes/huge").Want(200).Text(), "1e400")
	assert.Equal(t, "_design/", ann.Post(t, "/notes/_bulk_get", `{"docs": [{"id": "_design/"}]}`).Want(200).String("results.0.docs.0.ok._id"), "a pull gets past it")
	assert.Equal(t, []string{"huge"}, ann.Post(t, "/notes/_find", `{"selector": {"n": {"$gt": 1}}, "fields": ["_id"]}`).Want(200).Pluck("docs", "_id"))
	server.Stop()

	notes, refused := from.Prefix+"$ann_personal$notes/", "CouchDB refuses it"
	requireFindings(t, to.Run(t, "move").Want(1).Stdout, "differs", map[string]string{
		notes + "huge": refused, notes + "_local/huge": refused, notes + "_design/mixed": "invalid_design_doc", notes + "_design/": "illegal_docid",
	})
	server.Store = to
	server.Restart()
	assert.Equal(t, []string{"a", "z"}, ann.Get(t, "/notes/_all_docs").Want(200).Pluck("rows", "id"))
	zoe.Get(t, "/notes/later").Want(200)
}
