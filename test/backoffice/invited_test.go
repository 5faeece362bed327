package backoffice_test

import (
	"strings"
	"testing"

	"couchgate/test/harness"
)

func TestAnAddressFromTheBackOfficeAdmitsToItsInvitation(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--users-api")
	key := server.Client().WithToken(strings.TrimSpace(server.Store.Run(t, "apikey", "create", "--name", "backend").Want(0).Stdout))
	id := key.Post(t, "/users", doc{"username": "ann", "name": "Ann", "emailAddress": "ann@example.com", "password": password}).Want(201).String("id")
	ann := server.Client().WithToken(server.Client().Post(t, "/login", doc{"username": "ann", "password": password}).Want(200).String("token"))
	owner := server.User(t, "owner")
	accept := func(address string) *harness.Reply {
		team := owner.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
		token := owner.Post(t, "/__tenants/"+team+"/invitations", doc{"role": "member", "email": address}).Want(201).String("token")
		return ann.Post(t, "/__invitations/accept", doc{"token": token})
	}

	accept("ann@example.com").Want(200)
	key.Patch(t, "/api/v1/users/"+id, doc{"emailVerified": false}).Want(200)
	accept("ann@example.com").Want(403)
	key.Patch(t, "/api/v1/users/"+id, doc{"emailVerified": true}).Want(200)
	accept("ann@example.com").Want(200)
	ann.Put(t, "/__users/me", doc{"email": "boss@example.com"}).Want(200)
	accept("boss@example.com").Want(403)
}
