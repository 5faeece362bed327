package teams_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// team is a tenant, known by its owner.
type team struct {
	owner    *harness.Client
	id, path string
}

func newTeam(t *testing.T, owner *harness.Client) team {
	t.Helper()
	id := owner.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
	return team{owner, id, "/__tenants/" + id}
}

func (m team) invite(t *testing.T, body doc) *harness.Reply {
	t.Helper()
	return m.owner.Post(t, m.path+"/invitations", body).Want(201)
}

func accept(t *testing.T, user *harness.Client, invitation *harness.Reply) *harness.Reply {
	t.Helper()
	return user.Post(t, "/__invitations/accept", doc{"token": invitation.String("token")})
}

func (m team) add(t *testing.T, user *harness.Client, role string) {
	t.Helper()
	accept(t, user, m.invite(t, doc{"role": role})).Want(200)
}

// race sends one request for each client at once, and counts the statuses.
func race(t *testing.T, clients []*harness.Client, path string, body func(i int) any) map[int]int {
	var mu sync.Mutex
	var racers sync.WaitGroup
	statuses := map[int]int{}
	for i, client := range clients {
		sent := body(i)
		racers.Go(func() {
			if reply, err := client.Try(t, "POST", path, sent); assert.NoError(t, err) {
				mu.Lock()
				defer mu.Unlock()
				statuses[reply.Status]++
			}
		})
	}
	racers.Wait()
	return statuses
}

func TestEveryRoleAgainstEveryAction(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-tenants-per-user", "1000")
	roles := []string{"owner", "admin", "member", "viewer", "stranger", "root"}
	users := map[string]*harness.Client{"root": server.Admin(t, "root")}
	for _, name := range append(roles[:5:5], "target", "outsider") {
		users[name] = server.User(t, name)
		users[name].Post(t, "/__bootstrap", nil).Want(200)
	}

	for _, c := range []struct {
		method, path string
		body         any
		deleted      bool
		// want is by role, in the order above. root is a server administrator and no member.
		want [6]int
	}{
		{"GET", "", nil, false, [6]int{200, 200, 200, 200, 403, 200}},
		{"PUT", "", doc{"name": "x"}, false, [6]int{200, 403, 403, 403, 403, 200}},
		{"DELETE", "", nil, false, [6]int{200, 403, 403, 403, 403, 200}},
		{"GET", "/members", nil, false, [6]int{200, 200, 200, 200, 403, 200}},
		{"PUT", "/members/target", doc{"role": "admin"}, false, [6]int{200, 200, 403, 403, 403, 200}},
		{"PUT", "/members/target", doc{"role": "owner"}, false, [6]int{403, 403, 403, 403, 403, 403}},
		{"PUT", "/members/owner", doc{"role": "viewer"}, false, [6]int{403, 403, 403, 403, 403, 403}},
		{"PUT", "/members/outsider", doc{"role": "member"}, false, [6]int{404, 404, 403, 403, 403, 200}},
		{"DELETE", "/members/target", nil, false, [6]int{200, 200, 403, 403, 403, 200}},
		{"DELETE", "/members/owner", nil, false, [6]int{403, 403, 403, 403, 403, 403}},
		{"DELETE", "/members/me", nil, false, [6]int{403, 200, 200, 200, 403, 404}},
		{"GET", "/invitations", nil, false, [6]int{200, 200, 403, 403, 403, 200}},
		{"POST", "/invitations", doc{"role": "admin"}, false, [6]int{201, 201, 403, 403, 403, 201}},
		{"POST", "/invitations", doc{"role": "owner"}, false, [6]int{403, 403, 403, 403, 403, 403}},
		{"DELETE", "/invitations/{invitation}", nil, false, [6]int{200, 200, 403, 403, 403, 200}},
		{"GET", "/export", nil, false, [6]int{200, 403, 403, 403, 403, 200}},
		{"GET", "/export", nil, true, [6]int{404, 404, 404, 404, 404, 200}},
		{"POST", "/transfer", doc{"userId": "target"}, false, [6]int{200, 403, 403, 403, 403, 200}},
		{"GET", "/t/{team}/notes/_all_docs", nil, false, [6]int{200, 200, 200, 200, 403, 403}},
		{"POST", "/t/{team}/notes", doc{}, false, [6]int{201, 201, 201, 403, 403, 403}},
		{"GET", "", nil, true, [6]int{404, 404, 404, 404, 404, 404}},
		{"GET", "/t/{team}/notes/_all_docs", nil, true, [6]int{403, 403, 403, 403, 403, 403}},
		{"POST", "/restore", nil, true, [6]int{200, 403, 403, 403, 403, 200}},
		{"POST", "/purge", nil, true, [6]int{403, 403, 403, 403, 403, 200}},
	} {
		var subject team
		var path string
		for i, role := range roles {
			if path == "" {
				subject = newTeam(t, users["owner"])
				for name, given := range map[string]string{"admin": "admin", "member": "member", "viewer": "viewer", "target": "member"} {
					users["root"].Put(t, subject.path+"/members/"+name, doc{"role": given}).Want(200)
				}
				path = strings.NewReplacer("{team}", subject.id, "{invitation}", subject.invite(t, doc{"role": "member"}).String("id")).Replace(c.path)
				if !strings.HasPrefix(path, "/t/") {
					path = subject.path + path
				}
				if c.deleted {
					subject.owner.Delete(t, subject.path).Want(200)
				}
			}
			state := func() string {
				return users["root"].Get(t, subject.path+"?include_deleted=true").Text() +
					users["root"].Get(t, subject.path+"/members").Text() + users["root"].Get(t, subject.path+"/invitations").Text()
			}
			before := state()
			label := fmt.Sprint(role, ": ", c.method, " ", c.path, " ", c.body)
			assert.Equal(t, c.want[i], users[role].Do(t, c.method, path, c.body).Status, label)
			if state() != before {
				assert.Less(t, c.want[i], 300, "%s was refused, and changed the team", label)
				path = ""
			}
		}
	}
}

func TestInvitations(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	server := store.Store.Start(t, "--dev")
	owner, guest := server.User(t, "owner"), server.User(t, "guest")

	t.Run("used, expired, revoked and unknown ones get one answer", func(t *testing.T) {
		crew := newTeam(t, owner)
		used, revoked, open := crew.invite(t, doc{"role": "viewer"}), crew.invite(t, doc{"role": "admin"}), crew.invite(t, doc{"role": "member"})
		expired := crew.invite(t, doc{"role": "admin", "expiresIn": 0.001})
		assert.Equal(t, []string{"user_owner", "user_first"}, accept(t, server.User(t, "first"), used).Want(200).Strings("userIds"))
		owner.Delete(t, crew.path+"/invitations/"+revoked.String("id")).Want(200)

		unknown := guest.Post(t, "/__invitations/accept", doc{"token": "nonsense"}).Want(404).Text()
		assert.Equal(t, unknown, guest.Post(t, "/__invitations/accept", doc{"token": open.String("token") + "A"}).Text())
		for _, dead := range []*harness.Reply{used, revoked, expired} {
			assert.Equal(t, unknown, accept(t, guest, dead).Want(404).Text())
		}

		accept(t, owner, open).Want(200)
		listed := owner.Get(t, crew.path+"/invitations")
		assert.Equal(t, []string{open.String("id")}, listed.Pluck("", "id"), "a member does not use one up")
		_, secret, _ := strings.Cut(open.String("token"), ".")
		stored := store.Direct.Get(t, "/"+server.Store.Prefix+"_registry/_all_docs?include_docs=true").Want(200).Text()
		require.Contains(t, stored, open.String("id"))
		assert.NotContains(t, stored+listed.Text()+server.Log(), secret)
	})

	t.Run("one for an address needs that address verified", func(t *testing.T) {
		invitation := newTeam(t, owner).invite(t, doc{"role": "member", "email": " Invited@Example.com"})
		as := func(sub string, verified bool) *harness.Client {
			return server.Client().WithToken(server.DevToken(t, doc{"sub": sub, "email": "invited@example.com", "email_verified": verified}))
		}
		guest.Put(t, "/__users/me", doc{"email": "invited@example.com"}).Want(200)
		accept(t, guest, invitation).Want(403)
		accept(t, as("unverified", false), invitation).Want(403)
		accept(t, as("verified", true), invitation).Want(200)
	})

	t.Run("an admin's end with their rights", func(t *testing.T) {
		crew, admin := newTeam(t, owner), server.User(t, "admin")
		crew.add(t, admin, "admin")
		spare := team{admin, crew.id, crew.path}.invite(t, doc{"role": "admin"})
		owner.Delete(t, crew.path+"/members/admin").Want(200)
		accept(t, admin, spare).Want(404)

		crew.add(t, admin, "admin")
		spare = team{admin, crew.id, crew.path}.invite(t, doc{"role": "admin"})
		server.Admin(t, "root").Delete(t, "/__users/admin").Want(200)
		accept(t, guest, spare).Want(404)
	})

	t.Run("a personal tenant has none", func(t *testing.T) {
		owner.Post(t, "/__tenants/owner_personal/invitations", doc{"role": "member"}).Want(403)
		server.Admin(t, "root").Put(t, "/__tenants/owner_personal/members/guest", doc{"role": "member"}).Want(403)
		owner.Post(t, "/__tenants/owner_personal/transfer", doc{"userId": "guest"}).Want(403)
	})

	t.Run("of twenty who race for one, one joins", func(t *testing.T) {
		crew := newTeam(t, owner)
		token := crew.invite(t, doc{"role": "member"}).String("token")
		instances := []*harness.Server{server, server.Store.Start(t, "--dev")}
		var racers []*harness.Client
		for i := range 20 {
			racers = append(racers, server.User(t, fmt.Sprint("racer", i)).At(instances[i%2]))
		}
		assert.Equal(t, map[int]int{200: 1, 404: 19}, race(t, racers, "/__invitations/accept", func(int) any { return doc{"token": token} }))
		harness.Until(t, "both instances list two members", func() bool { return len(owner.Get(t, crew.path+"/members").Items("")) == 2 })
		joined := 0
		for _, racer := range racers {
			joined += len(racer.Get(t, "/__tenants").Items("")) - 1
		}
		assert.Equal(t, 1, joined)
	})
}

func TestOwnership(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev")
	owner, root := server.User(t, "owner"), server.Admin(t, "root")
	heir := server.Client().WithToken(server.DevToken(t, doc{"sub": "heir", "name": "Heir"}))
	crew := newTeam(t, owner)
	crew.add(t, heir, "viewer")

	owner.Post(t, crew.path+"/transfer", doc{"userId": "heir"}).Want(200)
	members := heir.Get(t, crew.path+"/members")
	assert.Equal(t, doc{"userId": "user_heir", "name": "Heir", "role": "owner", "joinedAt": members.String("1.joinedAt"), "etag": members.String("1.etag")}, members.Doc("1"))
	assert.Equal(t, "admin", owner.Get(t, "/__users/me").String("tenants.1.role"))
	assert.Equal(t, "user_heir", owner.Get(t, crew.path).String("userId"))

	root.Delete(t, "/__users/heir").Want(200)
	owner.Put(t, "/t/"+crew.id+"/notes/a", doc{}).Want(201)
	assert.Equal(t, []string{"user_owner"}, owner.Get(t, crew.path+"/members").Pluck("", "userId"), "a deleted owner takes no team away")
	root.Post(t, crew.path+"/transfer", doc{"userId": "owner"}).Want(200)
	owner.Put(t, crew.path, doc{"name": "Back"}).Want(200)

	var trail []string
	for _, line := range server.Logged("audit") {
		if !strings.HasSuffix(line.String("action"), "_created") {
			trail = append(trail, line.String("actor")+" "+line.String("action")+" "+line.String("user"))
		}
	}
	assert.Equal(t, []string{
		"user_heir member_added user_heir",
		"user_owner member_role_changed user_owner", "user_owner member_role_changed user_heir",
		"user_root user_deleted user_heir",
		"user_root member_role_changed user_owner", "user_root member_role_changed user_heir",
	}, trail)
}

func TestLimitsHoldUnderConcurrency(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-tenants-per-user", "3", "--max-members", "3")
	owner := server.User(t, "owner")
	crew := newTeam(t, owner)
	var owners, guests []*harness.Client
	for i := range 8 {
		owners, guests = append(owners, owner), append(guests, server.User(t, fmt.Sprint("guest", i)))
	}

	assert.Equal(t, map[int]int{200: 1, 403: 7}, race(t, owners, "/__tenants", func(int) any { return doc{"name": "More"} }))
	assert.Contains(t, owner.Post(t, "/__tenants", doc{"name": "More"}).Want(403).String("reason"), "--max-tenants-per-user")
	assert.Equal(t, map[int]int{200: 2, 403: 6}, race(t, guests, "/__invitations/accept", func(int) any {
		return doc{"token": crew.invite(t, doc{"role": "member"}).String("token")}
	}))
	assert.Contains(t, accept(t, server.User(t, "late"), crew.invite(t, doc{"role": "member"})).Want(403).String("reason"), "--max-members")

	owner.Delete(t, crew.path).Want(200)
	newTeam(t, owner)
	owner.Post(t, crew.path+"/restore", nil).Want(403)
}
