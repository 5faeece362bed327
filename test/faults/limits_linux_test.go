package faults_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"couchgate/test/harness"
)

// capMemory has the kernel refuse a process any more than so much beyond what it has mapped. It then dies.
func capMemory(t *testing.T, pid int, more uint64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	require.NoError(t, err)
	kib, err := strconv.ParseUint(string(regexp.MustCompile(`VmData:\s*(\d+)`).FindSubmatch(status)[1]), 10, 64)
	require.NoError(t, err)
	limit := kib<<10 + more
	require.NoError(t, unix.Prlimit(pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: limit, Max: limit}, nil))
}

// bomb is under 1 MiB, and inflates to 896 MiB after its opening.
func bomb(t *testing.T, opening string) []byte {
	member := func(text string) []byte {
		var out bytes.Buffer
		w := gzip.NewWriter(&out)
		_, err := io.WriteString(w, text)
		require.NoError(t, err)
		require.NoError(t, w.Close())
		return out.Bytes()
	}
	return append(member(opening), bytes.Repeat(member(strings.Repeat("x", 1<<20)), 896)...)
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return copy(p, bytes.Repeat([]byte("x"), len(p))), nil }

// answerTo reads the reply while it is still sending the request. Go's own client drops
// a reply that has arrived if sending then fails, as it does when the server hangs up on an endless body.
func answerTo(t *testing.T, client *harness.Client, method, path string, body any) (status int, content []byte) {
	request, err := client.Request(method, path, body)
	require.NoError(t, err)
	conn, err := net.Dial("tcp", request.URL.Host)
	require.NoError(t, err)
	var sending sync.WaitGroup
	defer sending.Wait()
	defer conn.Close()
	require.NoError(t, conn.SetDeadline(time.Now().Add(harness.WaitTimeout)))
	sending.Go(func() { _ = request.Write(conn) })

	reply, err := http.ReadResponse(bufio.NewReader(conn), request)
	require.NoError(t, err, "%s %s got no answer", method, path)
	content, err = io.ReadAll(reply.Body)
	require.NoError(t, err, "%s %s", method, path)
	return reply.StatusCode, content
}

func TestLimitsAreRefusedUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-request-size", "4MiB",
		"--max-databases", "1", "--max-feeds-per-user", "1", "--max-tenants-per-user", "2", "--max-members", "1")
	s := stage{t, server, ""}
	user, _ := s.user("owner")
	guest, _ := s.user("guest")
	team := s.team(user)
	user.Put(t, "/notes/a", doc{}).Want(201)
	user.Open(t, "GET", "/notes/_changes?feed=continuous&heartbeat=50", nil)
	// The race detector maps several times what the server uses.
	capMemory(t, server.PID(), 768<<20)

	zipped, nested := user.With("Content-Encoding", "gzip"), strings.Repeat("[", 1<<19)
	for _, c := range []struct {
		client       *harness.Client
		method, path string
		body         any
		status       int
		names        string
	}{
		{user.WithToken(strings.Repeat("x", 17<<10)), "GET", "/__users/me", nil, 401, "--max-token-size"},
		{user, "PUT", "/__users/me", io.LimitReader(endless{}, 1<<30), 413, "--max-json-size"},
		{zipped, "PUT", "/__users/me", bomb(t, `{"name":"`), 413, "--max-json-size"},
		{zipped, "POST", "/notes/_changes?feed=longpoll", bomb(t, `{"doc_ids":["`), 0, ""},
		{user, "PUT", "/__users/me", nested, 400, "--max-json-depth"},
		{user, "POST", "/users", nested, 0, ""},
		{user, "POST", "/__tenants/_bulk_docs", `{"docs":[` + strings.Repeat("{},", 300_000) + `{}]}`, 413, "--max-bulk-docs"},
		{user, "PUT", "/__tenants/" + team, doc{"metadata": doc{"a": strings.Repeat("x", 65<<10)}}, 413, "--max-metadata-size"},
		{user, "PUT", "/notes/b/big", io.LimitReader(endless{}, 1<<30), 413, "--max-request-size"},
		{user, "POST", "/__tenants", doc{"name": "More"}, 403, "--max-tenants-per-user"},
		{guest, "POST", "/__invitations/accept", s.invite(user, team), 403, "--max-members"},
		{user, "GET", "/more/", nil, 403, "--max-databases"},
		{user, "GET", "/notes/_changes?feed=continuous", nil, 429, "--max-feeds-per-user"},
	} {
		status, body := answerTo(t, c.client, c.method, c.path, c.body)
		if c.status == 0 {
			assert.Equal(t, 4, status/100, "%s: %s", c.path, body)
		} else if assert.Equal(t, c.status, status, "%s: %s", c.path, body) {
			var refusal struct{ Reason string }
			require.NoError(t, json.Unmarshal(body, &refusal), c.path)
			assert.Contains(t, refusal.Reason, c.names)
		}
	}
	if harness.CouchDBURL() == "" {
		// These go to the store unread, so they are for the embedded one to bear.
		zipped.Put(t, "/notes/b", bomb(t, `{"a":"`)).Want(http.StatusRequestEntityTooLarge)
		user.Put(t, "/notes/b", `{"a":`+nested).Want(http.StatusBadRequest)
	}
	user.Get(t, "/notes/a").Want(200)
	user.Get(t, "/notes/b").Want(404)
}
