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
	band := newTeam(t, harness.Start(t, "--dev"))
	db := band.root + "/roady"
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
	assert.Equal(t, "the viewer's", band.viewer.Get(t, db+"/_local/k").Want(200).String("private"))
}
