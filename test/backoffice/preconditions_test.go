package backoffice_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAWriteCanSayWhatItExpectsToFind(t *testing.T) {
	o := open(t)
	root, ann := o.admin(t), o.signIn(t, doc{"sub": "ann"})
	ann.Get(t, "/__users/me").Want(200)
	o.signIn(t, doc{"sub": "bob"}).Get(t, "/__users/me").Want(200)
	onlyNew := root.With("If-None-Match", "*")

	wanted := doc{"_id": "tenant_0123456789abcdef", "name": "Team", "userId": "ann"}
	ann.Post(t, "/__tenants", doc{"name": "Team", "userId": "user_bob"}).Want(400)
	id := root.Post(t, "/__tenants", wanted).Want(200).String("_id")
	root.Post(t, "/__tenants", wanted).Want(409)
	team := "/__tenants/" + id
	assert.Equal(t, []string{"user_ann"}, root.Get(t, team+"/members").Want(200).Pluck("", "userId"))

	t.Run("of a member", func(t *testing.T) {
		bob := team + "/members/bob"
		etag := onlyNew.Put(t, bob, doc{"role": "admin"}).Want(200).String("etag")
		onlyNew.Put(t, bob, doc{"role": "viewer"}).Want(412)
		for _, change := range []doc{{"groups": []string{"north"}}, {"role": "member"}} {
			asSeen := root.With("If-Match", `"`+etag+`"`)
			etag = asSeen.Put(t, bob, change).Want(200).String("etag")
			asSeen.Put(t, bob, doc{"role": "viewer"}).Want(412)
			asSeen.Delete(t, bob).Want(412)
		}
		assert.Subset(t, root.Get(t, team+"/members").Want(200).Doc("1"), doc{"role": "member", "etag": etag})
		asSeen := root.With("If-Match", etag)
		asSeen.Delete(t, bob).Want(200)
		asSeen.Put(t, bob, doc{"role": "admin"}).Want(412)
		assert.Len(t, root.Get(t, team+"/members").Want(200).Items(""), 1)
	})

	t.Run("of a team that it hands over", func(t *testing.T) {
		rev := func() string { return root.Get(t, "/api/v1/admin/tenants/"+id).Want(200).String("data.rev") }
		root.Put(t, team+"/members/bob", doc{"role": "member"}).Want(200)
		seen := rev()
		ann.Post(t, team+"/transfer", doc{"userId": "bob"}).Want(200)
		root.Post(t, team+"/transfer?rev="+seen, doc{"userId": "ann"}).Want(409)
		root.Post(t, team+"/transfer?rev="+rev(), doc{"userId": "ann"}).Want(200)
	})

	t.Run("of an attribute", func(t *testing.T) {
		const seats = "/api/v1/user-attributes/seats"
		asNumber := root.With("If-Match", "number")
		asNumber.Put(t, seats, doc{"type": "string"}).Want(412)
		onlyNew.Put(t, seats, doc{"type": "number"}).Want(200)
		onlyNew.Put(t, seats, doc{"type": "date"}).Want(412)
		asNumber.Put(t, seats, doc{"type": "string"}).Want(200)
		asNumber.Put(t, seats, doc{"type": "date"}).Want(412)
	})

	t.Run("of an address", func(t *testing.T) {
		const identify = "/api/v1/users/identify"
		user := onlyNew.Post(t, identify, doc{"email": "cy@example.com", "name": "Cy"}).Want(201).String("data.userId")
		onlyNew.Post(t, identify, doc{"email": "CY@example.com", "name": "Another"}).Want(412)
		assert.Equal(t, "Cy", root.Get(t, "/users/"+user).Want(200).String("name"))
	})
}
