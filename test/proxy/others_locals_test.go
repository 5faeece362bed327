package proxy_test

import (
	"crypto/sha256"
	"fmt"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestLocalDocumentsStayApartBetweenAViewerAndTheRest(t *testing.T) {
	t.Parallel()
	band := newTeam(t, harness.Start(t, "--dev", "--self-service", "own"))
	db := band.root + "/own"
	band.owner.Put(t, db, nil).Want(201)
	band.member.Put(t, db+"/a", doc{}).Want(201)
	band.member.Put(t, db+"/_local/k", doc{"private": "the tenant's"}).Want(201)
	band.viewer.Put(t, db+"/_local/k", doc{"private": "the viewer's"}).Want(201)
	digest := sha256.Sum256([]byte(band.viewer.Get(t, "/__users/me").Want(200).String("_id")))
	stored := fmt.Sprintf("_local/viewer-%x-k", digest[:16])

	for user, id := range map[*harness.Client]string{band.viewer: "_local/k", band.member: stored} {
		keys := fmt.Sprintf(`["a",%q]`, id)
		for _, list := range []string{"/_all_docs", "/_design_docs"} {
			user.Get(t, db+list+"?include_docs=true&keys="+url.QueryEscape(keys)).Want(403)
			user.Post(t, db+list+"?include_docs=true", `{"keys":`+keys+`}`).Want(403)
			user.Post(t, db+list+"/queries", `{"queries":[{},{"include_docs":true,"keys":`+keys+`}]}`).Want(403)
		}
		assert.Equal(t, []string{"a"}, user.Post(t, db+"/_all_docs", `{"keys":["a"]}`).Want(200).Pluck("rows", "id"))
	}
	band.viewer.Post(t, db+"/_all_docs?include_docs=true", `{"k\u0065ys":["a","\u005flocal\/k"]}`).Want(403)
	band.viewer.Get(t, db+"/"+stored).Want(404)
	band.member.Get(t, db+"/"+stored).Want(403)
	band.member.With("Destination", "b").Do(t, "COPY", db+"/"+stored, nil).Want(403)
	band.member.Post(t, db+"/_all_docs", `{"keys":["a","_local/k"]}`).Want(200)

	t.Log("no write reaches the viewer's")
	forged := doc{"_id": stored, "_rev": "0-1", "private": "forged"}
	band.member.Post(t, db, forged).Want(400)
	for _, newEdits := range []bool{true, false} {
		rows := band.member.Post(t, db+"/_bulk_docs", doc{"new_edits": newEdits, "docs": []doc{forged}}).Want(201)
		assert.Equal(t, []string{"forbidden"}, rows.Pluck("", "error"))
	}
	for _, destination := range []string{stored, "%5f" + url.QueryEscape(stored[1:]) + "?rev=0-1", url.QueryEscape(stored) + "%zz"} {
		band.member.With("Destination", destination).Do(t, "COPY", db+"/a", nil).Want(403)
	}

	t.Log("a view that links to documents includes no _local one")
	band.owner.Put(t, db+"/_design/d", doc{"views": doc{"v": doc{"map": "function (d) { (d.links || []).forEach(function (id, i) { emit(i, {_id: id}) }) }"}}}).Want(201)
	lookalike := `{"a":"\\\"},\\","doc":{"_id":"_local/k"}}`
	band.member.Put(t, db+"/b", `{"links":["_local/k","`+stored+`","b"],"nested":`+lookalike+`}`).Want(201)
	for _, user := range []*harness.Client{band.viewer, band.member} {
		const view = "/_design/d/_view/v"
		for _, result := range []harness.JSON{
			user.Get(t, db+view+"?include_docs=true").Want(200).JSON,
			user.Post(t, db+view, doc{"include_docs": true}).Want(200).JSON,
			user.Post(t, db+view+"/queries", doc{"queries": []doc{{"include_docs": true}}}).Want(200).At("results.0"),
		} {
			assert.NotContains(t, result.Text(), "private")
			assert.Equal(t, stored, result.String("rows.1.value._id"))
			assert.JSONEq(t, lookalike, result.At("rows.2.doc.nested").Text())
		}
	}
	assert.Equal(t, "the viewer's", band.viewer.Get(t, db+"/_local/k").Want(200).String("private"))
}
