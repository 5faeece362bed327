package virtual_test

import (
	"bufio"
	"fmt"
	"io"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// lineWith reads a feed up to the first line that holds the text.
func lineWith(t *testing.T, feed *bufio.Reader, text string) string {
	t.Helper()
	for {
		line, err := feed.ReadString('\n')
		require.NoError(t, err, "the feed ended without %q", text)
		if strings.Contains(line, text) {
			return line
		}
	}
}

func TestChanges(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	server := harness.Start(t, "--dev")

	t.Run("page by a sequence of the user's own", func(t *testing.T) {
		user, neighbour := server.User(t, "pager"), server.User(t, "neighbour")
		first := user.Get(t, "/__users/_changes?since=0&include_docs=true&limit=100").Want(200)
		me := user.Get(t, "/__users/me")
		assert.Equal(t, doc{"last_seq": 1.0, "pending": 0.0, "results": []any{
			doc{"seq": 1.0, "id": "user_pager", "changes": []any{doc{"rev": me.String("_rev")}}, "doc": me.Doc("")},
		}}, first.Doc(""))

		user.Get(t, "/__tenants/_changes").Want(200)
		newTeam(t, neighbour)
		team := newTeam(t, user)
		page := user.Get(t, "/__tenants/_changes?limit=1")
		assert.Equal(t, []string{"tenant_pager_personal"}, page.Pluck("results", "id"))
		assert.Equal(t, []int{1, 1}, []int{page.Int("last_seq"), page.Int("pending")})
		page = user.Get(t, "/__tenants/_changes?since=1")
		assert.Equal(t, []string{team}, page.Pluck("results", "id"))
		assert.Equal(t, 2, page.Int("last_seq"))

		assert.Empty(t, user.Get(t, "/__tenants/_changes?since=now").Items("results"))
		assert.Len(t, user.Get(t, "/__tenants/_changes?since=99").Items("results"), 2, "a device that is ahead starts over")
		assert.Equal(t, team, user.Get(t, "/__tenants/_changes?descending=true").String("results.0.id"))
		assert.Equal(t, []string{team}, user.Post(t, "/__tenants/_changes?filter=_doc_ids", doc{"doc_ids": []string{team}}).Pluck("results", "id"))
		assert.Equal(t, []string{team}, user.Get(t, "/__tenants/_changes?filter=_doc_ids&doc_ids="+url.QueryEscape(`["`+team+`"]`)).Pluck("results", "id"))

		rev := user.Delete(t, "/__tenants/"+team).Want(200).String("_rev")
		gone := user.Get(t, "/__tenants/_changes?since=2&include_docs=true")
		assert.True(t, gone.Bool("results.0.deleted"))
		assert.Equal(t, doc{"_id": team, "_rev": rev, "_deleted": true}, gone.Doc("results.0.doc"))
	})

	for _, kind := range []string{"longpoll", "continuous", "eventsource"} {
		t.Run(kind+" beats, wakes and times out", func(t *testing.T) {
			user := server.User(t, kind)
			since := user.Get(t, "/__tenants/").Want(200).Int("update_seq")
			path := fmt.Sprintf("/__tenants/_changes?feed=%s&since=%d", kind, since)
			assert.NotContains(t, user.Get(t, path+"&timeout=20").Want(200).Text(), "tenant_")

			feed := bufio.NewReader(user.Open(t, "GET", path+"&heartbeat=20&include_docs=true", nil).Body)
			for range 3 {
				lineWith(t, feed, "\n")
			}
			team := newTeam(t, user)
			lineWith(t, feed, team)
			if kind != "longpoll" {
				user.Put(t, "/__tenants/"+team, doc{"name": "Later"}).Want(200)
				lineWith(t, feed, "Later")
			}
		})
	}

	t.Run("end when the user is deleted", func(t *testing.T) {
		feed := server.User(t, "doomed").Open(t, "GET", "/__tenants/_changes?feed=continuous&since=now&heartbeat=20", nil)
		server.Admin(t, "root").Delete(t, "/__users/doomed").Want(200)
		rest, err := io.ReadAll(feed.Body)
		require.NoError(t, err)
		assert.Contains(t, string(rest), "last_seq")
	})
}

func TestReplicationEndpointsShowOnlyTheCallersView(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	owner, stranger := server.User(t, "owner"), server.User(t, "stranger")
	team := newTeam(t, owner)
	old := owner.Get(t, "/__tenants/"+team).String("_rev")
	rev := owner.Put(t, "/__tenants/"+team, doc{"name": "Secret"}).Want(200).String("_rev")
	owner.Put(t, "/__users/me", doc{"name": "Secret"}).Want(200)
	owner.Put(t, "/__tenants/_local/point", doc{"note": "Secret"}).Want(201)

	for _, c := range []struct {
		method, path string
		body         any
	}{
		{"GET", "/__tenants/" + team + "?revs=true", nil},
		{"GET", "/__tenants/" + team + "?rev=" + rev, nil},
		{"GET", "/__tenants/" + team + "?open_revs=all", nil},
		{"GET", "/__tenants/" + team + "?latest=true&open_revs=" + url.QueryEscape(`["`+old+`"]`), nil},
		{"GET", "/__users/user_owner?open_revs=all", nil},
		{"GET", "/__tenants/_all_docs?include_docs=true", nil},
		{"GET", "/__users/_all_docs?include_docs=true&key=%22user_owner%22", nil},
		{"POST", "/__tenants/_all_docs?include_docs=true", doc{"keys": []string{team}}},
		{"POST", "/__tenants/_bulk_get", doc{"docs": []doc{{"id": team}}}},
		{"POST", "/__tenants/_bulk_get?latest=true", doc{"docs": []doc{{"id": team, "rev": old}}}},
		{"POST", "/__tenants/_changes?include_docs=true&filter=_doc_ids", doc{"doc_ids": []string{team}}},
		{"GET", "/__tenants/_local/point", nil},
	} {
		assert.Contains(t, owner.Do(t, c.method, c.path, c.body).Want(200).Text(), "Secret", c.path)
		assert.NotContains(t, stranger.Do(t, c.method, c.path, c.body).Text(), "Secret", c.path)
	}

	offer := doc{team: []string{old, rev, "3-new"}}
	assert.Equal(t, []string{"3-new"}, owner.Post(t, "/__tenants/_revs_diff", offer).Strings(team+".missing"))
	assert.Len(t, stranger.Post(t, "/__tenants/_revs_diff", offer).Strings(team+".missing"), 3)
	assert.Equal(t, []string{rev[2:], old[2:]}, owner.Get(t, "/__tenants/"+team+"?revs=true").Strings("_revisions.ids"))
	owner.Get(t, "/__tenants/"+team+"?rev="+old).Want(404)
	owner.Get(t, "/__users/_local/point").Want(404)
	owner.Delete(t, "/__tenants/_local/point").Want(200)
	owner.Get(t, "/__tenants/_local/point").Want(404)
	owner.Put(t, "/__tenants/", nil).Want(412)
}

func TestPouchDBUsesTheTablesDirectly(t *testing.T) {
	t.Parallel()
	harness.Node(t, "direct.mjs", doc{"url": harness.Start(t, "--dev").URL})
}

func TestCouchDBReplicatesTheTables(t *testing.T) {
	t.Parallel()
	harness.NeedCouchDB(t)
	server := harness.Start(t, "--dev")
	user, couch := server.User(t, "owner"), server.Store.CouchDB(t)
	team, copied := newTeam(t, user), "/"+server.Store.Prefix+"-copy"
	table := doc{"url": server.URL + "/__tenants", "headers": doc{"Authorization": "Bearer " + user.Token}}
	local := server.Store.CouchDBURL + copied
	pull := doc{"source": table, "target": local, "create_target": true}
	couch.Post(t, "/_replicate", pull).Want(200)

	edited := couch.Get(t, copied+"/"+team).Want(200).Doc("")
	edited["name"] = "From CouchDB"
	couch.Put(t, copied+"/"+team, edited).Want(201)
	couch.Post(t, "/_replicate", doc{"source": local, "target": table}).Want(200)
	pull["use_bulk_get"] = false
	couch.Post(t, "/_replicate", pull).Want(200)
	settled := couch.Get(t, copied+"/"+team+"?conflicts=true")
	assert.Equal(t, "From CouchDB", settled.String("name"))
	assert.Equal(t, user.Get(t, "/__tenants/"+team).Doc(""), settled.Doc(""))
}

func TestAPushThatIsNotAppliedWholeSaysSoEachTime(t *testing.T) {
	t.Parallel()
	owner := harness.Start(t, "--dev").User(t, "owner")
	team := newTeam(t, owner)
	path := "/__tenants/" + team
	base := owner.Get(t, path).Want(200).String("_rev")
	// push acts as a replicator, which sends only what _revs_diff lists.
	push := func(hash string, fields doc) []string {
		assert.Contains(t, owner.Post(t, "/__tenants/_revs_diff", doc{team: []string{"2-" + hash}}).Want(200).Text(), hash)
		fields["_id"], fields["_revisions"] = team, doc{"start": 2, "ids": []string{hash, base[2:]}}
		return owner.Post(t, "/__tenants/_bulk_docs", doc{"new_edits": false, "docs": []doc{fields}}).Want(201).Pluck("", "reason")
	}
	for range 2 {
		assert.Equal(t, []string{`field "userId" is immutable`}, push("refused", doc{"userId": "user_other"}))
	}

	for i := range 101 {
		owner.Put(t, path, doc{"name": fmt.Sprint("Name ", i)}).Want(200)
	}
	for range 2 {
		assert.Contains(t, strings.Join(push("late", doc{"name": "Offline", "metadata": doc{"a": "b"}}), ""), `["name"] have changed too often`)
	}
	stored := owner.Get(t, path).Want(200)
	assert.Equal(t, []string{"Name 100", "b"}, []string{stored.String("name"), stored.String("metadata.a")})
	assert.Empty(t, push("agreeing", doc{"name": "Name 100"}))
}
