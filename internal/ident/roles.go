package ident

import "slices"

// Role is a user's standing in one tenant. The zero value is no standing at all.
type Role string

// The roles in a tenant, from the lowest.
const (
	Viewer Role = "viewer"
	Member Role = "member"
	Admin  Role = "admin"
	Owner  Role = "owner"
)

// Roles lists them, from the lowest.
var Roles = []Role{Viewer, Member, Admin, Owner}

// Rank orders roles. It is 0 for anything that is not a role.
func (r Role) Rank() int { return 1 + slices.Index(Roles, r) }

// AtLeast reports whether r is a role, and no lower than floor.
func (r Role) AtLeast(floor Role) bool { return r.Rank() > 0 && r.Rank() >= floor.Rank() }

// ServerRole is a user's standing in the whole deployment.
type ServerRole string

// The server roles. ServerAdmin makes a user an administrator.
const (
	ServerAdmin ServerRole = "ADMIN"
	ServerUser  ServerRole = "USER"
	ServerGuest ServerRole = "GUEST"
)
