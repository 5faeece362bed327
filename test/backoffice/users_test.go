package backoffice_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/acl"
	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestUsersAreCreatedReadUpdatedAndDeleted(t *testing.T) {
	o := open(t)
	created := o.Post(t, "/users", doc{"username": "zoë", "name": "Zoë 李 <b>", "password": password, "emailAddress": " Zoe@Example.COM "}).Want(201)
	path := "/users/" + created.String("id")
	assert.Equal(t, "zoë", created.String("username"))
	assert.Equal(t, "Zoë 李 <b>", created.String("name"))
	assert.Equal(t, "zoe@example.com", created.String("emailAddress"))
	assert.Empty(t, created.Items("roles"))
	assert.Equal(t, created.Text(), o.Get(t, path).Want(200).Text())

	put := o.Put(t, path, doc{"username": "zed", "name": "Zed", "emailAddress": "zed@example.com"}).Want(200)
	assert.Equal(t, []string{"zed", "Zed", "zed@example.com"}, []string{put.String("username"), put.String("name"), put.String("emailAddress")})
	patched := o.Patch(t, path, doc{"name": "Z"}).Want(200)
	assert.Equal(t, []string{"zed", "Z"}, []string{patched.String("username"), patched.String("name")})
	assert.Equal(t, patched.Text(), o.Patch(t, path, doc{}).Want(200).Text())
	assert.Equal(t, "Z", o.login(t, "zed").Get(t, "/__users/me").Want(200).String("name"))
	o.tryLogin(t, "zoë", password).Want(400)

	o.Delete(t, path).Want(204)
	for _, gone := range []string{path, "/users/user_nobody"} {
		for _, reply := range []*harness.Reply{
			o.Get(t, gone), o.Put(t, gone, doc{"name": "x"}), o.Patch(t, gone, doc{"name": "x"}), o.Delete(t, gone),
			o.Post(t, gone+"/roles/USER", nil), o.Delete(t, gone+"/roles/USER"),
		} {
			assert.Equal(t, "NOT_FOUND", reply.Want(404).String("code"))
		}
	}
}

func TestInvalidFieldsAreNamedAndChangeNothing(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	path := o.create(t, "ann")
	before := o.Get(t, path).Text()
	missing := o.Post(t, "/users", doc{"name": "Only"}).Want(400)
	assert.Equal(t, "VALIDATION_ERROR", missing.String("code"))
	assert.Equal(t, []string{"username", "password", "emailAddress"}, missing.Pluck("details.invalidFields", "key"))

	for field, values := range map[string][]any{
		"username":     {"", " ", " ann", "a\u200bnn", "a\x00", strings.Repeat("x", 256), 7, nil},
		"name":         {"", "\t", "a\nb", strings.Repeat("é", 256), true, nil},
		"emailAddress": {"", "plain", "a@", "a b@example.com", "Ann <a@example.com>", "a@b.c, d@e.f", strings.Repeat("x", 260) + "@example.com", nil},
		"password":     {"", strings.Repeat(password, 100), 7, []string{password}, nil},
		"id":           {"user_mine"},
		"roles":        {[]string{"ADMIN"}},
		"Name":         {"x"},
	} {
		for _, value := range values {
			for _, reply := range []*harness.Reply{
				o.Post(t, "/users", with(account("new"), field, value)), o.Put(t, path, doc{field: value}), o.Patch(t, path, doc{field: value}),
			} {
				assert.Equal(t, "VALIDATION_ERROR", reply.Want(400).String("code"))
				assert.Equal(t, []string{field}, reply.Pluck("details.invalidFields", "key"), "%v", value)
			}
		}
	}
	assert.Equal(t, before, o.Get(t, path).Text())
	assert.Zero(t, o.list(t, "username=new").Int("totalCount"))
}

func TestAnAddressHasOneUserUntilTheyAreDeleted(t *testing.T) {
	o := open(t)
	ann, bob := o.create(t, "ann"), o.create(t, "bob")
	assert.Equal(t, "CONFLICT", o.Post(t, "/users", with(account("x"), "emailAddress", " ANN@example.com")).Want(409).String("code"))
	assert.Equal(t, "CONFLICT", o.Put(t, bob, doc{"name": "Lost", "emailAddress": "Ann@example.com"}).Want(409).String("code"))
	assert.Equal(t, "Name of bob", o.Get(t, bob).String("name"))
	o.Patch(t, ann, doc{"emailAddress": "ANN@example.com"}).Want(200)

	o.Post(t, ann+"/roles/ADMIN", nil).Want(204)
	session := o.login(t, "ann")
	session.Delete(t, ann).Want(403)
	o.Delete(t, ann).Want(204)
	session.Get(t, "/__users/me").Want(403)
	o.tryLogin(t, "ann", password).Want(400)
	o.Patch(t, bob, doc{"emailAddress": "ann@example.com"}).Want(200)

	o.admin(t).Post(t, "/__"+ann[1:]+"/restore", nil).Want(200)
	restored := o.Get(t, ann).Want(200)
	assert.Empty(t, restored.Items("roles"))
	assert.Nil(t, restored.Doc("")["emailAddress"])
	o.login(t, "ann")
}

func TestRolesAreIdempotentAndCarryPermissions(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--role-permissions", "GUEST=USER_READ")
	ann := o.create(t, "ann")
	session := o.login(t, "ann")
	o.Delete(t, ann+"/roles/USER").Want(204)
	for range 2 {
		o.Post(t, ann+"/roles/USER", nil).Want(204)
	}
	assert.JSONEq(t, `[{"roleName":"USER","permissions":[]}]`, o.Get(t, ann).At("roles").Text())
	session.Get(t, ann).Want(403)

	o.Post(t, ann+"/roles/GUEST", nil).Want(204)
	session.Get(t, ann).Want(200)
	assert.Equal(t, "FORBIDDEN", session.Get(t, "/users?page=1&pageSize=1").Want(403).String("code"))

	o.Post(t, ann+"/roles/ADMIN", nil).Want(204)
	assert.Equal(t, acl.Permissions(), session.Get(t, ann).Strings("roles.0.permissions"))
	session.Get(t, "/api/v1/admin/overview").Want(200)
	for range 2 {
		o.Delete(t, ann+"/roles/ADMIN").Want(204)
	}
	assert.Equal(t, []string{"GUEST", "USER"}, o.Get(t, ann).Pluck("roles", "roleName"))
	session.Get(t, "/api/v1/admin/overview").Want(403)

	for _, role := range []string{"admin", "OWNER"} {
		assert.Equal(t, "VALIDATION_ERROR", o.Post(t, ann+"/roles/"+role, nil).Want(400).String("code"))
		o.Delete(t, ann+"/roles/"+role).Want(400)
	}
	var actors []string
	for _, line := range o.server.Logged("audit") {
		if line.String("action") == "user_roles_changed" {
			actors = append(actors, line.String("actor"))
		}
	}
	actor := "apikey:" + o.Get(t, "/api/v1/admin/api-keys").String("data.0.id")
	assert.Equal(t, []string{actor, actor, actor, actor}, actors)
}

func TestUpdatingUsersIsNoWayToBecomeAnAdministrator(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--admin-sub", "named", "--role-permissions", "USER=USER_DELETE")
	admin, deleter, plain := o.create(t, "admin"), o.create(t, "deleter"), o.create(t, "plain")
	o.Post(t, admin+"/roles/ADMIN", nil).Want(204)
	o.Post(t, deleter+"/roles/USER", nil).Want(204)
	o.signIn(t, doc{"sub": "named"}).Get(t, "/__users/me").Want(200)

	weak := o.newKey(t, "USER_CREATE", "USER_UPDATE")
	for _, stronger := range []string{admin, deleter, "/users/named"} {
		weak.Patch(t, stronger, doc{"password": "mine"}).Want(403)
		weak.Put(t, stronger, doc{"emailAddress": "mine@example.com"}).Want(403)
		weak.Patch(t, stronger, doc{"name": "Renamed"}).Want(200)
	}
	o.login(t, "admin")
	weak.Patch(t, plain, doc{"password": "new", "emailAddress": "new@example.com"}).Want(200)
	o.Patch(t, admin, doc{"password": "new"}).Want(200)

	o.server.Restart("--dev", "--admin-sub", "later")
	weak.Post(t, "/users", account("later")).Want(201)
	earlier := o.login(t, "later")
	o.signIn(t, doc{"sub": "later", "email": "later@example.com"}).Get(t, "/__users/me")
	o.tryLogin(t, "later", password).Want(400)
	earlier.Get(t, "/api/v1/admin/overview").Want(401)
}

func TestListsAreFilteredAndPaged(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	o.Delete(t, "/users/root").Want(204)
	assert.JSONEq(t, `{"items":[],"page":1,"pageSize":100,"totalCount":0,"totalPages":0,"hasNext":false,"nextPage":null}`, o.list(t, "").Text())

	var all []string
	for i := range 101 {
		all = append(all, o.Get(t, foreign("foreignId", fmt.Sprint(i), "name", fmt.Sprint("Many ", i))).Want(201).String("user.id"))
	}
	var seen []string
	for page := 1; ; {
		reply := o.Get(t, fmt.Sprintf("/users?page=%d&pageSize=40", page)).Want(200)
		assert.Equal(t, []int{page, 40, 101, 3}, []int{reply.Int("page"), reply.Int("pageSize"), reply.Int("totalCount"), reply.Int("totalPages")})
		assert.Len(t, reply.Items("items"), min(40, 101-len(seen)))
		if seen = append(seen, reply.Pluck("items", "id")...); !reply.Bool("hasNext") {
			break
		}
		page = reply.Int("nextPage")
	}
	assert.ElementsMatch(t, all, seen)
	beyond := o.Get(t, "/users?page=2147483647&pageSize=100").Want(200)
	assert.Empty(t, beyond.Items("items"))
	assert.Equal(t, 101, beyond.Int("totalCount"))

	o.create(t, "ann")
	o.Post(t, o.create(t, "anna")+"/roles/USER", nil).Want(204)
	o.Post(t, o.create(t, "bob")+"/roles/USER", nil).Want(204)
	for filters, want := range map[string][]string{
		"username=ANN": {"ann"}, "emailAddress=Anna@example.com": {"anna"}, "name=OF+ann": {"ann", "anna"}, "role=USER": {"anna", "bob"},
		"role=USER&name=ann": {"anna"}, "username=ann&emailAddress=bob@example.com": nil, "role=ADMIN": nil, "name=.*": nil, "emailAddress=+": nil,
	} {
		reply := o.list(t, filters)
		assert.Equal(t, strings.Join(want, " "), strings.Join(reply.Pluck("items", "username"), " "), filters)
		assert.Equal(t, len(want), reply.Int("totalCount"), filters)
	}
	for _, query := range []string{
		"", "page=1", "pageSize=1", "page=0&pageSize=1", "page=-1&pageSize=1", "page=1&pageSize=0", "page=1&pageSize=101", "page=x&pageSize=1",
		"page=1.5&pageSize=1", "page=&pageSize=1", "page=99999999999999999999&pageSize=1", "page=1&page=2&pageSize=1",
		"page=1&pageSize=1&sort=name", "page=1&pageSize=1&role=KING", "page=1&pageSize=1&name=%FF", "page=1&pageSize=1&name=%",
	} {
		assert.Equal(t, "VALIDATION_ERROR", o.Get(t, "/users?"+query).Want(400).String("code"), query)
	}

	before := o.list(t, "").Text()
	o.server.Restart()
	assert.Equal(t, before, o.list(t, "").Text())
}

func TestTheIndexReadsMoreThanOnePageOfTheStore(t *testing.T) {
	store := tap.Start(t)
	o := openOn(t, store.Store)
	registry := "/" + store.Store.Prefix + "_registry"
	const count = 1100
	users := make([]doc, count)
	for i := range users {
		id := fmt.Sprintf("user_bulk%04d", i)
		users[i] = doc{"_id": "user:" + id, "id": id, "name": "Bulk", "createdAt": "2020-01-01T00:00:00Z", "updatedAt": "2020-01-01T00:00:00Z"}
	}
	store.Direct.Post(t, registry+"/_bulk_docs", doc{"docs": users}).Want(201)
	checkLastPage := func() {
		var last *harness.Reply
		harness.Until(t, "the index has caught up", func() bool {
			last = o.Get(t, "/users?name=bulk&page=550&pageSize=2").Want(200, 503)
			return last.Status == 200
		})
		assert.Equal(t, count, last.Int("totalCount"))
		assert.Equal(t, []string{"user_bulk1098", "user_bulk1099"}, last.Pluck("items", "id"))
	}
	checkLastPage() // From the change feed.
	o.server.Restart()
	checkLastPage() // From the reading at the start.

	const scan = `_all_docs.*start_?key=%22(user|tenant)`
	assert.NotEmpty(t, store.Seen(scan))
	store.Forget()
	checkLastPage()
	assert.Empty(t, store.Seen(scan), "a request must not scan the registry")
}
