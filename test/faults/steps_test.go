// Package faults_test puts the built server under the faults that production brings.
package faults_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

type doc = harness.Doc

// scene is one operation, ready to be tried and tried again.
type scene struct {
	act func() *harness.Reply
	// holds checks what must be true at any point, and done what must be true after a retry.
	holds func()
	done  func(retry *harness.Reply)
}

// stage makes the people of one scene.
type stage struct {
	*testing.T
	server *harness.Server
	name   string
}

func (s stage) user(role string) (*harness.Client, string) {
	client := s.server.User(s, s.name+role)
	return client, client.Get(s, "/__users/me").Want(200).String("_id")
}

func (s stage) team(owner *harness.Client) string {
	return owner.Post(s, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
}

func (s stage) invite(owner *harness.Client, team string) doc {
	return doc{"token": owner.Post(s, "/__tenants/"+team+"/invitations", doc{"role": "member"}).Want(201).String("token")}
}

// roleIn returns a user's role, after checking that every route agrees on it.
func (s stage) roleIn(user *harness.Client, team string) (role string) {
	me := user.Get(s, "/__users/me").Want(200)
	for _, m := range me.Items("tenants") {
		if m.String("tenantId") == team {
			role = m.String("role")
		}
	}
	in := role != ""
	assert.Equal(s, in, slices.Contains(user.Get(s, "/__tenants").Pluck("", "_id"), team))
	assert.Equal(s, in, slices.Contains(user.Get(s, "/__tenants/_all_docs").Pluck("rows", "id"), team))
	assert.Equal(s, in, user.Get(s, "/t/"+team+"/_all_dbs").Want(200, 403).Status == 200)
	assert.Contains(s, me.Strings("tenantIds"), me.String("active_tenant_id"))
	return role
}

var scenes = map[string]func(s stage) scene{
	"bootstrap": func(s stage) scene {
		email := s.name + "@example.com"
		user := s.server.Client().WithToken(s.server.DevToken(s, doc{"sub": s.name, "email": email}))
		return scene{
			act: func() *harness.Reply { return user.Post(s, "/__bootstrap", nil) },
			done: func(retry *harness.Reply) {
				assert.Equal(s, email, retry.Want(200).String("user_doc.email"))
				assert.Equal(s, "owner", s.roleIn(user, retry.String("active_tenant_id")))
			},
		}
	},
	"first use of a database": func(s stage) scene {
		user, _ := s.user("")
		return scene{
			act:  func() *harness.Reply { return user.Put(s, "/notes/a", doc{}) },
			done: func(retry *harness.Reply) { retry.Want(201, 409); user.Get(s, "/notes/a").Want(200) },
		}
	},
	"tenant creation": func(s stage) scene {
		owner, _ := s.user("")
		team := "tenant_0000000000000000" + s.name
		return scene{
			act: func() *harness.Reply { return owner.Post(s, "/__tenants", doc{"_id": team, "name": "Team"}) },
			holds: func() {
				assert.Equal(s, owner.Get(s, "/__tenants/"+team).Status == 200, s.roleIn(owner, team) == "owner")
			},
			done: func(retry *harness.Reply) { retry.Want(200, 409); assert.Equal(s, "owner", s.roleIn(owner, team)) },
		}
	},
	"invitation": func(s stage) scene {
		owner, _ := s.user("owner")
		guest, _ := s.user("guest")
		team := s.team(owner)
		invitation := s.invite(owner, team)
		return scene{
			act: func() *harness.Reply { return guest.Post(s, "/__invitations/accept", invitation) },
			holds: func() {
				spent := len(owner.Get(s, "/__tenants/"+team+"/invitations").Items("")) == 0
				assert.Equal(s, spent, s.roleIn(guest, team) != "", "an invitation is spent exactly when its guest is in")
			},
			done: func(retry *harness.Reply) { retry.Want(200, 404); assert.Equal(s, "member", s.roleIn(guest, team)) },
		}
	},
	"removal": func(s stage) scene {
		owner, _ := s.user("owner")
		member, id := s.user("member")
		team := s.team(owner)
		member.Post(s, "/__invitations/accept", s.invite(owner, team)).Want(200)
		member.Put(s, "/__users/me", doc{"active_tenant_id": team}).Want(200)
		return scene{
			act: func() *harness.Reply { return owner.Delete(s, "/__tenants/"+team+"/members/"+id) },
			holds: func() {
				assert.Equal(s, slices.Contains(owner.Get(s, "/__tenants/"+team).Strings("userIds"), id), s.roleIn(member, team) != "")
			},
			done: func(retry *harness.Reply) { retry.Want(200, 404); assert.Empty(s, s.roleIn(member, team)) },
		}
	},
	"transfer": func(s stage) scene {
		owner, _ := s.user("owner")
		heir, id := s.user("heir")
		team := s.team(owner)
		heir.Post(s, "/__invitations/accept", s.invite(owner, team)).Want(200)
		roles := func() string { return s.roleIn(owner, team) + " " + s.roleIn(heir, team) }
		return scene{
			act:   func() *harness.Reply { return owner.Post(s, "/__tenants/"+team+"/transfer", doc{"userId": id}) },
			holds: func() { assert.Contains(s, []string{"owner member", "admin owner"}, roles()) },
			done:  func(retry *harness.Reply) { retry.Want(200, 403); assert.Equal(s, "admin owner", roles()) },
		}
	},
	"email change": func(s stage) scene {
		user, _ := s.user("")
		rival, _ := s.user("rival")
		before, after := doc{"email": s.name + "-old@example.com"}, doc{"email": s.name + "-new@example.com"}
		user.Put(s, "/__users/me", before).Want(200)
		var taken bool
		return scene{
			act:   func() *harness.Reply { return user.Put(s, "/__users/me", after) },
			holds: func() { taken = rival.Put(s, "/__users/me", after).Want(200, 409).Status == 200 },
			done: func(retry *harness.Reply) {
				assert.Equal(s, taken, retry.Want(200, 409).Status == 409, "exactly one of them has the new address")
				assert.Equal(s, taken, rival.Put(s, "/__users/me", before).Want(200, 409).Status == 409, "the old one is free once it is left")
			},
		}
	},
	"offline edit": func(s stage) scene {
		owner, _ := s.user("")
		team := s.team(owner)
		edit := owner.Get(s, "/__tenants/"+team).Doc("")
		edit["name"], edit["_revisions"] = "Offline", doc{"start": 2, "ids": []string{"abc", fmt.Sprint(edit["_rev"])[2:]}}
		name := func() string { return owner.Get(s, "/__tenants/"+team).String("name") }
		want := "Offline"
		return scene{
			act: func() *harness.Reply {
				return owner.Post(s, "/__tenants/_bulk_docs", doc{"new_edits": false, "docs": []doc{edit}})
			},
			holds: func() {
				if name() == "Offline" {
					want = "Newer"
					owner.Put(s, "/__tenants/"+team, doc{"name": want}).Want(200)
				}
			},
			done: func(retry *harness.Reply) {
				assert.Empty(s, retry.Want(201).Items(""))
				assert.Equal(s, want, name(), "the edit counts exactly once")
				assert.Len(s, owner.Get(s, "/__tenants/"+team+"?open_revs=all").Items(""), 2, "its branch is closed")
			},
		}
	},
	"idempotent create": func(s stage) scene {
		admin := s.server.Admin(s, "root")
		admin.Get(s, "/__users/me").Want(200)
		email := s.name + "@example.com"
		create := func() *harness.Reply {
			return admin.With("Idempotency-Key", s.name).Post(s, "/api/v1/user/3fa85f64-5717-4562-b3fc-2c963f66afa6/"+s.name, doc{"name": "Made", "email": email})
		}
		return scene{act: create, done: func(retry *harness.Reply) {
			assert.Equal(s, retry.Want(201).Text(), create().Want(201).Text())
			assert.Equal(s, 1, admin.Get(s, "/users?page=1&pageSize=10&emailAddress="+email).Want(200).Int("totalCount"))
		}}
	},
}

// stopAt lets so many calls through, and fails the rest as if the server had died there. With
// lostReply, the first of those takes effect. It reports whether the operation got that far.
func stopAt(store *tap.Tap, step int, lostReply bool, operation func()) (reached bool) {
	var calls atomic.Int64
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Query().Get("feed") == "longpoll" || strings.HasSuffix(r.URL.Path, "/_db_updates") {
			next.ServeHTTP(w, r)
			return
		}
		switch call := int(calls.Add(1)); {
		case call < step:
			next.ServeHTTP(w, r)
			return
		case call == step && lostReply:
			next.ServeHTTP(httptest.NewRecorder(), r)
		}
		panic(http.ErrAbortHandler)
	})
	defer store.Intercept(nil)
	operation()
	return int(calls.Load()) >= step
}

func TestTheNextRequestCompletesWhatAFaultStopped(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	server := store.Store.Start(t, "--dev")
	count := 0
	for name, setUp := range scenes {
		t.Run(name, func(t *testing.T) {
			// The steps are the same on both stores, so one operation shows that CouchDB's failures are understood.
			if name != "invitation" {
				harness.SkipOnCouchDB(t)
			}
			failures := 0
			for step, reached := 1, true; reached; step++ {
				require.Less(t, step, 50, "the operation never ends")
				// A lost reply leaves the state that a failure of the next call would, so the quick run needs only that kind.
				kinds := []bool{true}
				if step == 1 || harness.Soak() {
					kinds = []bool{false, true}
				}
				for _, lostReply := range kinds {
					count++
					play := setUp(stage{t, server, fmt.Sprint("s", count)})
					var first *harness.Reply
					reached = stopAt(store, step, lostReply, func() { first = play.act() })
					if first.Want(200, 201, 503).Status == 503 {
						failures++
						assert.NotEmpty(t, first.Header.Get("Retry-After"))
					}
					if play.holds != nil {
						play.holds()
					}
					play.done(play.act())
					require.False(t, t.Failed(), "stopped at call %d, reply lost: %t", step, lostReply)
				}
			}
			assert.GreaterOrEqual(t, failures, 3)
		})
	}
}
