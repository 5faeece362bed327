package backend_test

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"couchgate/internal/events"
	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestEvents(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	updates, endUpdates := context.WithCancel(t.Context())
	defer endUpdates()
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		switch {
		case r.URL.Path != "/_db_updates":
			next.ServeHTTP(w, r)
		case updates.Err() == nil:
			next.ServeHTTP(w, r.WithContext(updates))
		default:
			http.NotFound(w, r)
		}
	})
	server := store.Store.Start(t, "--dev", "--app", "jobs,notes", "--self-service", "own")
	owner, root := server.User(t, "auth0|Owner"), server.Admin(t, "root")
	owner.Put(t, "/jobs/before", doc{}).Want(201)
	root.Get(t, "/__users/me").Want(200)
	assert.Empty(t, store.Seen(`^(PUT|POST) .*(\$|%24)events`), "without a reader, nothing is recorded")
	key := newKey(t, server, "EVENT_READ,DATA_READ")

	t.Run("begin with what exists", func(t *testing.T) {
		first := (&reader{key, "&limit=1", "0"}).until(t, "document.changed jobs before")
		assert.Subset(t, summaries(first), []string{"user.created user_auth0|Owner", "tenant.created", "member.added user_auth0|Owner owner"})
		assert.EqualValues(t, "tenant_auth0|Owner_personal", first[len(first)-1].Tenant, "the database's name holds only a digest of this id")
		assert.Equal(t, first, (&reader{key, "&limit=1000", "0"}).until(t, "document.changed jobs before"), "in pages of any size")
	})

	t.Run("of users, tenants and members", func(t *testing.T) {
		feed, ann := readFromNow(t, key, ""), server.User(t, "ann")
		step := func(reply *harness.Reply, want ...string) {
			t.Helper()
			reply.Want(200)
			assert.Equal(t, want, summaries(feed.until(t, want[len(want)-1])))
		}
		step(ann.Get(t, "/__users/me"), "user.created user_ann", "tenant.created", "member.added user_ann owner")
		step(ann.Put(t, "/__users/me", doc{"name": "Ann"}), "user.updated user_ann")
		made := owner.Post(t, "/__tenants", doc{"name": "Team"})
		step(made, "tenant.created", "member.added user_auth0|Owner owner")
		team := "/__tenants/" + made.String("_id")
		step(owner.Put(t, team, doc{"name": "Renamed"}), "tenant.updated")
		step(root.Put(t, team+"/members/ann", doc{"role": "viewer"}), "member.added user_ann viewer")
		step(owner.Put(t, team+"/members/ann", doc{"groups": []string{"north"}}), "member.updated user_ann viewer north")
		step(owner.Delete(t, team+"/members/ann"), "member.removed user_ann viewer")
		step(owner.Delete(t, team), "tenant.deleted")
		step(owner.Post(t, team+"/restore", nil), "tenant.updated")
		step(root.Delete(t, "/__users/ann"), "user.deleted user_ann")
	})

	t.Run("of documents, but not of checkpoints or design documents", func(t *testing.T) {
		feed := readFromNow(t, key, "&include_docs=true&app=own&types=document.changed,database.deleted")
		owner.Put(t, "/own", nil).Want(201)
		for _, path := range []string{"/notes/elsewhere", "/own/_local/checkpoint", "/own/_design/x"} {
			owner.Put(t, path, doc{}).Want(201)
		}
		rev := owner.Put(t, "/own/a%2Fb", doc{"n": 1}).Want(201).String("rev")
		got := feed.until(t, "document.changed own a/b")
		assert.Len(t, got, 1)
		assert.JSONEq(t, `{"_id":"a/b","_rev":"`+rev+`","n":1}`, string(got[0].Doc))

		// The first revision wins, loses to a conflict, and wins again.
		owner.Post(t, "/own/_bulk_docs", doc{"new_edits": false, "docs": []doc{{"_id": "a/b", "_rev": "5-abc"}}}).Want(201)
		assert.Equal(t, "5-abc", feed.until(t, "document.changed own a/b")[0].Rev)
		owner.Delete(t, "/own/a%2Fb?rev=5-abc").Want(200)
		again := feed.until(t, "document.changed own a/b")[0]
		assert.Equal(t, rev, again.Rev)
		assert.NotEqual(t, got[0].ID, again.ID, "a receiver that drops repeats must not drop this")

		// Each of these writes is followed by a marker, so that what it gives has arrived.
		afterPushing := func(id, leaf string) (found []events.Event) {
			owner.Post(t, "/own/_bulk_docs", doc{"new_edits": false, "docs": []doc{{"_id": id, "_rev": leaf}}}).Want(201)
			for _, marker := range []string{leaf + id[:1], leaf + id[:1] + "-again"} {
				owner.Put(t, "/own/"+marker, doc{}).Want(201)
				found = append(found, feed.until(t, "document.changed own "+marker)...)
			}
			return slices.DeleteFunc(found, func(e events.Event) bool { return e.DocID != id })
		}
		assert.Empty(t, afterPushing("a/b", "1-0"), "a write to a losing branch is no event")
		owner.Delete(t, "/own/a%2Fb?rev=1-0").Want(200)
		first := afterPushing("c", "3-c")
		assert.Equal(t, first[0].ID, afterPushing("c", "2-b")[0].ID, "a first conflict is at most a repeat")
		assert.Empty(t, afterPushing("c", "2-a"))
		assert.WithinDuration(t, time.Now(), timeOf(t, first[0]), time.Hour)

		owner.Delete(t, "/own/a%2Fb?rev="+rev).Want(200)
		feed.until(t, "document.changed own a/b deleted")
		owner.Delete(t, "/own").Want(200)
		feed.until(t, "database.deleted own")
	})

	t.Run("bad parameters and lost positions are named", func(t *testing.T) {
		for query, cause := range map[string]string{
			"since=7": "since", "limit=0": "limit", "types=doc": `"doc"`, "feed=continuous": "feed", "include_docs=1": "include_docs",
			"colour=red": "colour", "app=a&app=b": "more than once", "timeout=soon": "timeout",
		} {
			assert.Contains(t, key.Get(t, "/__events?"+query).Want(400).String("reason"), cause)
		}
		for _, since := range []string{"1-0-aaaaaaaa", "999-0-aaaaaaaa", "99999999-0-aaaaaaaa"} {
			assert.Equal(t, "position_expired", key.Get(t, "/__events?since="+since).Want(410).String("error"))
		}
	})

	t.Run("go on without _db_updates, for writes made directly in the store", func(t *testing.T) {
		feed := readFromNow(t, key, "")
		team := newTeam(t, owner)
		owner.Put(t, "/t/"+team+"/jobs/first", doc{}).Want(201)
		feed.until(t, "document.changed jobs first")
		endUpdates()
		upstream := "/" + url.QueryEscape(store.Store.Prefix+"$"+strings.TrimPrefix(team, "tenant_")+"$jobs")
		for i := range 2 {
			store.Direct.Put(t, fmt.Sprint(upstream, "/direct", i), doc{}).Want(201)
			feed.until(t, fmt.Sprint("document.changed jobs direct", i))
		}
		store.Direct.Delete(t, upstream).Want(200)
		feed.until(t, "database.deleted jobs")
	})
}

func TestAMemberWhoCameAndWentWhileNothingWasRecordedIsReported(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	root := server.Admin(t, "root")
	team := "/__tenants/" + newTeam(t, root)
	server.User(t, "ann").Get(t, "/__users/me").Want(200)
	root.Put(t, team+"/members/ann", doc{"role": "viewer"}).Want(200)
	root.Delete(t, team+"/members/ann").Want(200)
	root.Put(t, team+"/members/ann", doc{"role": "admin"}).Want(200)

	feed := &reader{newKey(t, server, "EVENT_READ", "--only-tenant", strings.TrimPrefix(team, "/__tenants/")), "", "0"}
	assert.Equal(t, []string{
		"tenant.created", "member.added user_ann viewer", "member.removed user_ann viewer", "member.added user_root owner", "member.added user_ann admin",
	}, summaries(feed.until(t, "member.added user_ann admin")))
}

func TestTheExampleKeepsASQLTableUpToDate(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("python3"); err != nil {
		t.Skip("needs python3")
	}
	server, file := harness.Start(t, "--dev"), filepath.Join(t.TempDir(), "mirror.db")
	ann, bob := server.User(t, "ann"), server.User(t, "bob")
	rev := ann.Put(t, "/jobs/a", doc{"n": 1}).Want(201).String("rev")
	start := func(key *harness.Client) *harness.Process {
		script := exec.Command("python3", filepath.Join(harness.Root(t), "examples", "back-end", "mirror.py"), server.URL, file)
		script.Env = []string{"KEY=" + key.Token}
		return harness.Spawn(t, script)
	}
	holds := func(want string) {
		t.Helper()
		const query = `import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).execute("SELECT tenant, id, json_extract(doc, '$.n') FROM documents ORDER BY 1, 2"))`
		harness.Until(t, "the table holds "+want, func() bool {
			got, _ := exec.CommandContext(t.Context(), "python3", "-c", query, file).Output()
			return strings.TrimSpace(string(got)) == want
		})
	}

	key := newKey(t, server, "EVENT_READ,DATA_READ")
	mirror := start(key)
	bob.Put(t, "/jobs/b", doc{"n": 2}).Want(201)
	holds("('tenant_ann_personal', 'a', 1) ('tenant_bob_personal', 'b', 2)")
	mirror.Kill()
	ann.Delete(t, "/jobs/a?rev="+rev).Want(200)
	start(key)
	holds("('tenant_bob_personal', 'b', 2)")
}
