package couch

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/dbname"
)

// UserDatabaseKind says what a database holds that couchgate keeps beside one with rules, for one member or for all.
type UserDatabaseKind string

// The kinds of user database.
const (
	// Index and History belong to no user. They hold the gate's journal, and the replaced versions of documents.
	Index   UserDatabaseKind = "index"
	History UserDatabaseKind = "history"
	// Refused holds a user's edits which were refused.
	Refused UserDatabaseKind = "refused"
	// Query begins the kinds of a user's copies for Mango and views.
	Query UserDatabaseKind = "query"
	// Copy is format 2's copy of all that a user may read. The migration deletes it.
	Copy UserDatabaseKind = "copy"
)

// IsQuery reports whether the kind is that of a copy for queries, which can be deleted at any time.
func (k UserDatabaseKind) IsQuery() bool { return strings.HasPrefix(string(k), string(Query)) }

// UserDatabase describes such a database. It is also stored in it, since its name holds only digests of the ids.
type UserDatabase struct {
	Kind   UserDatabaseKind `json:"kind"`
	Tenant ident.TenantID   `json:"tenant"`
	User   ident.UserID     `json:"user"`
	App    string           `json:"app"`
}

const (
	// userDatabaseFormat is the version of the description, and of what each kind of database holds.
	userDatabaseFormat = 1
	// DescriptionPath is where a user database has its description.
	DescriptionPath = "/_local/couchgate-description"
)

// userDatabasePrefix begins the names of one member's user databases. An empty user stands for all
// members, and an empty tenant for all tenants. No tenant's own database has three separators in a row.
func (s *Store) userDatabasePrefix(tenant ident.TenantID, user ident.UserID) string {
	prefix := s.prefix + separator + separator + separator
	if tenant != "" {
		prefix += nameDigest(string(tenant)) + separator
	}
	if tenant != "" && user != "" {
		prefix += nameDigest(string(user)) + separator
	}
	return prefix
}

func nameDigest(id string) string {
	digest := sha256.Sum256([]byte(id))
	return hex.EncodeToString(digest[:digestBytes])
}

// UserDatabaseName is the upstream name: prefix$$$tenant$user$kind$app.
func (s *Store) UserDatabaseName(db UserDatabase) string {
	return s.userDatabasePrefix(db.Tenant, "") + nameDigest(string(db.User)) + separator + string(db.Kind) + separator + dbname.Escape(db.App)
}

// UserDatabaseKindOf returns the kind of a user database of the deployment with this prefix, and "" for any other name.
func UserDatabaseKindOf(prefix, name string) UserDatabaseKind {
	subname, found := strings.CutPrefix(name, prefix+separator+separator+separator)
	if parts := strings.Split(subname, separator); found && len(parts) > 3 {
		return UserDatabaseKind(parts[2])
	}
	return ""
}

// KindOf is UserDatabaseKindOf for this deployment.
func (s *Store) KindOf(name string) UserDatabaseKind { return UserDatabaseKindOf(s.prefix, name) }

// IsQueryCopy reports whether an upstream name is that of a copy for queries of an app's database.
func (s *Store) IsQueryCopy(name, app string) bool {
	kind := UserDatabaseKindOf(s.prefix, name)
	return kind.IsQuery() && strings.HasSuffix(name, separator+string(kind)+separator+dbname.Escape(app))
}

// EnsureUserDatabase makes sure that a user database exists, admits the service users, and has its description.
func (s *Store) EnsureUserDatabase(ctx context.Context, db UserDatabase) error {
	name := s.UserDatabaseName(db)
	// The description is written last, so it shows that the rest is done.
	if _, described, err := s.DescribeUserDatabase(ctx, name); err != nil || described {
		return err
	}
	if _, err := s.ensure(ctx, name, 1, s.addServiceUsers); err != nil {
		return err
	}
	_, err := s.Call(ctx, http.MethodPut, Path(name)+DescriptionPath, storedDescription{userDatabaseFormat, db}, nil, http.StatusConflict)
	return err
}

type storedDescription struct {
	Format int `json:"format"`
	UserDatabase
}

// DescribeUserDatabase reads whose a user database is. found is false if it is gone, or its creation was cut short.
func (s *Store) DescribeUserDatabase(ctx context.Context, name string) (db UserDatabase, found bool, err error) {
	var stored storedDescription
	status, err := s.Call(ctx, http.MethodGet, Path(name)+DescriptionPath, nil, &stored, http.StatusNotFound)
	if err == nil && stored.Format > userDatabaseFormat {
		err = unavailablef("%s has format %d, and this couchgate knows only %d; upgrade it", name, stored.Format, userDatabaseFormat)
	}
	return stored.UserDatabase, err == nil && status != http.StatusNotFound, err
}

// UserDatabases lists the upstream names of one member's user databases. Either id may be empty, for all.
func (s *Store) UserDatabases(ctx context.Context, tenant ident.TenantID, user ident.UserID) ([]string, error) {
	return s.namesWithPrefix(ctx, s.userDatabasePrefix(tenant, user))
}

// DescribeAll describes a tenant's user databases of one kind. The tenant may be empty, for all.
func (s *Store) DescribeAll(ctx context.Context, tenant ident.TenantID, kind UserDatabaseKind) (all []UserDatabase, err error) {
	names, err := s.UserDatabases(ctx, tenant, "")
	for _, name := range names {
		if s.KindOf(name) != kind {
			continue
		}
		if db, found, err := s.DescribeUserDatabase(ctx, name); err != nil {
			return nil, err
		} else if found {
			all = append(all, db)
		}
	}
	return all, err
}

// DeleteUserDatabase erases a user database, given by its upstream name, if it exists.
func (s *Store) DeleteUserDatabase(ctx context.Context, name string) error {
	_, err := s.Call(ctx, http.MethodDelete, Path(name), nil, nil, http.StatusNotFound)
	return err
}

// DeleteDatabasesOfUser erases a user's copies and refused edits in every tenant, also in those that they have left.
func (s *Store) DeleteDatabasesOfUser(ctx context.Context, user ident.UserID) error {
	names, err := s.UserDatabases(ctx, "", "")
	for _, name := range names {
		_, subname, _ := strings.Cut(strings.TrimPrefix(name, s.userDatabasePrefix("", "")), separator)
		if err == nil && strings.HasPrefix(subname, nameDigest(string(user))+separator) {
			err = s.DeleteUserDatabase(ctx, name)
		}
	}
	return err
}

// deleteUserDatabases erases those that a tenant's members have for one app, or with an empty name for any.
func (s *Store) deleteUserDatabases(ctx context.Context, tenant ident.TenantID, app string) error {
	names, err := s.UserDatabases(ctx, tenant, "")
	for _, name := range names {
		parts := strings.SplitN(strings.TrimPrefix(name, s.userDatabasePrefix(tenant, "")), separator, 3)
		if err == nil && (app == "" || parts[len(parts)-1] == dbname.Escape(app)) {
			err = s.DeleteUserDatabase(ctx, name)
		}
	}
	return err
}
