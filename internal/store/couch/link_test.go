package couch

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// scripted is a link, and a server that answers each request as its path says.
type scripted struct {
	*link
	accepted, dropped atomic.Int32
	// closed receives whenever a connection has ended.
	closed chan struct{}
}

func newScripted(t *testing.T) *scripted {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	root := &url.URL{Scheme: "http", Host: listener.Addr().String()}
	s := &scripted{link: newLink(root, Options{}), closed: make(chan struct{}, 16)}
	t.Cleanup(func() { _ = listener.Close(); s.close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			s.accepted.Add(1)
			go s.serve(conn)
		}
	}()
	return s
}

func (s *scripted) serve(conn net.Conn) {
	defer func() { _ = conn.Close(); s.closed <- struct{}{} }()
	const ok = "HTTP/1.1 200 OK\r\n"
	for reader := bufio.NewReader(conn); ; {
		req, err := http.ReadRequest(reader)
		if err != nil {
			return
		}
		sent, _ := io.ReadAll(req.Body)
		if req.URL.Path == "/drop-once" && s.dropped.Add(1) == 1 {
			return
		}
		reply, scripted := map[string]string{
			"/chunked": ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
			"/hints":   "HTTP/1.1 103 Early Hints\r\n\r\n" + ok + "Content-Length: 2\r\n\r\nok",
			"/empty":   "HTTP/1.1 304 Not Modified\r\n\r\n",
			"/surplus": ok + "Content-Length: 2\r\n\r\nok" + ok + "Content-Length: 5\r\n\r\nstray",
			"/last":    ok + "Connection: close\r\nContent-Length: 2\r\n\r\nok",
			"/part":    ok + "Content-Length: 9\r\n\r\nok",
			"/cut":     ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n",
		}[req.URL.Path]
		if !scripted {
			reply = fmt.Sprintf(ok+"Content-Length: %d\r\n\r\n%s%s", len(req.URL.Path)+len(sent), req.URL.Path, sent)
		}
		if _, err := io.WriteString(conn, reply); err != nil || req.URL.Path == "/cut" {
			return
		}
	}
}

func (s *scripted) begin(ctx context.Context, method, path, body string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://store"+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	return s.send(req, nil)
}

func (s *scripted) ask(t *testing.T, method, path, body string) string {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel() // As the server does, which must not harm the connection's next user.
	resp, err := s.begin(ctx, method, path, body)
	require.NoError(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return string(text)
}

func TestRepliesOfEveryFramingShareOneConnection(t *testing.T) {
	s := newScripted(t)
	assert.Equal(t, "ok", s.ask(t, "GET", "/chunked", ""))
	assert.Equal(t, "ok", s.ask(t, "GET", "/hints", ""))
	assert.Empty(t, s.ask(t, "GET", "/empty", ""))
	assert.Equal(t, "/echo body", s.ask(t, "POST", "/echo", " body"))
	assert.EqualValues(t, 1, s.accepted.Load())
}

func TestNoRequestGetsWhatIsLeftOfAnothersReply(t *testing.T) {
	s := newScripted(t)
	for _, path := range []string{"/surplus", "/last"} {
		assert.Equal(t, "ok", s.ask(t, "GET", path, ""))
		<-s.closed
		assert.Equal(t, "/mine", s.ask(t, "POST", "/mine", ""), path)
	}
	abandoned, err := s.begin(t.Context(), "GET", "/part", "")
	require.NoError(t, err)
	require.NoError(t, abandoned.Body.Close())
	assert.Equal(t, "/mine", s.ask(t, "POST", "/mine", ""))
	assert.EqualValues(t, 4, s.accepted.Load())
}

func TestOnlyAReadIsSentAgainAfterAHangUp(t *testing.T) {
	for method, sent := range map[string]int32{"GET": 2, "POST": 1, "PUT": 1, "DELETE": 1} {
		s := newScripted(t)
		s.ask(t, "GET", "/", "")
		_, err := s.begin(t.Context(), method, "/drop-once", "")
		assert.Equal(t, sent == 1, err != nil, "%s: %v", method, err)
		assert.Equal(t, sent, s.dropped.Load(), method)
	}
}

func TestAReplyThatIsCutOrCancelledEndsInAnError(t *testing.T) {
	s := newScripted(t)
	cut, err := s.begin(t.Context(), "GET", "/cut", "")
	require.NoError(t, err)
	_, err = io.ReadAll(cut.Body)
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)

	ctx, cancel := context.WithCancel(t.Context())
	waiting, err := s.begin(ctx, "GET", "/part", "")
	require.NoError(t, err)
	cancel()
	_, err = io.ReadAll(waiting.Body)
	assert.ErrorIs(t, err, context.Canceled)
}

func TestASmallReadGetsItsOwnWholeReplyOrAnError(t *testing.T) {
	s := newScripted(t)
	read := func(path string) (string, error) {
		req, err := http.NewRequestWithContext(AsPrompt(t.Context()), "GET", "http://store"+path, nil)
		require.NoError(t, err)
		resp, err := s.send(req, nil)
		if err != nil {
			return "", err
		}
		return string(Peek(resp)), nil
	}
	for _, step := range [][2]string{
		{"/chunked", "ok"}, {"/hints", "ok"}, {"/empty", ""}, {"/surplus", "ok"}, {"/mine", "/mine"}, {"/drop-once", "/drop-once"},
		{"/last", "ok"}, {"/db/a%2F%2Fb%3F%23%25", "/db/a//b?#%"},
	} {
		got, err := read(step[0])
		require.NoError(t, err, step[0])
		assert.Equal(t, step[1], got)
	}
	_, err := read("/cut")
	assert.Error(t, err)
}
