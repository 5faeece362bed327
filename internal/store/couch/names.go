package couch

import (
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/dbname"
)

// An upstream name is prefix$tenant$database. It holds only a-z, 0-9, _, - and $, so a URL
// needs no escapes for it. These rules find the stored data: they can never change.
const (
	separator   = dbname.Separator
	digestBytes = 16
)

// DatabaseName is the upstream name of a tenant's database. db must follow CouchDB's naming rule, and fit.
func (s *Store) DatabaseName(tenant ident.TenantID, db string) string {
	return s.TenantPrefix(tenant) + dbname.Escape(db)
}

// DatabaseName is that name for a deployment with this prefix.
func DatabaseName(prefix string, tenant ident.TenantID, db string) string {
	return (&Store{prefix: prefix}).DatabaseName(tenant, db)
}

// Owns reports whether an upstream name is that of the registry or of a tenant's database.
func (s *Store) Owns(name string) bool { return dbname.Owned(s.prefix, name) }

// RestoredID is a document of the registry's database that exists from a restore until the registry is next opened.
// A backup of the embedded store has it from the start, since to serve that folder is a restore.
const RestoredID = "_local/couchgate-restored"

// RegistryName is the upstream name of the registry's database.
func (s *Store) RegistryName() string { return dbname.Registry(s.prefix) }

// TenantPrefix starts the names of this tenant's databases, and of no other's. An id that
// CouchDB would not take is written as a likeness and a digest, behind a second separator.
func (s *Store) TenantPrefix(tenant ident.TenantID) string {
	id, usual := strings.CutPrefix(string(tenant), ident.TenantPrefix)
	likeness := strings.Map(plainRune, id)
	if !usual || id == "" || likeness != id || len(id) > dbname.MaxTenant {
		digest := sha256.Sum256([]byte(tenant))
		suffix := "-" + hex.EncodeToString(digest[:digestBytes])
		id = separator + likeness[:min(len(likeness), dbname.MaxTenant-len(separator)-len(suffix))] + suffix
	}
	return s.prefix + separator + id + separator
}

func plainRune(r rune) rune {
	switch {
	case 'a' <= r && r <= 'z', '0' <= r && r <= '9', r == '-':
		return r
	case 'A' <= r && r <= 'Z':
		return r + 'a' - 'A'
	}
	return '_'
}

// Path is the URL path of any upstream database. CouchDB would read a bare + as a space.
func Path(name string) string { return "/" + strings.ReplaceAll(url.PathEscape(name), "+", "%2B") }

// DocumentPath is the path of a document within its database.
func DocumentPath(id string) string {
	for _, prefix := range []string{"_design/", "_local/"} {
		if name, ok := strings.CutPrefix(id, prefix); ok {
			return "/" + prefix + Path(name)[1:]
		}
	}
	return Path(id)
}
