package harness

import (
	"crypto/rand"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// Server is a couchgate serve. It keeps its address across restarts.
type Server struct {
	// URL includes the base path, and has no trailing slash.
	URL string
	// Addr is the host and port.
	Addr  string
	Store *Store
	// Process is the latest run. Its Stdout is the banner, and its Kill is SIGKILL.
	*Process

	t          testing.TB
	args       []string
	earlierLog string
}

// Start runs serve with these flags on a new store and a free port, and waits until it is ready.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return NewStore(t).Start(t, args...)
}

// Start runs one more instance on the store, and waits until it is ready.
func (s *Store) Start(t testing.TB, args ...string) *Server {
	t.Helper()
	server := s.Launch(t, args...)
	server.WaitReady()
	return server
}

// Launch is Start without the wait. [Server.WaitListening] or [Server.WaitReady] then sets the address.
func (s *Store) Launch(t testing.TB, args ...string) *Server {
	t.Helper()
	server := &Server{Addr: "127.0.0.1:0", Store: s, t: t, args: args}
	server.launch()
	t.Cleanup(func() {
		server.saveCoverage()
		server.Kill()
		log := server.earlierLog + server.Stderr()
		failOnCrash(t, log)
		if t.Failed() {
			t.Logf("the log of %s ends:\n%s", server.Addr, tail(log))
		}
	})
	return server
}

func (s *Server) launch() {
	s.t.Helper()
	cmd := Command(s.t, append([]string{"serve"}, s.args...)...)
	cmd.Env = slices.Concat(cmd.Env, []string{"COUCHGATE_LISTEN=" + s.Addr, "COUCHGATE_LOG_FORMAT=json"}, s.Store.Env())
	s.Process = spawn(s.t, cmd)
}

var (
	listeningLine = regexp.MustCompile(`msg"?[:=]"?listening.*?(https?://[^\s"]+)["\s]`)
	bannerLine    = regexp.MustCompile(`is serving at (\S+)\n`)
)

// WaitListening waits until the port is open, which is before the store is ready.
func (s *Server) WaitListening() {
	s.t.Helper()
	s.waitForAddress(listeningLine, s.Stderr)
}

// WaitReady waits for the banner, after which every route answers.
func (s *Server) WaitReady() {
	s.t.Helper()
	s.waitForAddress(bannerLine, s.Stdout)
}

func (s *Server) waitForAddress(line *regexp.Regexp, printed func() string) {
	s.t.Helper()
	Until(s.t, "the server starts", func() bool { return !s.Running() || line.MatchString(printed()) })
	found := line.FindStringSubmatch(printed())
	require.NotNil(s.t, found, "the server exited:\n%s", tail(s.Stderr()))
	// Other goroutines read the address while a test restarts the server.
	if found[1] != s.URL {
		u, err := url.Parse(found[1])
		require.NoError(s.t, err)
		s.URL, s.Addr = found[1], u.Host
	}
}

// Stop sends SIGTERM, and fails the test unless the server exits with 0.
func (s *Server) Stop() {
	s.t.Helper()
	if s.Running() {
		s.Signal(syscall.SIGTERM)
		s.Wait(s.t).Want(0)
	}
}

// Restart stops the server if it runs, and starts it on the same port and
// Store. Flags, if any are given, replace the earlier ones.
func (s *Server) Restart(args ...string) {
	s.t.Helper()
	s.Stop()
	if len(args) > 0 {
		s.args = args
	}
	// Another test's connection may hold the port for a moment.
	Until(s.t, "the port is free", func() bool {
		s.earlierLog += s.Stderr()
		s.launch()
		Until(s.t, "the server starts", func() bool { return !s.Running() || bannerLine.MatchString(s.Stdout()) })
		return s.Running() || !strings.Contains(s.Stderr(), "address already in use")
	})
	s.WaitReady()
}

// RestartWithoutDev is Restart for a store that has been served with --dev, and goes on without it.
func (s *Server) RestartWithoutDev(args ...string) {
	s.t.Helper()
	s.Stop()
	s.Store.Run(s.t, "clear-dev").Want(0)
	s.Restart(args...)
}

// Log is what all runs have logged, as JSON lines. It first lets the server
// catch up, since request lines are written in batches.
func (s *Server) Log() string {
	s.t.Helper()
	if s.Running() && listeningLine.MatchString(s.Stderr()) {
		marker := "log-marker-" + rand.Text()
		if _, err := s.Client().With("X-Request-Id", marker).Try(s.t, "GET", "/health", nil); err == nil {
			Until(s.t, "the log catches up", func() bool { return !s.Running() || strings.Contains(s.Stderr(), marker) })
		}
	}
	return s.earlierLog + s.Stderr()
}

// Logged returns the log's entries with this message.
func (s *Server) Logged(message string) []JSON {
	s.t.Helper()
	var entries []JSON
	for line := range strings.Lines(s.Log()) {
		if strings.Contains(line, `"msg":"`+message+`"`) && strings.HasSuffix(line, "\n") && !strings.Contains(line, "log-marker-") {
			entries = append(entries, JSON{s.t, []byte(line)})
		}
	}
	return entries
}

// WaitLog waits until the latest run has logged this text.
func (s *Server) WaitLog(text string) {
	s.t.Helper()
	Until(s.t, "the log has "+text, func() bool { return strings.Contains(s.Stderr(), text) })
}

// Client returns a client without a token.
func (s *Server) Client() *Client { return NewClient(s.URL) }

// DevToken returns a token from a server run with --dev. The claims are sub
// and optionally email, name, admin, active_tenant_id and ttl.
func (s *Server) DevToken(t testing.TB, claims Doc) string {
	t.Helper()
	return s.Client().Post(t, "/__dev/token", claims).Want(200, 201).String("token")
}

// User returns a client with a dev token for sub.
func (s *Server) User(t testing.TB, sub string) *Client {
	t.Helper()
	return s.Client().WithToken(s.DevToken(t, Doc{"sub": sub}))
}

// Admin returns a client with an administrator's dev token for sub.
func (s *Server) Admin(t testing.TB, sub string) *Client {
	t.Helper()
	return s.Client().WithToken(s.DevToken(t, Doc{"sub": sub, "admin": true}))
}
