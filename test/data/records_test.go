package data

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestAnAppsDocumentsAreNotTakenForUsersOrTenants(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	source, server := newSource(t), harness.Start(t, "--dev")
	sitter := source.couch.newDatabase(t)
	sitter.add(t, user("dee", "dee"), doc{"_id": "event", "Type": "user", "sub": "nobody"})
	source.add(t,
		doc{"_id": "tenant_odd", "type": "tenant", "tenant_id": []string{"red"}, "userId": "user_bob"},
		doc{"_id": "dee", "text": "has only the id of a user"})

	result := server.Store.Run(t, source.importArgs("--users-from", sitter.name)...).Want(1)

	requireFindings(t, result.Stdout, "unplaced", map[string]string{"tenant_odd": "neither text nor", "dee": `no field "tenant_id"`})
	assert.Contains(t, result.Stdout, "Users: 3 ")
	assert.NotContains(t, roles(t, server.User(t, "bob")), "tenant_odd")
}

func TestFieldsOfUsersAndTenantsCountOnlyInTheirOwnCase(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	source, server := newSource(t), harness.Start(t, "--dev")
	source.edit(t, "tenant_red", doc{"userIds": []string{"user_ann", "user_bob"}})
	source.couch.Post(t, source.path+"/_bulk_docs", doc{"docs": []json.RawMessage{
		json.RawMessage(`{"_id":"tenant_x","type":"tenant","tenant_id":"x","userId":"user_bob",` +
			`"TYPE":"user","sub":"bob","tenants":[{"tenantId":"red","role":"admin"}]}`),
		json.RawMessage(`{"_id":"tenant_y","type":"tenant","name":"Y","userId":"user_bob","Name":7,"Deleted":true}`),
	}}).Want(201, 202)

	server.Store.Run(t, source.importArgs()...).Want(0)

	assert.Equal(t, map[string]string{
		"tenant_bob_personal": "owner", "tenant_blue": "owner", "tenant_red": "member", "tenant_x": "owner", "tenant_y": "owner",
	}, roles(t, server.User(t, "bob")))
}

func TestCreateTenantsLeavesNoDocumentWithoutATenant(t *testing.T) {
	t.Parallel()
	source, server := newCouch(t).newDatabase(t), harness.Start(t, "--dev")
	// No sign-in will make these two: Ann has another personal tenant, and no subject is empty.
	source.add(t, doc{"_id": "user_ann", "type": "user", "sub": "ann", "personalTenantId": "tenant_a1"},
		doc{"_id": "a", "tenant_id": "ann_personal"}, doc{"_id": "b", "tenant_id": "tenant__personal"})

	server.Store.Run(t, source.importArgs("--create-tenants")...).Want(0)

	ann, root := server.User(t, "ann"), server.Admin(t, "root")
	for id, tenant := range map[string]string{"a": "tenant_ann_personal", "b": "tenant__personal"} {
		root.Put(t, "/__tenants/"+tenant+"/members/ann", doc{"role": "member"}).Want(200)
		ann.Get(t, "/t/"+tenant+"/roady/"+id).Want(200)
	}
}
