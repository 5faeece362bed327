package client_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

type line struct {
	Index, Pending, Status int
	Reason                 string
	Results                []struct{ ID string }
}

// follow opens POST /__changes. The function gives the next line, or nil at the reply's end.
func follow(t *testing.T, user *harness.Client, databases ...doc) func() *line {
	t.Helper()
	response := user.Open(t, "POST", "/__changes", doc{"databases": databases})
	t.Cleanup(func() { _ = response.Body.Close() })
	require.Equal(t, 200, response.StatusCode)
	lines := bufio.NewScanner(response.Body)
	return func() (next *line) {
		t.Helper()
		for lines.Scan() {
			if lines.Text() != "" {
				require.NoError(t, json.Unmarshal(lines.Bytes(), &next))
				return next
			}
		}
		require.NoError(t, lines.Err())
		return nil
	}
}

func jobsOf(tenant string) doc { return doc{"tenant": tenant, "database": "jobs", "since": 0} }

func TestOneConnectionFollowsManyDatabases(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "jobs", "--clock-skew", "0s")
	owner, mate := server.User(t, "owner"), server.User(t, "mate")

	t.Run("with access checked for each", func(t *testing.T) {
		team := newTeam(t, owner, mate)
		owner.Put(t, "/jobs/private", doc{}).Want(201)
		next := follow(t, mate, jobsOf(team), jobsOf("owner_personal"), jobsOf("mate_personal"), doc{"tenant": team, "database": "other", "since": 0})
		first, second := next(), next()
		assert.Equal(t, map[int]int{1: 403, 3: 404}, map[int]int{first.Index: first.Status, second.Index: second.Status})

		for i := range 2 {
			for index, tenant := range map[int]string{0: team, 2: "mate_personal"} {
				id := fmt.Sprintf("doc%d-%d", index, i)
				mate.Put(t, "/t/"+tenant+"/jobs/"+id, doc{}).Want(201)
				assert.Equal(t, &line{Index: index, Results: []struct{ ID string }{{id}}}, next())
			}
		}

		owner.Delete(t, "/__tenants/"+team+"/members/mate").Want(200)
		owner.Put(t, "/t/"+team+"/jobs/later", doc{}).Want(201)
		assert.Equal(t, 403, next().Status)
		mate.Put(t, "/jobs/still", doc{}).Want(201)
		assert.Equal(t, &line{Index: 2, Results: []struct{ ID string }{{"still"}}}, next())
		assert.Equal(t, 403, follow(t, mate, jobsOf(team))().Status)
	})

	t.Run("the virtual tables too", func(t *testing.T) {
		got := follow(t, owner, doc{"database": "__users", "since": 0})()
		assert.Equal(t, "user_owner", got.Results[0].ID)
	})

	t.Run("and leaves a client that is far behind to catch up", func(t *testing.T) {
		user := server.User(t, "behind")
		user.Post(t, "/jobs/_bulk_docs", json.RawMessage(`{"docs":[{}`+strings.Repeat(",{}", 250)+`]}`)).Want(201)
		next := follow(t, user, jobsOf("behind_personal"))
		got := next()
		assert.Len(t, got.Results, 200)
		assert.Positive(t, got.Pending)
		assert.Nil(t, next())
	})

	t.Run("until the token expires", func(t *testing.T) {
		own := doc{"databases": []doc{{"tenant": "mate_personal", "database": "jobs", "since": "now"}}}
		// On a busy machine a token can expire before it is used.
		harness.Until(t, "a brief token's connection ends with nothing said", func() bool {
			reply := server.Client().WithToken(server.DevToken(t, doc{"sub": "mate", "ttl": 2})).Post(t, "/__changes", own).Want(200, 401)
			if reply.Status == 200 {
				assert.Empty(t, strings.TrimSpace(reply.Text()))
			}
			return reply.Status == 200
		})
	})

	t.Run("within a bound", func(t *testing.T) {
		databases := make([]doc, 257)
		for i := range databases {
			databases[i] = jobsOf("nobody")
		}
		assert.Equal(t, &line{Index: 256, Status: 429, Reason: "one connection may follow 256 databases"}, follow(t, mate, databases...)())
	})

	t.Run("and nothing but databases", func(t *testing.T) {
		server.Client().Post(t, "/__changes", doc{"databases": []doc{jobsOf("x")}}).Want(401)
		mate.Post(t, "/__changes", doc{}).Want(400)
		for _, bad := range []doc{
			{"database": "__couchdb", "since": 0}, {"database": "users", "since": 0}, {"database": "t", "since": 0}, {"since": 0},
			{"tenant": "x", "database": "__users", "since": 0}, {"database": "jobs"}, {"database": "jobs", "since": doc{}},
		} {
			assert.Contains(t, mate.Post(t, "/__changes", doc{"databases": []doc{bad}}).Want(400).String("reason"), "databases[0]")
		}
	})
}
