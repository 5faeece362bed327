package config

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"couchgate/internal/protocol/dbname"
)

var globPattern = regexp.MustCompile(`^[a-z*?\[][a-z0-9_$()+/*?\[\]^-]*$`)

// CheckDatabaseName returns why clients could not have a database of this name, or nil.
func CheckDatabaseName(name string) error {
	switch {
	case dbname.Reserved(name):
		return fmt.Errorf("%q is reserved for the server's own routes", name)
	case !dbname.Legal(name):
		return fmt.Errorf("%q is not a database name: %s", name, dbname.NamingRule)
	}
	return nil
}

func (c *Serve) checkDatabases(from *sources) error {
	c.Apps, c.SelfService = trimmedUnique(c.Apps), trimmedUnique(c.SelfService)
	for _, app := range c.Apps {
		if err := CheckDatabaseName(app); err != nil && app != "*" {
			return from.bad("app", "%v", err)
		}
	}
	for _, glob := range c.SelfService {
		if !strings.ContainsAny(glob, "*?[") {
			if err := CheckDatabaseName(glob); err != nil {
				return from.bad("self-service", "%v", err)
			}
		} else if _, err := path.Match(glob, ""); err != nil || !globPattern.MatchString(glob) {
			return from.bad("self-service", "%q is not a pattern for database names, such as scratch-*", glob)
		}
	}
	for i, shared := range c.SharedDBs {
		switch err := CheckDatabaseName(shared.Name); {
		case err != nil:
			return from.bad("shared-db", "%v", err)
		case slices.Contains(c.Apps, shared.Name):
			return from.bad("shared-db", "%q is also an --app; a database is either shared or each tenant's own", shared.Name)
		case dbname.Owned(c.DBPrefix, shared.Name):
			return from.bad("shared-db", "%q is the registry or a tenant's database, which must not be shared", shared.Name)
		case slices.ContainsFunc(c.SharedDBs[:i], func(other SharedDB) bool { return other.Name == shared.Name }):
			return from.bad("shared-db", "%q is named twice", shared.Name)
		}
	}
	return nil
}
