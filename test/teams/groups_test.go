package teams_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestGroups(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev")
	owner, root := server.User(t, "owner"), server.Admin(t, "root")
	groups := func(names ...string) doc { return doc{"groups": append([]string{}, names...)} }

	t.Run("come with an invitation, and reach the member's own document", func(t *testing.T) {
		crew, ann := newTeam(t, owner), server.User(t, "ann")
		invitation := crew.invite(t, doc{"role": "viewer", "groups": []string{"süd", "north", "north"}})
		assert.Equal(t, []string{"north", "süd"}, owner.Get(t, crew.path+"/invitations").Strings("0.groups"))
		accept(t, ann, invitation).Want(200)
		pulled := ann.Get(t, "/__users/_changes?include_docs=true")
		assert.Equal(t, []string{"north", "süd"}, pulled.Strings("results.0.doc.tenants.1.groups"))

		changed := owner.Put(t, crew.path+"/members/ann", groups("north", "billing")).Want(200)
		assert.Equal(t, "viewer", changed.String("role"), "the role is optional")
		pulled = ann.Get(t, fmt.Sprint("/__users/_changes?include_docs=true&since=", pulled.Int("last_seq")))
		assert.Equal(t, []string{"billing", "north"}, pulled.Strings("results.0.doc.tenants.1.groups"))

		owner.Put(t, crew.path+"/members/ann", doc{"role": "member"}).Want(200)
		assert.Equal(t, []string{"billing", "north"}, ann.Get(t, crew.path+"/members").Strings("1.groups"), "so are the groups")
		ann.Put(t, crew.path+"/members/ann", groups("managers")).Want(403)

		me := ann.Get(t, "/__users/me").Doc("")
		me["tenants"].([]any)[1].(doc)["groups"] = []string{"managers"}
		ann.Put(t, "/__users/me", me).Want(400)

		owner.Delete(t, crew.path+"/members/ann").Want(200)
		crew.add(t, ann, "member")
		assert.False(t, ann.Get(t, "/__users/me").Has("tenants.1.groups"), "they end with the membership")
	})

	t.Run("the owner has them too, and an empty list or null clears them", func(t *testing.T) {
		crew := newTeam(t, owner)
		for _, clear := range []doc{groups(), {"groups": nil}} {
			assert.Equal(t, "owner", owner.Put(t, crew.path+"/members/me", groups("a")).Want(200).String("role"))
			assert.False(t, owner.Put(t, crew.path+"/members/me", clear).Want(200).Has("groups"))
		}
		assert.Contains(t, server.Log(), `"action":"member_groups_changed"`)
	})

	t.Run("bad ones are refused by name", func(t *testing.T) {
		crew := newTeam(t, owner)
		var many, large []string
		for i := range 33 {
			many, large = append(many, fmt.Sprint(i)), append(large, fmt.Sprint(i%20, strings.Repeat("x", 60)))
		}
		for _, bad := range []any{"a", []int{1}, []string{""}, []string{" a"}, []string{"a\nb"}, []string{strings.Repeat("x", 65)}, many, large} {
			assert.Contains(t, owner.Put(t, crew.path+"/members/me", doc{"groups": bad}).Want(400).String("reason"), `"groups"`)
			assert.Contains(t, owner.Post(t, crew.path+"/invitations", doc{"role": "member", "groups": bad}).Want(400).String("reason"), `"groups"`)
		}
		owner.Put(t, crew.path+"/members/me", groups(many[:32]...)).Want(200)
		owner.Put(t, crew.path+"/members/me", doc{}).Want(400)
		server.User(t, "newcomer").Get(t, "/__users/me").Want(200)
		assert.Contains(t, root.Put(t, crew.path+"/members/newcomer", groups("a")).Want(400).String("reason"), `"role"`)
	})
}
