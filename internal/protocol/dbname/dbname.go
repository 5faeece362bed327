// Package dbname has the rules for the names of databases. They find the stored data, so they can never change.
package dbname

import (
	"regexp"
	"slices"
	"strings"
)

// In the store, a tenant's database is named prefix$tenant$database.
const (
	Separator = "$"
	MaxPrefix = 40
	MaxTenant = 80
	maxName   = 238 // CouchDB's limit
	// maxDatabase is what is left for the client's name of the database, once escaped.
	maxDatabase = maxName - MaxPrefix - MaxTenant - 2*len(Separator)
)

var (
	// ValidPrefix matches a value for --db-prefix.
	ValidPrefix = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,39}$`)
	// Escape turns a client's name for a database into the last part of its name in the store.
	Escape = strings.NewReplacer("$", "$24", "(", "$28", ")", "$29", "+", "$2b", "/", "$2f").Replace
	// Unescape undoes Escape.
	Unescape = strings.NewReplacer("$24", "$", "$28", "(", "$29", ")", "$2b", "+", "$2f", "/").Replace
)

// Reserved reports whether a name is the first segment of one of the server's own routes.
func Reserved(name string) bool {
	return slices.Contains([]string{"t", "users", "login", "health", "metrics", "api"}, name)
}

// NamingRule puts Legal into words.
const NamingRule = "a database's name is a lower-case letter and then any of a-z 0-9 _ - $ ( ) + /, up to 116 characters " +
	"with each of the last five counted as three, and is none of t, users, login, health, metrics and api"

// Legal reports whether a tenant's database can have this name.
func Legal(name string) bool {
	return name != "" && 'a' <= name[0] && name[0] <= 'z' && len(Escape(name)) <= maxDatabase && !Reserved(name) &&
		!strings.ContainsFunc(name, func(r rune) bool {
			return (r < 'a' || r > 'z') && (r < '0' || r > '9') && !strings.ContainsRune("_-$()+/", r)
		})
}

// Registry is the name of the registry's database in a deployment with this prefix.
func Registry(prefix string) string { return prefix + "_registry" }

// Owned reports whether a name in the store is that of the registry or of a tenant's database.
func Owned(prefix, name string) bool {
	return name == Registry(prefix) || strings.HasPrefix(name, prefix+Separator)
}
