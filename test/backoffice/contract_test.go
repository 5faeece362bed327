package backoffice_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/acl"
	"couchgate/api"
	"couchgate/internal/routes"
	"couchgate/test/harness"
	"couchgate/test/tap"
)

// route is a back-office operation, with a request that fits the contract.
type route struct {
	*openapi3.Operation
	method, path string
	body         any
}

func (r route) send(t *testing.T, client *harness.Client) *harness.Reply {
	return keyed(client, "").Do(t, r.method, r.path, r.body)
}

func (r route) needs() (permissions []string) {
	listed, _ := r.Extensions["x-permissions"].([]any)
	for _, permission := range listed {
		permissions = append(permissions, permission.(string))
	}
	return permissions
}

func backOfficeRoutes() (all []route) {
	values := strings.NewReplacer("{roleName}", "USER", "{projectId}", "notes", "{system_uuid}", system)
	queries := map[string]string{"listUsers": "?page=1&pageSize=1", "getUserByForeignId": "?foreignId=x"}
	bodies := map[string]any{
		"login": doc{"username": "x", "password": password}, "createUserWithPassword": account("x"), "identifyUser": doc{"email": "y@example.com"},
		"defineAttribute": doc{"type": "string"},
	}
	for template, item := range contract().Paths.Map() {
		for method, op := range item.Operations() {
			if !slices.Contains([]string{"users", "identify", "foreign-id", "system-users", "admin"}, op.Tags[0]) {
				continue
			}
			r := route{op, method, parameter.ReplaceAllString(values.Replace(template), "nobody") + queries[op.OperationID], bodies[op.OperationID]}
			if op.RequestBody != nil && r.body == nil {
				r.body = doc{"name": "x"}
			}
			all = append(all, r)
		}
	}
	return all
}

func TestTheContractIsValidAndServed(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	served := o.server.Client().Get(t, "/openapi.yaml").Want(200)
	assert.True(t, api.Contract() == served.Text(), "the served contract is not api/openapi.yaml")
	loaded, err := openapi3.NewLoader().LoadFromData(served.Body)
	require.NoError(t, err)
	require.NoError(t, loaded.Validate(t.Context()))
	assert.Len(t, backOfficeRoutes(), len(routes.BackOffice))
}

func TestEveryRouteButLoginRefusesBadCredentials(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--clock-skew", "1ms")
	expired := o.signIn(t, doc{"sub": "late", "admin": true, "ttl": 1})
	harness.Until(t, "the token has expired", func() bool { return expired.Get(t, "/users/late").Status == 401 })
	key := o.Header.Get("X-API-Key")
	clients := []*harness.Client{
		o.anyone, expired, o.anyone.WithToken("not.a.token"), o.anyone.With("Authorization", "Basic eDo="), o.anyone.With("Authorization", "Bearer"),
		o.anyone.With("X-API-Key", "nonsense"), o.anyone.With("X-API-Key", key+"A"), o.anyone.WithToken(key[:len(key)-1]),
	}
	for _, r := range backOfficeRoutes() {
		for _, client := range clients {
			if r.OperationID != "login" {
				assert.Contains(t, r.send(t, client).Want(401).Header.Get("WWW-Authenticate"), "Bearer")
			}
		}
	}
	assert.Equal(t, "UNAUTHORIZED", o.anyone.Get(t, "/users/x").String("code"))
	assert.Equal(t, "UNAUTHORIZED", o.anyone.Get(t, "/api/v1/users").String("error.code"))
}

func TestEveryRouteNeedsExactlyItsPermissions(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	user, admin := o.signIn(t, doc{"sub": "plain"}), o.admin(t)
	without := map[string]*harness.Client{}
	for _, lacking := range acl.Permissions() {
		without[lacking] = o.newKey(t, slices.DeleteFunc(acl.Permissions(), func(p string) bool { return p == lacking })...)
	}
	wanted := map[string][]string{
		"createUserWithPassword": {"USER_CREATE"}, "getUserById": {"USER_READ"}, "updateUser": {"USER_UPDATE"}, "patchUser": {"USER_UPDATE"},
		"deleteUser": {"USER_DELETE"}, "listUsers": {"USER_LIST"}, "assignRoleToUser": {"USER_ROLE_MANAGE"}, "removeRoleFromUser": {"USER_ROLE_MANAGE"},
	}
	for _, r := range backOfficeRoutes() {
		if r.OperationID == "login" {
			continue
		}
		if r.Tags[0] == "users" {
			assert.Equal(t, wanted[r.OperationID], r.needs(), r.OperationID)
		}
		r.send(t, user).Want(403)
		assert.NotContains(t, []int{401, 403}, r.send(t, admin).Status, r.OperationID)
		for lacking, key := range without {
			refused := slices.Contains(r.needs(), lacking) || slices.Contains(r.needs(), "ADMINISTRATOR")
			assert.Equal(t, refused, r.send(t, key).Status == 403, "%s without %s", r.OperationID, lacking)
		}
	}
}

func TestEveryRouteRefusesWhatTheContractDoesNotName(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--max-json-size", "4KiB")
	for _, r := range backOfficeRoutes() {
		invalid := 400
		if r.OperationID == "createUser" {
			invalid = 422
		}
		client := keyed(o.Client, "")
		if r.body == nil {
			if r.Responses.Status(400) != nil {
				separator := map[bool]string{true: "&", false: "?"}[strings.Contains(r.path, "?")]
				assert.Contains(t, client.Do(t, r.method, r.path+separator+"colour=red", nil).Want(400).Text(), "colour")
			}
			continue
		}
		r.path = strings.Replace(r.path, "/api/v1/users/nobody", "/api/v1/users/root", 1)
		assert.Contains(t, client.Do(t, r.method, r.path, doc{"colour": "red"}).Want(invalid).Text(), `unknown field \"colour\"`)
		for _, body := range []string{``, `{`, `[]`, `null`, `{} {}`, "{\"name\":\"\xff\"}", `{"name":` + strings.Repeat("[", 100) + strings.Repeat("]", 100) + `}`} {
			client.Do(t, r.method, r.path, body).Want(invalid)
		}
		client.With("Content-Type", "text/plain").Do(t, r.method, r.path, r.body).Want(415)
		assert.Contains(t, client.Do(t, r.method, r.path, doc{"name": strings.Repeat("x", 5000)}).Want(413).Text(), "--max-json-size")
	}

	raw := o.server.Client().With("X-API-Key", o.Header.Get("X-API-Key"))
	wrongMethod := raw.Delete(t, "/users").Want(405)
	assert.Equal(t, "METHOD_NOT_ALLOWED", wrongMethod.String("code"))
	assert.Equal(t, "GET, POST", wrongMethod.Header.Get("Allow"))
	assert.Equal(t, "METHOD_NOT_ALLOWED", raw.Post(t, "/api/v1/users/root", nil).Want(405).String("error.code"))
	assert.Equal(t, "COMMON_405", raw.Get(t, systemPath("1")).Want(405).String("code"))
	for _, path := range []string{"/users/root/else", "/api/v1/users/root/else", "/api/v2/users", "/login/x"} {
		assert.Equal(t, "NOT_FOUND", raw.Get(t, path).Want(404).String("code"), path)
	}
	for _, id := range []string{"%00", "%FF", "a%2Fb", "..", strings.Repeat("x", 5000)} {
		o.Get(t, "/users/"+id).Want(400, 404)
	}
}

func TestSwitchedOffTheRoutesDoNotExist(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "notes")
	key := server.Admin(t, "root").Post(t, "/api/v1/admin/api-keys", doc{"name": "k"}).Want(201).String("data.key")
	unknown := server.Client().Get(t, "/api/no/such/path").Want(404).Text()
	assert.JSONEq(t, `{"code":"NOT_FOUND","message":"not found"}`, unknown)

	server.RestartWithoutDev("--issuer", "http://127.0.0.1:1", "--jwt-secret", strings.Repeat("s", 32), "--app", "notes", "--admin-sub", "root")
	admin := server.Client().WithToken(strings.TrimSpace(server.Store.Run(t, "token", "--sub", "root").Want(0).Stdout))
	admin.Get(t, "/__users/me").Want(200)
	for _, r := range backOfficeRoutes() {
		for _, client := range []*harness.Client{server.Client(), admin, server.Client().WithToken(key)} {
			assert.Equal(t, unknown, r.send(t, client).Want(404).Text(), r.OperationID)
		}
	}
	server.Client().Get(t, "/health").Want(200)
	admin.With("Content-Type", "text/plain").Put(t, "/notes/users/by-foreign-id", "attached").Want(201)
	assert.Equal(t, "attached", admin.Get(t, "/notes/users/by-foreign-id").Want(200).Text())
}

func TestWhileTheStoreIsAwayEveryRouteAsksForARetry(t *testing.T) {
	store := tap.Start(t)
	o := openOn(t, store.Store)
	store.Intercept(func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) })
	routes := backOfficeRoutes()
	replies, statuses := atOnce(t, len(routes), func(i int) (*harness.Reply, error) {
		return keyed(o.Client, "").Try(t, routes[i].method, routes[i].path, routes[i].body)
	})
	assert.Equal(t, map[int]int{503: len(routes)}, statuses)
	for _, reply := range replies {
		assert.NotEmpty(t, reply.Header.Get("Retry-After"))
		assert.NotRegexp(t, `(?i)retryable|127\.0\.0\.1|registry`, reply.Text())
	}
	assert.Equal(t, "SERVICE_UNAVAILABLE", o.Get(t, "/users/x").String("code"))
	o.anyone.Get(t, "/health").Want(200)

	store.Intercept(nil)
	o.create(t, "back")
	assert.Equal(t, 1, o.list(t, "username=back").Int("totalCount"))
}

func TestAnUnexpectedFailureTellsNothingOfItsCause(t *testing.T) {
	store := tap.Start(t)
	o := openOn(t, store.Store)
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if !strings.Contains(r.URL.Path, "/apikey:") {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("ETag", `"1-a"`)
		_, _ = w.Write([]byte(`{"_id":"x","_rev":"1-a","permissions":7}`))
	})
	assert.JSONEq(t, `{"code":"INTERNAL_ERROR","message":"internal error"}`, o.Get(t, "/users/x").Want(500).Text())
	assert.JSONEq(t, `{"error":{"code":"INTERNAL_ERROR","message":"internal error"}}`, o.Get(t, "/api/v1/users").Want(500).Text())
	assert.JSONEq(t, `{"error":"Internal server error","code":"user/server-error","details":"internal error"}`,
		o.Get(t, foreign("foreignId", "x", "secureMetadata", `{"a":"`+secure+`"}`)).Want(500).Text())
	assert.Equal(t, "COMMON_500", keyed(o.Client, "").Post(t, systemPath("x"), doc{"name": "X"}).Want(500).String("code"))
	harness.Until(t, "each failure is logged", func() bool { return len(o.server.Logged("request_failed")) == 4 })
}

func TestTheVirtualTeamAndTokenRoutesFitTheContract(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--self-erase", "1h")
	// Ann has every secret that a user can have, and the checker looks for them in each reply.
	id := o.Get(t, foreign("foreignId", "ann", "username", "ann", "secureMetadata", `{"pin":"`+secure+`"}`)).Want(201).String("user.id")
	o.Patch(t, "/users/"+id, doc{"password": password}).Want(200)
	ann, bob, admin := o.login(t, "ann"), o.signIn(t, doc{"sub": "bob"}), o.admin(t)

	for _, path := range []string{"/health", "/_up", "/.well-known/jwks.json", "/__users/me?revs=true"} {
		ann.Get(t, path).Want(200)
	}
	ann.Post(t, "/__bootstrap", nil).Want(200)
	ann.Put(t, "/__users/me", doc{"name": "Ann"}).Want(200)
	ann.Put(t, "/__users/me", doc{"sub": "x"}).Want(400)
	bob.Get(t, "/__users/"+id).Want(403)
	teamID := ann.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
	team := "/__tenants/" + teamID
	ann.Post(t, "/__token", doc{"active_tenant_id": teamID}).Want(200)
	ann.Put(t, team, doc{"metadata": doc{"a": 1}}).Want(200)
	ann.Put(t, team, doc{"_rev": "1-0", "name": "x"}).Want(409)
	bob.Post(t, "/__invitations/accept", doc{"token": ann.Post(t, team+"/invitations", doc{"role": "member"}).Want(201).String("token")}).Want(200)
	unused := ann.Post(t, team+"/invitations", doc{"role": "viewer", "email": "c@example.com", "expiresIn": 60}).Want(201).String("id")
	for _, path := range []string{"/__tenants", team, team + "/members", team + "/invitations", team + "/export"} {
		ann.Get(t, path).Want(200)
	}
	ann.Delete(t, team+"/invitations/"+unused).Want(200)
	ann.Put(t, team+"/members/bob", doc{"role": "admin"}).Want(200)

	for table, own := range map[string]string{"/__users": id, "/__tenants": teamID} {
		for _, path := range []string{"/", "/_changes?include_docs=true", "/_changes?feed=longpoll&include_docs=true", "/_all_docs?include_docs=true"} {
			ann.Get(t, table+path).Want(200)
		}
		ann.Post(t, table+"/_changes?filter=_doc_ids", doc{"doc_ids": []string{own}}).Want(200)
		ann.Post(t, table+"/_all_docs", doc{"keys": []string{own, "none"}}).Want(200)
		ann.Post(t, table+"/_bulk_get?revs=true", doc{"docs": []doc{{"id": own}, {"id": "none"}}}).Want(200)
		ann.Post(t, table+"/_revs_diff", doc{own: []string{"9-" + strings.Repeat("a", 32)}}).Want(200)
		ann.Post(t, table+"/_bulk_docs", doc{"docs": []doc{{"_id": own, "name": "New"}, {"_id": own, "type": "x"}}}).Want(200)
		ann.Post(t, table+"/_bulk_docs", doc{"new_edits": false, "docs": []doc{{"_id": own, "_rev": "1-" + strings.Repeat("b", 32), "type": "x"}}}).Want(201)
		ann.Put(t, table+"/_local/c", doc{"last_seq": 1}).Want(201)
		ann.Get(t, table+"/_local/c").Want(200)
		ann.Delete(t, table+"/_local/c").Want(200)
	}

	admin.Put(t, team+"/quota", doc{"maxSize": "10MiB"}).Want(200)
	ann.Get(t, team+"/usage").Want(200)
	admin.Delete(t, team+"/quota").Want(200)

	ann.Post(t, "/__users/me/device-keys", doc{"name": "Phone"}).Want(201)
	ann.Delete(t, "/__users/me/device-keys/"+ann.Get(t, "/__users/me/device-keys").Want(200).String("0.id")).Want(200)
	ann.Post(t, "/__users/me/password", doc{"currentPassword": "wrong", "newPassword": password}).Want(403)
	ann = ann.WithToken(ann.Post(t, "/__users/me/password", doc{"currentPassword": password, "newPassword": password}).Want(200).String("token"))

	ann.Put(t, team+"/members/bob/groups/north", nil).Want(200)
	ann.Delete(t, team+"/members/bob/groups/north").Want(200)
	ann.Post(t, team+"/transfer", doc{"userId": "bob"}).Want(200)
	ann.Post(t, "/__users/me/erase", nil).Want(200)
	o.login(t, "ann").Post(t, "/__users/me/keep", nil).Want(200)
	bob.Delete(t, team+"/members/"+id).Want(200)
	bob.Delete(t, team).Want(200)
	bob.Post(t, team+"/restore", nil).Want(200)
	admin.Delete(t, team).Want(200)
	admin.Post(t, team+"/purge", nil).Want(200)
	admin.Post(t, "/__users/"+id+"/suspend", nil).Want(200)
	admin.Get(t, "/__users/"+id).Want(200)
	admin.Post(t, "/__users/"+id+"/resume", nil).Want(200)
	admin.Delete(t, "/__users/bob").Want(200)
	admin.Post(t, "/__users/bob/purge", nil).Want(200)
	admin.Delete(t, "/__users/"+id).Want(200)
	admin.Get(t, "/__users/"+id+"?include_deleted=true").Want(200)
	admin.Post(t, "/__users/"+id+"/restore", nil).Want(200)
	for _, path := range []string{"/api/v1/admin/users", "/api/v1/admin/users/" + id, "/api/v1/users", "/api/v1/users/" + id, "/api/v1/admin/api-keys"} {
		o.Get(t, path).Want(200)
	}

	registry := "/__couchdb/" + o.server.Store.Prefix + "_registry/_all_docs?include_docs=true"
	o.server.Admin(t, "root").Get(t, registry).Want(403)

	for _, item := range contract().Paths.Map() {
		for _, op := range item.Operations() {
			if slices.Contains([]string{"virtual-tables", "teams", "tokens", "health"}, op.Tags[0]) {
				_, called := o.checker.succeeded.Load(op.OperationID)
				assert.True(t, called, "this test does not call %s", op.OperationID)
			}
		}
	}
}
