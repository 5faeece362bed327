package tokens

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestAPasswordOnAnAddressEndsWhenItsOwnerSignsIn(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--dev", "--app", "notes", "--issuer", provider.URL)
	root, anyone := server.Admin(t, "root"), server.Client()
	id := root.Post(t, "/users", doc{"username": "kim", "name": "Kim", "emailAddress": "kim@example.com", "password": "known to its maker"}).Want(201).String("id")
	login := doc{"username": "kim", "password": "known to its maker", "remember": true}
	session := anyone.Post(t, "/login", login).Want(200)

	owner := anyone.WithToken(provider.Token("kim", doc{"email": "kim@example.com", "email_verified": true}))
	assert.Equal(t, id, owner.Get(t, "/__users/me").Want(200).String("_id"))
	owner.Put(t, "/notes/private", doc{}).Want(201)
	anyone.Post(t, "/login", login).Want(400)
	for _, credential := range []string{session.String("token"), session.String("deviceKey.key")} {
		anyone.WithToken(credential).Get(t, "/notes/private").Want(401)
	}

	t.Log("a password that is set afterwards lasts")
	root.Patch(t, "/users/"+id, doc{"password": "her own"}).Want(200)
	owner.Get(t, "/notes/private").Want(200)
	token := anyone.Post(t, "/login", doc{"username": "kim", "password": "her own"}).Want(200).String("token")
	anyone.WithToken(token).Get(t, "/notes/private").Want(200)
}
