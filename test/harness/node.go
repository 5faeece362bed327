package harness

import (
	"encoding/json"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// messagePrefix begins the lines of a script's output that are for the test. pouch.mjs writes it.
const messagePrefix = "@test "

// Node runs a script to its end, and returns what it passed to done. The
// script finds input as `input`. An exception in it fails the test.
func Node(t testing.TB, script string, input any) JSON {
	t.Helper()
	return StartNode(t, script, input).Result()
}

// Script is a running script, for a test that acts while PouchDB syncs.
type Script struct {
	*Process

	t        testing.TB
	stdin    io.Writer
	received int
}

// StartNode starts a script without waiting for its end.
func StartNode(t testing.TB, script string, input any) *Script {
	t.Helper()
	require.DirExists(t, filepath.Join(Root(t), "node_modules", "pouchdb"), "run npm ci, or make test")
	cmd := exec.Command("node", script)
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	s := &Script{Process: Spawn(t, cmd), t: t, stdin: stdin}
	t.Cleanup(func() {
		if t.Failed() && s.Running() {
			t.Logf("%s was still running:\n%s\n%s", script, tail(s.Stdout()), tail(s.Stderr()))
		}
	})
	s.Send(input)
	return s
}

// Send answers the script's `await receive()`.
func (s *Script) Send(value any) {
	s.t.Helper()
	require.NoError(s.t, json.NewEncoder(s.stdin).Encode(value), "the script has ended:\n%s", tail(s.Stderr()))
}

// Receive waits for the script's next `send(value)`.
func (s *Script) Receive() JSON {
	s.t.Helper()
	untilWithin(s.t, processTimeout(), "the script sends a value", func() bool { return !s.Running() || len(s.messages()) > s.received })
	messages := s.messages()
	if len(messages) <= s.received {
		s.t.Fatalf("the script ended without sending a value:\n%s\n%s", tail(s.Stdout()), tail(s.Stderr()))
	}
	s.received++
	return messages[s.received-1]
}

// Result waits for the script to end, and returns what it passed to done.
func (s *Script) Result() JSON {
	s.t.Helper()
	s.Wait(s.t).Want(0)
	messages := s.messages()
	require.Greater(s.t, len(messages), s.received, "the script ended without calling done")
	return messages[len(messages)-1]
}

func (s *Script) messages() []JSON {
	var messages []JSON
	for line := range strings.Lines(s.Stdout()) {
		if text, ok := strings.CutPrefix(line, messagePrefix); ok && strings.HasSuffix(text, "\n") {
			messages = append(messages, JSON{s.t, []byte(strings.TrimSpace(text))})
		}
	}
	return messages
}
