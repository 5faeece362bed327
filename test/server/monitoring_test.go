package server_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestEachRequestIsLoggedWithItsIDAndNoSecret(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--log-level", "debug")
	alice := server.User(t, "alice")
	lineOf := func(reply *harness.Reply) harness.JSON {
		id := reply.Header.Values("X-Request-Id")
		require.Len(t, id, 1)
		for _, line := range server.Logged("request_done") {
			if line.String("request_id") == id[0] {
				return line
			}
		}
		require.FailNow(t, "no line for request "+id[0])
		return harness.JSON{}
	}

	line := lineOf(alice.With("X-Request-Id", "trace-1").Put(t, "/notes/a%2Fb?note=hunter2", "{}").Want(201))
	assert.Subset(t, line.Doc(""), harness.Doc{
		"request_id": "trace-1", "method": "PUT", "path": "/notes/a%2Fb", "status": 201.0, "user": "user_alice",
	})
	assert.Positive(t, line.Doc("")["elapsed_ms"])

	line = lineOf(server.Client().Get(t, "/notes?access_token="+alice.Token).Want(401))
	assert.Equal(t, "unauthorized", line.String("error"))
	assert.False(t, line.Has("user"))
	alice.WithToken(alice.Token+"x").Get(t, "/notes").Want(401)

	for _, unfit := range []string{"", "two words", "é", strings.Repeat("x", 129)} {
		assert.Regexp(t, "^[0-9a-f]{16}$", lineOf(alice.With("X-Request-Id", unfit).Get(t, "/notes")).String("request_id"))
	}

	server.Stop()
	for _, secret := range append(strings.Split(alice.Token, ".")[1:], "hunter2", "access_token") {
		assert.NotContains(t, server.Log()+server.Stdout(), secret)
	}
}

func TestLogLevelAndTextFormat(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--users-api", "--log-format", "text")
	server.Client().Get(t, "/health").Want(200)
	server.Client().Get(t, "/notes").Want(401)
	server.Stop()
	assert.Regexp(t, `msg=request_done method=GET path=/notes status=401 elapsed_ms=[\d.]+ request_id=\w+`, server.Stderr())
	assert.NotContains(t, server.Stderr(), "/health", "probes are logged at debug level")

	server.Restart("--users-api", "--log-level", "warn")
	server.Client().Get(t, "/notes").Want(401)
	server.Stop()
	assert.Empty(t, server.Stderr())
}

func TestNoLogLevelDropsAnAuditLine(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--log-level=error")
	server.User(t, "alice").Post(t, "/__tenants", harness.Doc{"name": "Band"}).Want(200)
	server.WaitLog(`"action":"tenant_created","actor":"user_alice"`)
}

func TestMetrics(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--metrics-listen", "127.0.0.1:0")
	scraper := harness.NewClient(server.Logged("serving_metrics")[0].String("url"))
	var text string
	await := func(line string) {
		harness.Until(t, "the metrics have "+line, func() bool {
			text = scraper.Get(t, "").Want(200).Text()
			return strings.Contains(text, line+"\n")
		})
	}

	alice := server.User(t, "private-user")
	for _, id := range []string{"private-1", "private-2", "private-3"} {
		alice.Put(t, "/t/tenant_private-user_personal/private-db/"+id, "{}").Want(201)
		alice.Get(t, "/private-db/_"+id)
		alice.Get(t, "/__users/"+id)
		alice.Do(t, strings.ToUpper(id), "/"+id, nil)
		alice.WithToken(id).Get(t, "/"+id).Want(401)
	}
	feed := alice.Open(t, "GET", "/private-db/_changes?feed=continuous&heartbeat=50", nil)
	await("couchgate_open_feeds 1")
	require.NoError(t, feed.Body.Close())
	await("couchgate_open_feeds 0")

	assert.Regexp(t, `http_requests_total\{method="PUT",path_template="/[^"]+",status="201"\} 3\n`, text)
	assert.Regexp(t, `http_request_duration_seconds_count\{method="PUT",path_template="/[^"]+",status="201"\} 3\n`, text)
	assert.Regexp(t, `db_operation_duration_seconds_count\{operation="[^"]+"\} [1-9]`, text)
	assert.Regexp(t, `couchgate_token_failures_total\{reason="\w+"\} 3\n`, text)
	assert.NotContains(t, strings.ToLower(text), "private-", "no label holds text from a request")

	assert.NotContains(t, server.Admin(t, "root").Get(t, "/metrics").Want(400, 403, 404).Text(), "http_requests_total")
}
