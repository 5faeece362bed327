package harness

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// WaitTimeout bounds each wait for a condition. It is long because a loaded machine is slow; a passing test never reaches it.
const WaitTimeout = 60 * time.Second

// Until waits for a condition, which it checks on the test's own goroutine.
func Until(t testing.TB, what string, condition func() bool) {
	t.Helper()
	untilWithin(t, WaitTimeout, what, condition)
}

func untilWithin(t testing.TB, timeout time.Duration, what string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(timeout)
	for pause := time.Millisecond; !condition(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			require.FailNow(t, "gave up waiting until "+what)
		}
		time.Sleep(pause)
	}
}

// output collects what a process prints while the test reads it.
type output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Process is a child that ends with its test.
type Process struct {
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

// Spawn starts any program, and kills it when the test ends.
func Spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := spawn(t, cmd)
	t.Cleanup(p.Kill)
	return p
}

func spawn(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p, err := startProcess(cmd)
	require.NoError(t, err)
	return p
}

func startProcess(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	cmd.SysProcAttr = killWithParent()
	cmd.WaitDelay = 5 * time.Second // A grandchild may hold the pipes open.
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // The outcome is in ProcessState.
	}()
	return p, nil
}

// PID is the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Stdout is what the process has printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr is what the process has logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Running reports whether the process has not ended.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.exited
}

// Wait returns once the process has ended by itself.
func (p *Process) Wait(t testing.TB) Result {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(processTimeout()):
		p.Kill()
		require.FailNow(t, "the process did not end", "%s\n%s\n%s", p.cmd, tail(p.Stdout()), tail(p.Stderr()))
	}
	return Result{t, p.cmd.ProcessState.ExitCode(), p.Stdout(), p.Stderr()}
}

// processTimeout bounds the work of a command or a script, which may be made of many waits.
func processTimeout() time.Duration {
	if Soak() {
		return time.Hour
	}
	return 8 * WaitTimeout
}

// Result is how a process ended.
type Result struct {
	t              testing.TB
	Code           int
	Stdout, Stderr string
}

// Want ends the test unless the process exited with this code.
func (r Result) Want(code int) Result {
	r.t.Helper()
	if r.Code != code {
		r.t.Fatalf("exit code %d, want %d\nstdout:\n%s\nstderr:\n%s", r.Code, code, tail(r.Stdout), tail(r.Stderr))
	}
	return r
}

var crashLine = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: |.*request_panicked|.*http2?: panic serving)`)

func failOnCrash(t testing.TB, log string) {
	t.Helper()
	if at := crashLine.FindStringIndex(log); at != nil {
		t.Errorf("couchgate had a data race or a panic:\n%.8000s", log[at[0]:])
	}
}

func tail(text string) string {
	lines := strings.Split(text, "\n")
	return strings.Join(lines[max(0, len(lines)-40):], "\n")
}

var settingVariable = regexp.MustCompile(`^(COUCHGATE_|COUCHDB_|CLERK_|PROXY_(HOST|PORT)=|APPLICATION_ID=)`)

// Command prepares a run of couchgate with none of the developer's own settings.
func Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Binary(t), args...)
	// The race detector would otherwise pause for a second at each exit.
	cmd.Env = append(slices.DeleteFunc(os.Environ(), settingVariable.MatchString), "GORACE=atexit_sleep_ms=0")
	if dir := coverDir(); dir != "" {
		cmd.Env = append(cmd.Env, "GOCOVERDIR="+dir)
	}
	return cmd
}
