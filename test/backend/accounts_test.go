package backend_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestAKeyManagesTheWholeLifeOfTeamsAndUsers(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	ann, bob := server.User(t, "ann"), server.User(t, "bob")
	bob.Put(t, "/notes/a", doc{}).Want(201)
	teams := []string{newTeam(t, ann), newTeam(t, ann), newTeam(t, ann)}
	slices.Sort(teams)
	manager, eraser := newKey(t, server, "TENANT_MANAGE"), newKey(t, server, "TENANT_MANAGE,USER_DELETE")
	limited, other := newKey(t, server, "TENANT_MANAGE", "--only-tenant", teams[1]), newKey(t, server, "DATA_WRITE,USER_DELETE")
	list := func(key *harness.Client, query string) []string {
		return key.Get(t, "/__tenants"+query).Want(200).Pluck("", "_id")
	}
	assert.Equal(t, teams, list(manager, ""))
	assert.Equal(t, teams[:2], list(manager, "?limit=2"))
	assert.Equal(t, teams[2:], list(manager, "?limit=2&after="+teams[1]))
	assert.Equal(t, teams[1:2], list(limited, ""))
	manager.Get(t, "/__tenants?limit=0").Want(400)
	manager.Get(t, "/__tenants/").Want(401)
	other.Get(t, "/__tenants").Want(403)

	team := "/__tenants/" + teams[0]
	member := team + "/members/bob"
	manager.Put(t, member, doc{"role": "member", "groups": []string{"north"}}).Want(200)
	for _, key := range []*harness.Client{limited, other} {
		key.Put(t, team, doc{"name": "No"}).Want(403)
		key.Delete(t, team).Want(403)
		key.Delete(t, "/__tenants/unknown").Want(403)
		key.Post(t, team+"/transfer", doc{"userId": "bob"}).Want(403)
		key.Put(t, member+"/groups/x", nil).Want(403)
	}
	const unused = "tenant_0123456789abcdef"
	manager.Put(t, "/__tenants/"+unused, doc{"_id": unused, "name": "Ownerless"}).Want(404)
	manager.Put(t, team+"?new_edits=false", doc{"_rev": "9-a"}).Want(403)
	manager.Put(t, team, doc{"name": "Renamed"}).Want(200)
	assert.Equal(t, "Renamed", ann.Get(t, team).String("name"))

	for range 2 {
		assert.Equal(t, []string{"a/b c", "north"}, manager.Put(t, member+"/groups/a%2Fb%20c", nil).Want(200).Strings("groups"))
	}
	manager.Put(t, member+"/groups/%20padded", nil).Want(400)
	manager.Put(t, team+"/members/nobody/groups/x", nil).Want(404)
	manager.With("If-Match", `"stale"`).Delete(t, member+"/groups/north").Want(412)
	bob.Put(t, member+"/groups/billing", nil).Want(403)
	ann.Delete(t, member+"/groups/north").Want(200)
	assert.Equal(t, []string{"a/b c"}, bob.Get(t, "/__users/me").Strings("tenants.1.groups"))

	manager.Post(t, team+"/transfer", doc{"userId": "bob"}).Want(200)
	assert.Equal(t, "user_bob", ann.Get(t, team).String("userId"))
	manager.Delete(t, "/__tenants/ann_personal").Want(403)
	manager.Delete(t, team).Want(200)
	assert.Equal(t, teams[1:], list(manager, ""))
	assert.Equal(t, teams, list(manager, "?include_deleted=true"))
	manager.Post(t, team+"/purge", nil).Want(403)
	eraser.Post(t, team+"/purge", nil).Want(200)

	for _, key := range []*harness.Client{manager, other} {
		key.Delete(t, "/__users/bob").Want(403)
		for _, action := range []string{"suspend", "resume", "purge"} {
			key.Post(t, "/__users/bob/"+action, nil).Want(403)
		}
	}
	eraser.Put(t, "/__users/bob", doc{"name": "No"}).Want(401)
	eraser.Post(t, "/__users/bob/suspend", nil).Want(200)
	bob.Get(t, "/notes/a").Want(403)
	eraser.Post(t, "/__users/bob/resume", nil).Want(200)
	bob.Get(t, "/notes/a").Want(200)
	eraser.Post(t, "/__users/bob/purge", nil).Want(409)
	eraser.Delete(t, "/__users/bob").Want(200)
	eraser.Post(t, "/__users/bob/purge", nil).Want(200)
	bob.Get(t, "/notes/a").Want(403)
	assert.NotContains(t, server.Admin(t, "root").Get(t, "/__couchdb/_all_dbs").Want(200).Text(), server.Store.Prefix+"$bob_personal")
}
