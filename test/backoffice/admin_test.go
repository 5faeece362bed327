package backoffice_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/acl"
	"couchgate/test/harness"
)

func TestTheCommandManagesKeysWhileTheServerRuns(t *testing.T) {
	o := open(t)
	run := func(args ...string) harness.Result {
		return o.server.Store.Run(t, append([]string{"apikey"}, args...)...)
	}
	created := run("create", "--name", "ci").Want(0)
	assert.Regexp(t, `^cgk_\w+\n$`, created.Stdout)
	assert.NotRegexp(t, secrets, created.Stderr)
	key := strings.TrimSpace(created.Stdout)
	o.anyone.WithToken(key).Get(t, "/api/v1/admin/overview").Want(200)
	o.anyone.WithToken(key).Get(t, "/__users/me").Want(401)
	reader := o.anyone.With("X-API-Key", strings.TrimSpace(run("create", "--name", "ci", "--permission", "USER_READ,USER_LIST").Want(0).Stdout))
	reader.Get(t, "/users/root").Want(200)
	reader.Delete(t, "/users/root").Want(403)

	listed := run("list").Want(0).Stdout
	assert.NotRegexp(t, secrets, listed)
	assert.Regexp(t, `(?m)^\w{16} +ci +\S+ +USER_READ,USER_LIST$`, listed)
	assert.Contains(t, run("revoke", "ci").Want(1).Stderr, "2 keys have this name")
	run("revoke", o.Get(t, "/api/v1/admin/api-keys").String("data.1.id")).Want(0)
	o.anyone.WithToken(key).Get(t, "/users/root").Want(401)
	assert.NotRegexp(t, secrets, run("revoke", key).Want(1).Stderr)
	run("revoke", "ci").Want(0)
	reader.Get(t, "/users/root").Want(401)
	assert.Contains(t, run("create", "--name", "x", "--permission", "ALL").Want(2).Stderr, "--permission")
}

func TestAKeyHasNoMoreThanItsMaker(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	const keys = "/api/v1/admin/api-keys"
	made := o.Post(t, keys, doc{"name": "second"}).Want(201).At("data")
	assert.Equal(t, acl.Permissions(), made.Strings("permissions"))
	assert.Equal(t, "apikey:"+o.Get(t, keys).String("data.0.id"), made.String("createdBy"))
	o.Delete(t, keys+"/"+made.String("id")).Want(204)
	o.Delete(t, keys+"/"+made.String("id")).Want(404)
	o.anyone.WithToken(made.String("key")).Get(t, keys).Want(401)
	assert.Regexp(t, `"action":"api_key_revoked","actor":"`+made.String("createdBy")+`","key":"`+made.String("id"), o.server.Log())
	for _, body := range []doc{{"name": " "}, {"name": "x", "permissions": []string{}}, {"name": "x", "permissions": []string{"ADMINISTRATOR"}}} {
		o.Post(t, keys, body).Want(400)
	}

	root := o.admin(t)
	team := root.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
	limited := func(field, value string) *harness.Reply {
		return root.Post(t, keys, doc{"name": "x", "permissions": []string{"DATA_READ"}, field: []string{value}})
	}
	limited("apps", "notes").Want(201)
	limited("tenants", team).Want(201)
	root.Delete(t, "/__tenants/"+team).Want(200)
	for value, field := range map[string]string{"nots": "apps", "*": "apps", "tenant_typo": "tenants", team: "tenants"} {
		assert.Contains(t, limited(field, value).Want(400).String("error.message"), `cannot be limited to "`+value)
	}
	create := []string{"apikey", "create", "--name", "x", "--permission", "DATA_READ"}
	assert.Contains(t, o.server.Store.Run(t, append(create, "--only-tenant", "typo")...).Want(1).Stderr, "no tenant has this id")
	assert.Contains(t, o.server.Store.Run(t, append(create, "--only-app", "Notes")...).Want(2).Stderr, "is not an app")

	o.server.Restart("--dev", "--role-permissions", "ADMIN=USER_READ")
	admin := o.admin(t)
	admin.Post(t, keys, doc{"name": "x", "permissions": []string{"USER_READ", "USER_DELETE"}}).Want(403)
	assert.Equal(t, []string{"USER_READ"}, admin.Post(t, keys, doc{"name": "x"}).Want(201).Strings("data.permissions"))
}

func TestAdministratorsSeeUsersTenantsAndTotals(t *testing.T) {
	o := open(t)
	admin, ann := o.admin(t), o.signIn(t, doc{"sub": "Ann1", "name": "Ann Lee", "email": "lee@example.org"})
	team := ann.Post(t, "/__tenants", doc{"name": "The Band"}).Want(200).String("_id")
	closed := ann.Post(t, "/__tenants", doc{"name": "Old Band"}).Want(200).String("_id")
	ann.Delete(t, "/__tenants/"+closed).Want(200)
	writer := o.server.User(t, "Ann1")
	writer.Put(t, "/t/"+team+"/notes/a", doc{"text": "hi"}).Want(201)
	writer.Put(t, "/t/"+team+"/notes/b", doc{"_deleted": true}).Want(200, 201)
	gone := o.Get(t, foreign("foreignId", "g", "username", "ghost")).Want(201).String("user.id")
	o.Delete(t, "/users/"+gone).Want(204)

	for query, want := range map[string][]string{
		"users": {gone, "user_Ann1", "user_root"}, "users?pageSize=2&page=2": {"user_root"}, "users?status=active": {"user_Ann1", "user_root"},
		"users?status=deleted": {gone}, "users?search=N+l": {"user_Ann1"}, "users?search=.org": {"user_Ann1"}, "users?search=HOST": {gone},
		"users?search=principal_ann1": {"user_Ann1"}, "users?search=&role=GUEST": nil,
		"tenants?search=band": {closed, team}, "tenants?personal=false&status=active": {team}, "tenants?status=deleted": {closed},
		"tenants?personal=true&search=user_ann": {"tenant_Ann1_personal"},
	} {
		assert.Equal(t, strings.Join(want, " "), strings.Join(admin.Get(t, "/api/v1/admin/"+query).Want(200).Pluck("data", "id"), " "), query)
	}

	assert.Equal(t, "user_root", admin.Get(t, "/api/v1/admin/users/me").Want(200).String("data.id"))
	assert.Equal(t, []string{"Ann's Workspace", "The Band"}, admin.Get(t, "/api/v1/admin/users/Ann1").Want(200).Pluck("data.tenants", "name"))
	deleted := admin.Get(t, "/api/v1/admin/users/"+gone).Want(200)
	assert.True(t, deleted.Bool("data.deleted"))
	assert.Equal(t, doc{"kind": "foreign", "scope": "notes", "id": "g"}, deleted.Doc("data.externalId"))
	assert.Subset(t, admin.Get(t, "/api/v1/admin/tenants/"+closed).Want(200).Doc("data"), doc{"deleted": true, "ownerName": "Ann Lee", "memberCount": 1.0})
	databases := admin.Get(t, "/api/v1/admin/tenants/"+team+"/databases").Want(200)
	assert.Len(t, databases.Items("data"), 1)
	assert.Subset(t, databases.Doc("data.0"), doc{"name": "notes", "docCount": 1.0, "deletedDocCount": 1.0})
	assert.Positive(t, databases.Int("data.0.dataBytes"))

	overview := admin.Get(t, "/api/v1/admin/overview").Want(200).At("data")
	assert.JSONEq(t, `{"users":2,"deletedUsers":1,"tenants":3,"teams":1,"deletedTenants":1}`, overview.At("counts").Text())
	assert.True(t, overview.Bool("store.healthy"))
	assert.Equal(t, harness.CouchDBURL() == "", overview.String("store.kind") == "embedded")
	assert.Greater(t, overview.Int("instance.requests"), 20)

	admin.Post(t, "/__users/Ann1/suspend", nil).Want(200)
	for status, want := range map[string]string{"active": "user_root", "suspended": "user_Ann1", "deleted": gone} {
		assert.Equal(t, []string{want}, admin.Get(t, "/api/v1/admin/users?status="+status).Want(200).Pluck("data", "id"))
	}

	admin.Post(t, "/__tenants/"+closed+"/purge", nil).Want(200)
	assert.Empty(t, admin.Get(t, "/api/v1/admin/tenants?status=deleted").Items("data"))
	for _, path := range []string{"users/nobody", "tenants/" + closed, "tenants/nobody/databases"} {
		admin.Get(t, "/api/v1/admin/"+path).Want(404)
	}
}
