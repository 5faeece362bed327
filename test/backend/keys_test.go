package backend_test

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestEachPermissionOpensItsOwnRoutes(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "jobs,notes", "--shared-db", "news:rw")
	owner := server.User(t, "owner")
	team, other := newTeam(t, owner), newTeam(t, owner)
	owner.Put(t, "/t/"+team+"/jobs/a", doc{}).Want(201)
	const all = "DATA_READ,DATA_WRITE,TENANT_MANAGE,EVENT_READ"
	old := server.Client().WithToken(strings.TrimSpace(server.Store.Run(t, "apikey", "create", "--name", "default").Want(0).Stdout))
	callers := []*harness.Client{
		newKey(t, server, "DATA_READ"), newKey(t, server, "DATA_WRITE"), newKey(t, server, "TENANT_MANAGE"), newKey(t, server, "EVENT_READ"),
		newKey(t, server, all, "--only-app", "notes"), newKey(t, server, all, "--only-tenant", strings.TrimPrefix(other, "tenant_")),
		old, server.Admin(t, "root"), server.Client(),
	}
	find := doc{"selector": doc{}}
	for _, c := range []struct {
		method, path string
		body         any
		// want is in the order of callers.
		want [9]int
	}{
		{"GET", "/t/{team}/jobs/a", nil, [9]int{200, 403, 403, 403, 403, 403, 401, 403, 401}},
		{"GET", "/t/{team}/jobs/_changes", nil, [9]int{200, 403, 403, 403, 403, 403, 401, 403, 401}},
		{"POST", "/t/{team}/jobs/_find", find, [9]int{200, 403, 403, 403, 403, 403, 401, 403, 401}},
		{"POST", "/t/{team}/jobs", doc{}, [9]int{403, 201, 403, 403, 403, 403, 401, 403, 401}},
		{"POST", "/t/{team}/jobs/_revs_diff", doc{}, [9]int{200, 200, 403, 403, 403, 403, 401, 403, 401}},
		{"POST", "/t/{team}/notes", doc{}, [9]int{403, 201, 403, 403, 201, 403, 401, 403, 401}},
		{"PUT", "/t/{team}/jobs/_design/x", doc{}, [9]int{403, 403, 403, 403, 403, 403, 401, 403, 401}},
		{"POST", "/t/{team}/notes/_compact", doc{}, [9]int{403, 403, 403, 403, 202, 403, 401, 403, 401}},
		{"POST", "/t/{team}/notes/_view_cleanup", doc{}, [9]int{403, 403, 403, 403, 403, 403, 401, 403, 401}},
		{"GET", "/t/nobody/jobs/a", nil, [9]int{404, 404, 403, 403, 403, 403, 401, 403, 401}},
		{"GET", "/jobs/a", nil, [9]int{403, 403, 403, 403, 403, 403, 401, 404, 401}},
		{"GET", "/t/{team}/news/a", nil, [9]int{403, 403, 403, 403, 403, 403, 401, 403, 401}},
		{"GET", "/__tenants/{team}", nil, [9]int{403, 403, 200, 403, 200, 403, 401, 200, 401}},
		{"GET", "/__tenants/{team}/members", nil, [9]int{403, 403, 200, 403, 200, 403, 401, 200, 401}},
		{"POST", "/__tenants/{team}/invitations", doc{"role": "member"}, [9]int{403, 403, 201, 403, 201, 403, 401, 201, 401}},
		{"POST", "/__tenants", doc{"name": "New", "userId": "owner"}, [9]int{403, 403, 200, 403, 200, 403, 401, 200, 401}},
		{"GET", "/__tenants/{team}/usage", nil, [9]int{403, 403, 200, 403, 200, 403, 401, 200, 401}},
		{"PUT", "/__tenants/{team}/quota", doc{"maxSize": 0}, [9]int{403, 403, 200, 403, 200, 403, 401, 200, 401}},
		{"DELETE", "/__tenants/" + other + "/quota", nil, [9]int{403, 403, 200, 403, 200, 403, 401, 200, 401}},
		{"POST", "/__tenants/{team}/purge", nil, [9]int{403, 403, 403, 403, 403, 403, 401, 409, 401}},
		{"GET", "/__tenants/_changes", nil, [9]int{401, 401, 401, 401, 401, 401, 401, 200, 401}},
		{"GET", "/__users/owner", nil, [9]int{401, 401, 401, 401, 401, 401, 401, 200, 401}},
		{"GET", "/__couchdb/_all_dbs", nil, [9]int{401, 401, 401, 401, 401, 401, 401, 200, 401}},
		{"GET", "/users/owner", nil, [9]int{403, 403, 403, 403, 403, 403, 200, 200, 401}},
		{"GET", "/__events", nil, [9]int{403, 403, 403, 200, 200, 200, 403, 403, 401}},
		{"GET", "/__events?app=jobs", nil, [9]int{403, 403, 403, 200, 403, 200, 403, 403, 401}},
		{"GET", "/__events?include_docs=true", nil, [9]int{403, 403, 403, 403, 200, 200, 403, 403, 401}},
		{"POST", "/__all/jobs/_find", find, [9]int{200, 403, 403, 403, 403, 200, 403, 403, 401}},
		{"GET", "/__all/jobs/_design/x/_view/y", nil, [9]int{200, 403, 403, 403, 403, 200, 403, 403, 401}},
		{"POST", "/api/v1/admin/api-keys", doc{"name": "x", "permissions": []string{"DATA_READ"}}, [9]int{403, 403, 403, 403, 403, 403, 403, 201, 401}},
		{"GET", "/api/v1/admin/webhooks", nil, [9]int{403, 403, 403, 403, 403, 403, 403, 200, 401}},
		{"POST", "/api/v1/admin/webhooks/x/replay", nil, [9]int{403, 403, 403, 403, 403, 403, 403, 404, 401}},
	} {
		var got [9]int
		for i, caller := range callers {
			got[i] = caller.Do(t, c.method, strings.Replace(c.path, "{team}", team, 1), c.body).Status
		}
		assert.Equal(t, c.want, got, "%s %s", c.method, c.path)
	}

	assert.NotContains(t, callers[4].Get(t, "/__events?limit=1000").Text(), `"jobs"`, "a key's apps narrow its events")
	assert.NotContains(t, callers[5].Get(t, "/__events?limit=1000").Text()+callers[5].Post(t, "/__all/jobs/_find", find).Text(), team, "and so do its tenants")
	assert.Contains(t, server.Store.Run(t, "apikey", "create", "--name", "x", "--only-app", "jobs").Want(2).Stderr, "limited to some apps")
	assert.Contains(t, server.Store.Run(t, "apikey", "list").Want(0).Stdout, "only in the tenants ["+other+"]")
	server.Client().With("X-API-Key", callers[0].Token).Get(t, "/t/"+team+"/jobs/a").Want(200)
	owner.With("X-API-Key", "a gateway's own").Get(t, "/t/"+team+"/jobs/a").Want(200)
}

func TestAKeyManagesTeamsWithoutTheUsersAPI(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--issuer", "http://127.0.0.1:1", "--jwt-secret", strings.Repeat("s", 32), "--app", "jobs")
	user := func(sub string) *harness.Client {
		client := server.Client().WithToken(strings.TrimSpace(server.Store.Run(t, "token", "--sub", sub).Want(0).Stdout))
		client.Get(t, "/__users/me").Want(200)
		return client
	}
	owner, guest, key := user("owner"), user("guest"), newKey(t, server, "TENANT_MANAGE,DATA_READ,DATA_WRITE")

	for _, nobody := range []any{nil, "", "unknown", 7} {
		assert.Contains(t, key.Post(t, "/__tenants", doc{"name": "Acme", "userId": nobody}).Want(400).String("reason"), "userId")
	}
	team := key.Post(t, "/__tenants", doc{"name": "Acme", "userId": "owner"}).Want(200).String("_id")
	path, jobs := "/__tenants/"+team, "/t/"+team+"/jobs"
	assert.Equal(t, []string{"user_owner"}, owner.Get(t, path).Want(200).Strings("userIds"))
	key.Put(t, path+"/members/guest", doc{"role": "viewer", "groups": []string{"north"}}).Want(200)
	assert.Equal(t, []string{"north"}, guest.Get(t, "/__users/me").Strings("tenants.1.groups"))
	key.Delete(t, path+"/members/owner").Want(403)
	invite := func() doc {
		key.Delete(t, path+"/members/guest").Want(200)
		return doc{"token": key.Post(t, path+"/invitations", doc{"role": "member"}).Want(201).String("token")}
	}
	guest.Post(t, "/__invitations/accept", invite()).Want(200)
	actor := "apikey:" + strings.Split(key.Token, "_")[1]
	assert.Contains(t, server.Log(), `"action":"member_removed","actor":"`+actor+`"`)

	owner.Put(t, jobs+"/from-owner", doc{}).Want(201)
	assert.Equal(t, []string{"from-key", "from-owner"}, harness.Node(t, "sync.mjs", doc{"url": server.URL + jobs, "key": key.Token}).Strings(""))
	owner.Get(t, jobs+"/from-key").Want(200)

	open, feed := invite(), key.Open(t, "GET", jobs+"/_changes?feed=continuous&since=now&heartbeat=100", nil)
	server.Store.Run(t, "apikey", "revoke", key.Token).Want(0)
	owner.Put(t, jobs+"/later", doc{}).Want(201)
	rest, err := io.ReadAll(feed.Body)
	require.NoError(t, err)
	assert.NotContains(t, string(rest), "later", "a feed ends with its key")
	key.Get(t, jobs+"/later").Want(401)
	guest.Post(t, "/__invitations/accept", open).Want(404)
}

func TestAKeyGoesPastTheRulesAndCopiesStayOutOfSight(t *testing.T) {
	t.Parallel()
	rules := t.TempDir()
	writeFile(t, rules, "jobs.yaml", "read: doc.assignee == user.id\ncreate: doc.assignee == user.id\n")
	server := harness.Start(t, "--dev", "--app", "jobs", "--rules", rules)
	key, ann := newKey(t, server, "DATA_READ,DATA_WRITE,EVENT_READ"), server.User(t, "ann")
	const jobs = "/t/ann_personal/jobs"
	ann.Get(t, jobs).Want(200)
	feed := readFromNow(t, key, "&types=document.changed,database.deleted")

	ann.Put(t, jobs+"/own", doc{"assignee": "user_ann"}).Want(201)
	ann.Post(t, jobs+"/_bulk_docs", doc{"new_edits": false, "docs": []doc{{"_id": "refused", "_rev": "1-a"}}}).Want(201)
	assert.Equal(t, "refused", ann.Get(t, jobs+"/_refused").String("rows.0.id"))
	key.Put(t, jobs+"/hidden", doc{"assignee": "user_bob"}).Want(201)
	ann.Get(t, jobs+"/hidden").Want(404)
	key.Get(t, jobs+"/hidden").Want(200)
	assert.Len(t, key.Get(t, jobs+"/_changes?feed=longpoll").Want(200).Items("results"), 2)

	assert.Equal(t, []string{"document.changed jobs own", "document.changed jobs hidden"}, summaries(feed.until(t, "document.changed jobs hidden")))
	rows, _ := lines(t, key.Post(t, "/__all/jobs/_find", doc{"selector": doc{}, "fields": []string{"_id"}}))
	assert.Equal(t, []doc{
		{"tenant": "tenant_ann_personal", "doc": doc{"_id": "hidden"}}, {"tenant": "tenant_ann_personal", "doc": doc{"_id": "own"}},
	}, rows)
}
