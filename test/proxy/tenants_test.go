package proxy_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

func TestWhichTenantARequestReaches(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := issuer.Start(t)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "roady")
	with := func(claims doc) *harness.Client { return server.Client().WithToken(provider.Token("ann", claims)) }
	bare := with(nil)
	band := bare.Post(t, "/__tenants", doc{"name": "The band"}).Want(200, 201).String("_id")
	bare.Put(t, "/t/ann_personal/roady/where", doc{"is": "home"}).Want(201)
	bare.Put(t, "/t/"+band+"/roady/where", doc{"is": "band"}).Want(201)
	where := func(client *harness.Client, root string) string {
		return client.Get(t, root+"/roady/where").Want(200).String("is")
	}

	assert.Equal(t, "home", where(bare, ""))
	assert.Equal(t, "home", where(with(doc{"active_tenant_id": nil}), ""))
	assert.Equal(t, "band", where(with(doc{"active_tenant_id": band}), ""))
	assert.Equal(t, "band", where(with(doc{"active_tenant_id": strings.TrimPrefix(band, "tenant_")}), ""))
	assert.Equal(t, "home", where(with(doc{"active_tenant_id": band}), "/t/tenant_ann_personal"), "the URL beats the claim")
	assert.Equal(t, "band", where(with(doc{"active_tenant_id": "tenant_gone"}), "/t/"+band))

	bare.Put(t, "/__users/me", doc{"active_tenant_id": band}).Want(200, 201)
	refused := bare.Get(t, "/roady/where").Want(401)
	assert.Equal(t, "missing_active_tenant_id", refused.String("error"))
	assert.Equal(t, "true", refused.Header.Get("X-Clerk-Refresh-Required"))
	assert.Contains(t, refused.String("reason"), "/__token")
	assert.Contains(t, refused.String("reason"), "/t/{tenant}")
	assert.Equal(t, "home", where(with(doc{"active_tenant_id": "ann_personal"}), ""), "another device's sync stays where it was")
	assert.Equal(t, "home", where(bare, "/t/ann_personal"))
	bare.Get(t, "/_session").Want(200)
}

func TestRootsKeepTheirUUIDsWithAnyToken(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := issuer.Start(t)
	server := harness.Start(t, "--issuer", provider.URL, "--app", "roady")
	uuids := func(token string) (found []string) {
		for _, root := range []string{"/", "/t/a/", "/t/b", "/t/tenant_a/"} {
			reply := server.Client().WithToken(token).Get(t, root).Want(200)
			assert.Equal(t, "Welcome", reply.String("couchdb"))
			found = append(found, reply.String("uuid"))
		}
		return found
	}
	first := uuids("")
	assert.NotEqual(t, first[0], first[1])
	assert.NotEqual(t, first[1], first[2])
	assert.Equal(t, first[1], first[3])

	server.Restart()
	for _, token := range []string{"", "nonsense", provider.Token("ann", nil), provider.Token("ann", doc{"exp": 1})} {
		assert.Equal(t, first, uuids(token))
	}
	assert.NotEqual(t, first[1], harness.Start(t, "--dev").Client().Get(t, "/t/a/").String("uuid"))
}

func TestServerEndpointsAreAnsweredForTheCaller(t *testing.T) {
	t.Parallel()
	shared := sharedName(t)
	server := harness.Start(t, "--dev", "--app", "roady", "--app", "notes", "--self-service", "own/*", "--shared-db", shared)
	band := newTeam(t, server)
	band.owner.Put(t, band.root+"/own%2Fa%2Fb", nil).Want(201)

	session := band.viewer.Get(t, band.root+"/_session").Want(200)
	assert.Equal(t, "user_viewer", session.String("userCtx.name"))
	assert.Contains(t, session.Strings("userCtx.roles"), "viewer")
	assert.Contains(t, band.viewer.Get(t, "/_session").Want(200).Strings("userCtx.roles"), "owner")

	list := func(query string) []string {
		return band.viewer.Get(t, band.root+"/_all_dbs"+query).Want(200).Strings("")
	}
	assert.Equal(t, []string{"notes", "own/a/b", "roady", shared}, list(""))
	assert.Equal(t, []string{"own/a/b"}, list("?descending=true&startkey=%22roady%22&skip=1&limit=1"))
	assert.Equal(t, []string{"own/a/b"}, list("?start_key=%22o%22&end_key=%22roady%22&inclusive_end=false"))
	band.viewer.Get(t, band.root+"/_all_dbs?end_key=null").Want(400)
	assert.Empty(t, list("?skip=9"))
	assert.NotContains(t, band.viewer.Get(t, "/_all_dbs").Strings(""), "own/a/b")

	uuids := band.viewer.Get(t, "/_uuids?count=2").Want(200).Strings("uuids")
	assert.Regexp(t, "^[0-9a-f]{32}$", uuids[0])
	assert.NotEqual(t, uuids[0], uuids[1])
	wantStatuses(t, band.viewer, band.root, map[string]int{
		"GET /_uuids": 200, "GET /_up": 200, "GET /_uuids?count=1001": 400, "GET /_uuids?count=-1": 400, "GET /_all_dbs?limit=x": 400, "GET /_all_dbs?startkey=o": 400,
	})
	wantStatuses(t, server.Client(), "", map[string]int{"GET /_uuids": 401, "GET /_all_dbs": 401, "GET /roady": 401})
}

func TestALocalDatabaseCannotBeMixedIntoAnotherTenant(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	band := newTeam(t, server)
	atHome, inBand := band.member, claiming(t, server, "member", band.id)
	band.owner.Put(t, band.root+"/roady/setlist", doc{}).Want(201)

	got := harness.Node(t, "switch.mjs", doc{"url": server.URL + "/roady", "first": atHome.Token, "others": []string{inBand.Token, band.viewer.Token}})
	assert.Equal(t, []string{"forbidden", "forbidden"}, got.Pluck("refusals", "name"))
	assert.Contains(t, got.String("refusals.0.message"), "one local database for each user and tenant")
	assert.Equal(t, []string{"diary", "later"}, got.Strings("local"))
	assert.Equal(t, []string{"diary", "later"}, atHome.Get(t, "/roady/_all_docs").Pluck("rows", "id"), "the first tenant syncs on")
	assert.Equal(t, []string{"setlist"}, inBand.Get(t, "/roady/_all_docs").Pluck("rows", "id"))
	assert.Empty(t, band.viewer.Get(t, "/roady/_all_docs").Pluck("rows", "id"))

	const checkpoint = "aaaaaaaaaaaaaaaaaaaaaa%3D%3D"
	atHome.Get(t, "/roady/_local/"+checkpoint).Want(404)
	atHome.Put(t, "/roady/_local/settings", doc{}).Want(201)
	server.Restart()
	wantStatuses(t, inBand, "", map[string]int{
		"GET /roady/_local/" + checkpoint: 403, "PUT /roady//_local%2Faaaaaaaaaaaaaaaaaaaaaa== {}": 403,
		"PUT /roady/_local/settings {}": 201, "GET " + band.root + "/roady/_local/" + checkpoint: 404,
	})
}
