//go:build !linux

package socket

import "net"

// Supported says whether Lean and IsQuiet do anything on this system.
const Supported = false

// Lean returns conn.
func Lean(conn net.Conn) net.Conn { return conn }

// IsQuiet cannot tell here.
func IsQuiet(net.Conn) bool { return false }
