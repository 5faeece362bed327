package couch

import (
	"context"
	"strings"

	"couchgate/internal/protocol/dbname"
)

// ServiceDatabaseName is the upstream name of a database that couchgate keeps for itself. With one separator, it is no tenant's.
func (s *Store) ServiceDatabaseName(name string) string { return s.prefix + separator + name }

// EnsureServiceDatabase makes sure that such a database exists, and that only server admins reach it.
func (s *Store) EnsureServiceDatabase(ctx context.Context, name string) error {
	_, err := s.ensure(ctx, s.ServiceDatabaseName(name), 1, restrictToAdmins)
	return err
}

// ServiceDatabases lists, in order, the service databases whose names begin with prefix.
func (s *Store) ServiceDatabases(ctx context.Context, prefix string) (names []string, err error) {
	upstream, err := s.namesWithPrefix(ctx, s.ServiceDatabaseName(prefix))
	for _, name := range upstream {
		// A tenant's id may begin in the same way.
		if name = strings.TrimPrefix(name, s.ServiceDatabaseName("")); !strings.Contains(name, separator) {
			names = append(names, name)
		}
	}
	return names, err
}

// SplitDatabaseName undoes DatabaseName as far as it can: the name may hold only a digest of the
// tenant's id, so it returns the TenantPrefix. ok is false for any name that is not a tenant's database.
func (s *Store) SplitDatabaseName(upstream string) (tenantPrefix, db string, ok bool) {
	subname, ours := strings.CutPrefix(upstream, s.prefix+separator)
	tenant, db, found := strings.Cut(strings.TrimPrefix(subname, separator), separator)
	if !ours || !found || tenant == "" || db == "" {
		return "", "", false
	}
	return upstream[:len(upstream)-len(db)], dbname.Unescape(db), true
}
