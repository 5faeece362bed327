package ident

import "strings"

// The iss of couchgate's tokens is one of these, followed by the deployment's id.
const (
	OwnIssuerPrefix = "urn:couchgate:deployment:"
	DevIssuerPrefix = "urn:couchgate:dev:"
)

// IsOwnIssuer reports whether an iss is that of any couchgate.
func IsOwnIssuer(iss string) bool {
	return strings.HasPrefix(iss, OwnIssuerPrefix) || strings.HasPrefix(iss, DevIssuerPrefix)
}
