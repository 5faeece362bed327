//go:build !linux

package server

// slackenTimers does nothing, since only Linux has that setting.
func slackenTimers() {}
