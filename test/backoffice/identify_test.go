package backoffice_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

func (o *office) define(t *testing.T, types map[string]string) {
	for key, kind := range types {
		o.Put(t, "/api/v1/user-attributes/"+key, doc{"type": kind}).Want(200)
	}
}

func TestIdentifyCreatesThenUpdates(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	o.define(t, map[string]string{"plan": "string", "mrr": "currency", "beta": "boolean", "since": "date", "seats": "number"})
	created := o.identify(t, doc{
		"email": " Kim@Example.com ", "name": "Kim", "image": "https://example.com/k.png", "emailVerified": true,
		"attributes": doc{"plan": 2, "mrr": "12.50", "beta": "1", "since": "2026-03-04", "seats": 3},
	}).Want(201).At("data")
	path := "/api/v1/users/" + created.String("principalId")
	assert.Regexp(t, `^principal_`, created.String("principalId"))
	assert.True(t, created.Bool("created"))
	assert.True(t, created.Bool("emailVerified"))
	assert.Equal(t, "kim@example.com", created.String("email"))
	assert.JSONEq(t, `{"plan":"2","mrr":12.5,"beta":true,"since":"2026-03-04T00:00:00.000Z","seats":3}`, created.At("attributes").Text())

	same := o.identify(t, doc{"email": "KIM@example.com", "attributes": doc{}}).Want(200)
	assert.Equal(t, with(created.Doc(""), "created", false), same.Doc("data"))
	merged := o.identify(t, doc{"email": "kim@example.com", "name": "Kim L", "attributes": doc{"plan": "pro", "since": nil, "beta": nil}}).Want(200)
	assert.Equal(t, "Kim L", merged.String("data.name"))
	assert.JSONEq(t, `{"plan":"pro","mrr":12.5,"seats":3}`, merged.At("data.attributes").Text())

	patched := o.Patch(t, path, doc{"image": nil, "emailVerified": false, "attributes": doc{"mrr": nil, "seats": nil}}).Want(200)
	assert.Nil(t, patched.Doc("data")["image"])
	assert.False(t, patched.Bool("data.emailVerified"))
	assert.Equal(t, doc{"plan": "pro"}, patched.Doc("data.attributes"))
	assert.Equal(t, patched.Text(), o.Get(t, path).Want(200).Text())
	assert.Equal(t, patched.Doc("data"), o.Get(t, "/api/v1/users").Want(200).Doc("data.0"))
	assert.Equal(t, 1, o.Get(t, "/api/v1/users?search=m+l").Want(200).Int("meta.totalCount"))
	assert.Equal(t, "Kim L", o.Get(t, "/users/"+created.String("userId")).Want(200).String("name"))

	o.Delete(t, path).Want(204)
	for _, reply := range []*harness.Reply{o.Get(t, path), o.Patch(t, path, doc{"attributes": doc{"x": 1}}), o.Delete(t, path)} {
		assert.Equal(t, "NOT_FOUND", reply.Want(404).String("error.code"))
	}
	assert.NotEqual(t, created.String("userId"), o.identify(t, doc{"email": "kim@example.com"}).Want(201).String("data.userId"))
}

func TestAttributesNeedADefinitionAndAFittingValue(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--max-metadata-size", "1KiB")
	assert.Empty(t, o.Get(t, "/api/v1/user-attributes").Want(200).Items("data"))
	undefined := o.identify(t, doc{"email": "a@example.com", "attributes": doc{"plan": "x", "mrr": nil}}).Want(400)
	assert.Equal(t, []string{"mrr", "plan"}, undefined.Pluck("error.details.invalidAttributes", "key"))
	path := "/api/v1/users/" + o.identify(t, doc{"email": "a@example.com", "name": "A"}).Want(201).String("data.principalId")

	o.define(t, map[string]string{"plan": "string", "mrr": "number", "since": "date"})
	assert.JSONEq(t, `{"error":{"code":"VALIDATION_ERROR","message":"One or more user attributes are invalid","details":{"invalidAttributes":[
		{"key":"mrr","reason":"Value 'lots' cannot be coerced to type 'number'"},
		{"key":"since","reason":"Value '03/04/2026' cannot be coerced to type 'date': the order of day and month is ambiguous; write YYYY-MM-DD"},
		{"key":"typo","reason":"No attribute definition found for key 'typo'"}]}}}`,
		o.Patch(t, path, doc{"name": "Lost", "attributes": doc{"plan": "ok", "mrr": "lots", "since": "03/04/2026", "typo": 1}}).Want(400).Text())
	for _, value := range []any{"", []int{}, doc{}} {
		o.Patch(t, path, doc{"attributes": doc{"mrr": value}}).Want(400)
	}
	huge := doc{"plan": strings.Repeat("x", 1024)}
	assert.Contains(t, o.Patch(t, path, doc{"attributes": huge}).Want(400).Text(), "--max-metadata-size")
	for _, body := range []doc{{}, {"email": "no"}, {"email": "b@example.com", "attributes": huge}, {"email": "b@example.com", "attributes": []int{}},
		{"email": "b@example.com", "image": "javascript:alert(1)"}, {"email": "b@example.com", "emailVerified": "yes"}, {"email": "b@example.com", "name": " "}} {
		assert.Equal(t, "VALIDATION_ERROR", o.identify(t, body).Want(400).String("error.code"))
	}
	assert.Zero(t, o.list(t, "emailAddress=b@example.com").Int("totalCount"))
	o.Patch(t, "/api/v1/users/root", doc{"emailVerified": true}).Want(400)
	unchanged := o.Get(t, path)
	assert.Equal(t, "A", unchanged.String("data.name"))
	assert.Empty(t, unchanged.Doc("data.attributes"))

	assert.Contains(t, o.Patch(t, path, `{"attributes":{"mrr":12345678901234567890123}}`).Want(200).Text(), "12345678901234567890123")
	o.Delete(t, "/api/v1/user-attributes/mrr").Want(204)
	o.Delete(t, "/api/v1/user-attributes/mrr").Want(404)
	o.Patch(t, path, doc{"attributes": doc{"mrr": 1}}).Want(400)
	assert.Contains(t, o.Patch(t, path, doc{"attributes": doc{"plan": "x"}}).Want(200).Text(), `"mrr":12345678901234567890123`)

	o.define(t, map[string]string{"plan": "boolean"})
	assert.JSONEq(t, `{"data":[{"key":"plan","type":"boolean"},{"key":"since","type":"date"}]}`, o.Get(t, "/api/v1/user-attributes").Text())
	o.Put(t, "/api/v1/user-attributes/plan", doc{"type": "colour"}).Want(400)
	o.Put(t, "/api/v1/user-attributes/a%20b", doc{"type": "string"}).Want(400)
}

func TestIdentifyUpdatesAnAdministratorButPatchDoesNotFindOne(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	o.define(t, map[string]string{"plan": "string"})
	user := o.create(t, "boss")
	o.Post(t, user+"/roles/ADMIN", nil).Want(204)
	found := o.identify(t, doc{"email": "boss@example.com", "name": "Boss", "attributes": doc{"plan": "staff"}}).Want(200).At("data")
	assert.Equal(t, user, "/users/"+found.String("userId"))
	assert.Equal(t, "staff", found.String("attributes.plan"))
	path := "/api/v1/users/" + found.String("principalId")
	o.Patch(t, path, doc{"name": "x"}).Want(404)
	o.Delete(t, path).Want(404)
	after := o.Get(t, user).Want(200)
	assert.Equal(t, "Boss", after.String("name"))
	assert.Equal(t, []string{"ADMIN"}, after.Pluck("roles", "roleName"))
}

func TestOnlyAVerifiedEmailBecomesTheIdentifiedUser(t *testing.T) {
	harness.SkipOnCouchDB(t)
	provider := issuer.Start(t)
	o := open(t, "--issuer", provider.URL)
	id := o.identify(t, doc{"email": "kim@example.com", "name": "Kim"}).Want(201).String("data.userId")

	for sub, verified := range map[string]any{"claims": false, "silent": issuer.Omit{}} {
		other := o.anyone.WithToken(provider.Token(sub, doc{"email": "kim@example.com", "email_verified": verified}))
		assert.Equal(t, "user_"+sub, other.Get(t, "/__users/me").Want(200).String("_id"))
	}
	o.anyone.WithToken(provider.Token(strings.TrimPrefix(id, "user_"), nil)).Get(t, "/__users/me").Want(403)

	synced := harness.Node(t, "sync.mjs", doc{"url": o.URL, "token": provider.Token("auth0|kim", doc{"email": "Kim@Example.com", "email_verified": true})})
	assert.Equal(t, id, synced.String("user._id"))
	assert.Equal(t, "Kim", synced.String("user.name"))
	assert.Equal(t, 1, o.Get(t, "/api/v1/admin/tenants/"+synced.String("user.personalTenantId")+"/databases").Want(200).Int("data.0.docCount"))
	assert.Equal(t, id, o.Get(t, "/users/auth0%7Ckim").Want(200).String("id"))
	assert.Equal(t, []string{id}, o.list(t, "emailAddress=kim@example.com").Pluck("items", "id"))
	assert.Equal(t, 4, o.list(t, "").Int("totalCount"), "root, the two others and Kim")

	second := o.anyone.WithToken(provider.Token("second", doc{"email": "kim@example.com", "email_verified": true}))
	assert.Equal(t, "user_second", second.Get(t, "/__users/me").Want(200).String("_id"))
}

func TestALookAlikeAddressIsAnotherAddress(t *testing.T) {
	harness.SkipOnCouchDB(t)
	provider := issuer.Start(t)
	o := open(t, "--issuer", provider.URL)
	id := o.identify(t, doc{"email": "kim@gït.example"}).Want(201).String("data.userId")
	signIn := func(sub, address string) string {
		return o.anyone.WithToken(provider.Token(sub, doc{"email": address, "email_verified": true})).Get(t, "/__users/me").Want(200).String("_id")
	}
	assert.Equal(t, "user_dotted", signIn("dotted", "k\u0130m@gït.example"))
	assert.Equal(t, "user_kelvin", signIn("kelvin", "\u212aim@gït.example"))
	assert.Equal(t, id, signIn("kim", "KIM@GÏT.example"))
}

func TestAClaimOnAnAddressNeitherBlocksNorCapturesItsOwner(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	squatter := o.create(t, "squatter")
	session := o.login(t, "squatter")
	o.identify(t, doc{"email": "squatter@example.com", "emailVerified": true}).Want(200)
	for address, arrive := range map[string]func(address string) string{
		"a@example.com": func(address string) string {
			return o.identify(t, doc{"email": address}).Want(201).String("data.userId")
		},
		"b@example.com": func(address string) string {
			return o.Post(t, "/users", with(account("b"), "emailAddress", address)).Want(201).String("id")
		},
		"c@example.com": func(address string) string {
			return keyed(o.Client, "").Post(t, systemPath("c"), doc{"name": "C", "email": address}).Want(201).String("id")
		},
		"d@example.com": func(address string) string {
			return o.signIn(t, doc{"sub": "d", "email": address}).Get(t, "/__users/me").Want(200).String("_id")
		},
	} {
		session.Put(t, "/__users/me", doc{"email": address}).Want(200)
		assert.False(t, o.Get(t, "/api/v1"+squatter).Bool("data.emailVerified"))
		o.Put(t, squatter, doc{"name": "Sent back", "emailAddress": address}).Want(200)
		owner := arrive(address)
		assert.NotEqual(t, squatter, "/users/"+owner, address)
		assert.Equal(t, []string{owner}, o.list(t, "emailAddress="+address).Pluck("items", "id"))
	}
}
