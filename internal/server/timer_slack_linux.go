package server

import (
	"syscall"
	"time"
)

const timerSlack = 500 * time.Microsecond

// slackenTimers lets the kernel end our sleeps a little late. After each wait for the network, Go's monitor thread wakes every
// 20 µs to look for long system calls, which costs a small request a fifth of its CPU. Only the embedded store makes such calls.
func slackenTimers() {
	// A build with cgo refuses, and is only slower for it.
	_, _, _ = syscall.AllThreadsSyscall(syscall.SYS_PRCTL, syscall.PR_SET_TIMERSLACK, uintptr(timerSlack), 0)
}
