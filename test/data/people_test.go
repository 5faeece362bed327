package data

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func hash(sub string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(sub))) }

func hashedID(sub string) string { return "user_" + hash(sub) }

// roles maps a user's tenants to their role in each.
func roles(t *testing.T, client *harness.Client) map[string]string {
	t.Helper()
	found := map[string]string{}
	for _, entry := range client.Get(t, "/__users/me").Want(200).Items("tenants") {
		found[entry.String("tenantId")] = entry.String("role")
	}
	return found
}

func TestPeopleSignInAsWhoTheyWereInMycouch(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	couch := newCouch(t)
	source, sitter := couch.newDatabase(t), couch.newDatabase(t)
	const ann, bob, cy, dee, eve = "user_2Ann", "user_2Bob", "user_2Cy", "user_2Dee", "user_2Eve"
	annOwn := "tenant_" + hash(ann)[:12]
	sitter.add(t,
		// Ann's id is a hash of her sub.
		doc{
			"_id": hashedID(ann), "type": "user", "sub": ann, "email": "ann@example.com", "name": "Ann", "personalTenantId": annOwn,
			"active_tenant_id": "band", "createdAt": "2025-12-10T15:30:00.123456+00:00",
		},
		doc{"_id": annOwn, "type": "tenant", "name": "Ann", "isPersonal": true, "userId": hashedID(ann), "userIds": []string{hashedID(ann)}},
		// Bob has a document from each of two ways to sign up.
		doc{
			"_id": hashedID(bob), "type": "user", "sub": bob, "email": nil, "name": nil, "personalTenantId": "tenant_5b1",
			"tenants": []doc{{"tenantId": "tenant_band", "role": "admin", "joinedAt": "2025-12-11T08:00:00Z"}},
		},
		doc{"_id": "tenant_5b1", "type": "tenant", "name": "Bob", "isPersonal": true, "userId": hashedID(bob), "userIds": []string{hashedID(bob)}},
		doc{"_id": "user_2Bob", "type": "user", "sub": bob, "email": "bob@example.com", "personalTenantId": "tenant_user_2Bob_personal"},
		doc{"_id": "tenant_user_2Bob_personal", "type": "tenant", "name": "bob's Workspace", "userId": "user_2Bob", "metadata": doc{"isPersonal": true}},
		// Cy was removed from the band, which mycouch does not note on the user.
		doc{"_id": hashedID(cy), "type": "user", "sub": cy, "activeTenantId": "tenant_band", "tenants": []doc{{"tenantId": "tenant_band", "role": "admin"}}},
		doc{"_id": hashedID(eve), "type": "user", "sub": eve, "deleted": true},
		user("user_auth0|x", "auth0|x"),
		// POST /__tenants stored the bare sub, and an accepted invitation the sub behind a prefix.
		doc{
			"_id": "tenant_band", "type": "tenant", "name": "Band", "applicationId": "roady", "metadata": doc{"genre": "r&b"},
			"userId": ann, "userIds": []string{ann, "user_" + bob, hashedID(bob), "user_auth0|x", hashedID(eve)},
		},
		doc{"_id": "tenant_over", "type": "tenant", "name": "Over", "userId": hashedID(ann), "deletedAt": "2025-12-12T00:00:00Z"},
		doc{"_id": "tenant_couch_sitter_admins", "type": "tenant", "name": "Admins", "userIds": []string{hashedID(cy)}},
		doc{"_id": "tenant_broken", "type": "tenant", "userIds": "everyone"},
		doc{"_id": "invite_1", "type": "invitation", "status": "pending", "token": "sk_invitation"},
		doc{"_id": "app_roady", "type": "application", "clerkSecretKey": "sk_application"},
	)
	source.add(t,
		// Dee has only the tenant that her first request made.
		doc{"_id": "tenant_d33", "type": "tenant", "name": "Dee's Band", "owner_id": hash(dee), "created_at": "2025-12-28T10:00:00+00:00"},
		doc{"_id": "dee's", "tenant_id": "d33"},
		doc{"_id": "ann's", "tenant_id": annOwn},
		doc{"_id": "bob's", "tenant_id": "5b1"},
		doc{"_id": "bob's other", "tenant_id": "tenant_user_2Bob_personal"},
		doc{"_id": "gig", "tenant_id": "band"},
		doc{"_id": "old gig", "tenant_id": "over"},
		// A client can store anything in its own tenant.
		doc{"_id": "tenant_mine", "type": "tenant", "tenant_id": "band", "userId": cy},
	)
	server := harness.Start(t, "--dev")

	result := server.Store.Run(t, source.importArgs("--users-from", sitter.name)...).Want(1)

	requireFindings(t, result.Stdout, "unplaced", map[string]string{"tenant_d33": "--subs", "tenant_broken": `"userIds" cannot be a string`})
	requireFindings(t, result.Stdout, "adjusted", map[string]string{"tenant_user_2Bob_personal": "becomes a team", "tenant_couch_sitter_admins": "no owner"})
	requireFindings(t, result.Stdout, "skipped", map[string]string{"invite_1": "invite the person again"})
	assert.NotContains(t, result.Stdout+result.Stderr, "sk_")

	withClaim := func(sub, claim string) *harness.Client {
		return server.Client().WithToken(server.DevToken(t, doc{"sub": sub, "active_tenant_id": claim}))
	}
	me := server.User(t, ann).Get(t, "/__users/me").Want(200)
	assert.Equal(t, []string{"user_" + ann, "Ann", "ann@example.com", annOwn, "tenant_band", "2025-12-10T15:30:00.123Z"},
		[]string{me.String("_id"), me.String("name"), me.String("email"), me.String("personalTenantId"), me.String("active_tenant_id"), me.String("createdAt")})
	assert.Equal(t, map[string]string{annOwn: "owner", "tenant_band": "owner"}, roles(t, server.User(t, ann)))
	withClaim(ann, annOwn).Get(t, "/roady/ann's").Want(200)
	withClaim(ann, "band").Get(t, "/roady/gig").Want(200)
	withClaim(ann, "tenant_band").Get(t, "/roady/tenant_mine").Want(200)
	band := server.User(t, ann).Get(t, "/__tenants/band").Want(200)
	assert.Equal(t, []string{"user_" + ann, "user_" + bob, "user_auth0|x", "user_" + eve}, band.Strings("userIds"))
	assert.Equal(t, "r&b", band.String("metadata.genre"))

	assert.Equal(t, map[string]string{"tenant_5b1": "owner", "tenant_user_2Bob_personal": "owner", "tenant_band": "admin"}, roles(t, server.User(t, bob)))
	assert.Equal(t, "bob@example.com", server.User(t, bob).Get(t, "/__users/me").String("email"))
	server.User(t, bob).Get(t, "/roady/bob's").Want(200)
	withClaim(bob, "tenant_user_2Bob_personal").Get(t, "/roady/bob's%20other").Want(200)
	assert.Equal(t, "member", roles(t, server.User(t, "auth0|x"))["tenant_band"])
	assert.Equal(t, map[string]string{"tenant_user_2Cy_personal": "owner", "tenant_couch_sitter_admins": "member"}, roles(t, server.User(t, cy)))
	withClaim(cy, "band").Get(t, "/roady/gig").Want(403)
	server.User(t, cy).Get(t, "/__couchdb/_all_dbs").Want(403)
	withClaim(eve, "band").Get(t, "/roady/gig").Want(403)
	withClaim(ann, "over").Get(t, "/roady/old%20gig").Want(403)
	server.Admin(t, "root").Post(t, "/__tenants/over/restore", nil).Want(200)
	withClaim(ann, "over").Get(t, "/roady/old%20gig").Want(200)

	subs := filepath.Join(t.TempDir(), "subs.txt")
	require.NoError(t, os.WriteFile(subs, []byte("\xef\xbb\xbf"+dee+"\r\nuser_unrelated\r\n"), 0o600))
	result = server.Store.Run(t, source.importArgs("--users-from", sitter.url, "--subs", subs)...).Want(1)
	assert.Contains(t, result.Stdout, "Users: 6 (1 new).")
	server.User(t, dee).Get(t, "/roady/dee's").Want(200)
	assert.True(t, server.User(t, dee).Get(t, "/__tenants/d33").Want(200).Bool("metadata.isPersonal"))
}

func TestALaterImportFollowsTheSourceAndKeepsWhatChangedHere(t *testing.T) {
	t.Parallel()
	source, server := newSource(t), harness.Start(t, "--dev")
	source.add(t, user("user_cy", "cy"), user("user_dee", "dee"), user("user_eve", "eve"),
		doc{"_id": "user_early", "type": "user", "sub": "early", "personalTenantId": "tenant_e1"}, doc{"_id": "old", "tenant_id": "e1"})
	source.edit(t, "tenant_red", doc{"userIds": []string{"user_ann", "user_bob", "user_cy"}})
	early := server.User(t, "early")
	early.Put(t, "/roady/new", doc{}).Want(201)
	taken := early.Post(t, "/__tenants", doc{"name": "Mine"}).Want(200).String("_id")
	source.add(t, team(taken, "user_ann"), doc{"_id": "not theirs", "tenant_id": taken})

	result := server.Store.Run(t, source.importArgs()...).Want(1)

	requireFindings(t, result.Stdout, "unplaced", map[string]string{taken: "another owner's", "not theirs": "was not imported"})
	early.Get(t, "/roady/new").Want(200)
	early.Get(t, "/t/e1/roady/old").Want(200)
	assert.Equal(t, map[string]string{"tenant_early_personal": "owner", "tenant_e1": "owner", taken: "owner"}, roles(t, early))

	ann := server.User(t, "ann")
	ann.Delete(t, "/__tenants/red/members/user_bob").Want(200, 204)
	ann.Put(t, "/__tenants/red", doc{"name": "Renamed here"}).Want(200)
	source.edit(t, "tenant_red", doc{"userIds": []string{"user_ann", "user_bob", "user_dee"}})
	source.edit(t, "tenant_blue", doc{"deletedAt": "2025-12-20T00:00:00Z"})
	source.edit(t, "user_eve", doc{"deleted": true})
	server.Store.Run(t, source.importArgs()...).Want(1)

	harness.Until(t, "the server has heard", func() bool {
		return server.User(t, "cy").Get(t, "/t/red/roady").Status == 403 &&
			server.User(t, "bob").Get(t, "/t/blue/roady").Status == 403
	})
	red := ann.Get(t, "/__tenants/red").Want(200)
	assert.Equal(t, []string{"user_ann", "user_dee"}, red.Strings("userIds"))
	assert.Equal(t, "Renamed here", red.String("name"))
	assert.Equal(t, "member", roles(t, server.User(t, "dee"))["tenant_red"])
	server.Client().WithToken(server.DevToken(t, doc{"sub": "eve"})).Get(t, "/__users/me").Want(403)
}
