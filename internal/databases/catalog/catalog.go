// Package catalog says which database names a deployment offers, and as what.
package catalog

import (
	"net/http"
	"path"
	"slices"
	"strings"

	"couchgate/acl"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/store/couch"
)

// Catalog is the settings that name databases.
type Catalog struct {
	// Apps are the databases that each tenant has. "*" is any name.
	Apps []string
	// SelfService holds patterns, as path.Match reads them, for databases that owners manage.
	SelfService []string
	// Shared maps each shared database to whether users may write to it.
	Shared map[string]bool
}

// Kind says how a name is offered, or how to answer a request for it. An exact
// name wins over a pattern, and any pattern over the app "*".
func (c *Catalog) Kind(name, method string) (acl.DatabaseKind, error) {
	writable, shared := c.Shared[name]
	switch {
	case writable:
		return acl.SharedReadWrite, nil
	case shared:
		return acl.SharedReadOnly, nil
	case name != "*" && slices.Contains(c.Apps, name):
		return acl.AppDatabase, nil
	case !dbname.Legal(name) && method == http.MethodPut:
		return 0, apierr.New(http.StatusBadRequest, "illegal_database_name", "Name: '%.250s'. Here, %s.", name, dbname.NamingRule)
	case !dbname.Legal(name):
		return 0, apierr.NotFound("%s Here, %s.", couch.NoSuchDatabase, dbname.NamingRule)
	case slices.ContainsFunc(c.SelfService, func(glob string) bool { return matches(glob, name) }):
		return acl.SelfServiceDatabase, nil
	case slices.Contains(c.Apps, "*"):
		return acl.AppDatabase, nil
	}
	return 0, apierr.NotFound("%s No --app, --self-service or --shared-db names %q.", couch.NoSuchDatabase, name)
}

// matches is path.Match, but a slash is a character like any other.
func matches(glob, name string) bool {
	matched, _ := path.Match(strings.ReplaceAll(glob, "/", "\x00"), strings.ReplaceAll(name, "/", "\x00"))
	return matched
}

// TenantsHave reports whether each tenant can have a database of this name.
func (c *Catalog) TenantsHave(name string) bool {
	kind, err := c.Kind(name, http.MethodGet)
	return err == nil && (kind == acl.AppDatabase || kind == acl.SelfServiceDatabase)
}
