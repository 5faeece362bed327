package teams_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

// A team of this size is served from an index and an encoding that are kept with its cached record.
func TestALargeTeamIsNeverSeenAsItWas(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev")
	large := newTeam(t, server.User(t, "owner"))
	ids, members := []string{"user_owner"}, []*harness.Client{large.owner}
	for i := range 40 {
		name := fmt.Sprint("member", i)
		ids, members = append(ids, "user_"+name), append(members, server.User(t, name))
		large.add(t, members[i+1], "member")
	}
	server.Restart("--dev") // So that the members' names are read with a cold cache.
	large.owner = large.owner.At(server)
	last, db := members[40].At(server), "/t/"+large.id+"/notes/"
	assert.Equal(t, ids, large.owner.Get(t, large.path+"/members").Want(200).Pluck("", "userId"))
	last.Put(t, db+"a", doc{}).Want(201)
	assert.Equal(t, "user_member39", last.Get(t, "/__tenants").Want(200).String("1.userIds.40"))

	large.owner.Put(t, large.path+"/members/member39", doc{"role": "viewer"}).Want(200)
	last.Put(t, db+"b", doc{}).Want(403)
	large.owner.Delete(t, large.path+"/members/member39").Want(200)
	last.Get(t, db+"a").Want(403)
	large.owner.Put(t, large.path, doc{"name": "Renamed"}).Want(200)
	listed := large.owner.Get(t, "/__tenants").Want(200)
	assert.Equal(t, "Renamed", listed.String("1.name"))
	assert.NotContains(t, listed.Text(), "member39")
	assert.Contains(t, listed.Text(), large.owner.Get(t, large.path).Want(200).Text())
}
