// Package backend_test uses the built server as an app's own server does: with API keys, /__events, webhooks and /__all.
package backend_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"couchgate/internal/events"
	"couchgate/test/harness"
)

type doc = harness.Doc

// newKey returns a client with a new API key. The flags begin with the list of its permissions.
func newKey(t *testing.T, server *harness.Server, permissions string, flags ...string) *harness.Client {
	t.Helper()
	made := server.Store.Run(t, append([]string{"apikey", "create", "--name", "test", "--permission", permissions}, flags...)...).Want(0)
	return server.Client().WithToken(strings.TrimSpace(made.Stdout))
}

func newTeam(t *testing.T, owner *harness.Client) string {
	t.Helper()
	return owner.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
}

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// summary writes an event as one line, such as "member.added user_ann viewer".
func summary(e events.Event) string {
	line := fmt.Sprint(e.Type, " ", e.Database, " ", e.DocID, " ", e.User, " ", e.Role, " ", strings.Join(e.Groups, ","))
	if e.Deleted != nil && *e.Deleted {
		line += " deleted"
	}
	return strings.Join(strings.Fields(line), " ")
}

func summaries(list []events.Event) (lines []string) {
	for _, e := range list {
		lines = append(lines, summary(e))
	}
	return lines
}

func timeOf(t *testing.T, e events.Event) time.Time {
	t.Helper()
	at, err := time.Parse(time.RFC3339, e.Timestamp)
	require.NoError(t, err)
	return at
}

// reader follows /__events.
type reader struct {
	*harness.Client
	query, since string
}

func readFromNow(t *testing.T, key *harness.Client, query string) *reader {
	t.Helper()
	return &reader{key, query, key.Get(t, "/__events?since=now").Want(200).String("last_seq")}
}

// until returns the events up to the page that holds the one with this summary.
func (r *reader) until(t *testing.T, last string) (all []events.Event) {
	t.Helper()
	harness.Until(t, "the feed has "+last, func() bool {
		var page []events.Event
		reply := r.Get(t, "/__events?feed=longpoll&timeout=1000&since="+r.since+r.query).Want(200)
		reply.At("results").Decode(&page)
		all, r.since = append(all, page...), reply.String("last_seq")
		return slices.Contains(summaries(page), last)
	})
	return all
}
