package couch

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-kivik/kivik/v4"

	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/dbname"
)

// NoSuchDatabase is the reason that tells the store's 404 for a database from one for a document.
const NoSuchDatabase = "Database does not exist."

// NoShards is the reason of CouchDB's 500 in the moment after a deletion, while it still has the database on its map
// of shards. The request has had no effect, so it can be made again.
const NoShards = "No DB shards could be opened."

// group is the admins or the members of a _security object.
type group struct {
	Names []string `json:"names,omitempty"`
	Roles []string `json:"roles,omitempty"`
}

func (g group) empty() bool { return len(g.Names)+len(g.Roles) == 0 }

// add puts a user in the group, and reports whether they were missing.
func (g *group) add(name string) bool {
	if slices.Contains(g.Names, name) {
		return false
	}
	g.Names = append(g.Names, name)
	return true
}

// RegistryDB returns the registry's database, which it creates if need be. Only server admins can reach it.
func (s *Store) RegistryDB(ctx context.Context) (*kivik.DB, error) {
	_, err := s.ensure(ctx, s.RegistryName(), 1, restrictToAdmins)
	if err != nil {
		return nil, err
	}
	return s.admin.DB(s.RegistryName()), nil
}

// restrictToAdmins closes a public database. A CouchDB can be set to make new ones public.
func restrictToAdmins(_, members *group) bool {
	public := members.empty()
	if public {
		members.Roles = []string{"_admin"}
	}
	return public
}

// EnsureDatabase makes sure that a tenant's database exists and admits the service users. It always asks the store.
func (s *Store) EnsureDatabase(ctx context.Context, tenant ident.TenantID, db string) error {
	_, err := s.CreateDatabase(ctx, tenant, db)
	return err
}

// CreateDatabase is EnsureDatabase, and reports whether this call made the database.
func (s *Store) CreateDatabase(ctx context.Context, tenant ident.TenantID, db string) (created bool, err error) {
	return s.ensure(ctx, s.DatabaseName(tenant, db), s.shards, s.addServiceUsers)
}

// OpenDatabase reports whether a tenant's database exists, and completes one whose creation was cut short.
func (s *Store) OpenDatabase(ctx context.Context, tenant ident.TenantID, db string) (exists bool, err error) {
	return s.secure(ctx, s.DatabaseName(tenant, db), s.addServiceUsers)
}

// EnsureShared makes sure that a database outside any tenant exists and admits the member.
// Whoever else it admits stays, and a public one stays public.
func (s *Store) EnsureShared(ctx context.Context, name string) error {
	_, err := s.ensure(ctx, name, s.shards, func(_, members *group) bool {
		return !members.empty() && members.add(s.serviceUser(AsMember))
	})
	if err != nil {
		return err
	}
	return s.noteShared(ctx, name)
}

func (s *Store) addServiceUsers(admins, members *group) bool {
	ownerAdded := admins.add(s.serviceUser(AsOwner))
	return members.add(s.serviceUser(AsMember)) || ownerAdded
}

// DeleteDatabase erases a tenant's database with its members' copies and refused edits, and reports whether there was one.
func (s *Store) DeleteDatabase(ctx context.Context, tenant ident.TenantID, db string) (existed bool, err error) {
	// These go first: if this is cut short, the database is still there to be deleted again.
	if err := s.deleteUserDatabases(ctx, tenant, db); err != nil {
		return false, err
	}
	status, err := s.Call(ctx, http.MethodDelete, Path(s.DatabaseName(tenant, db)), nil, nil, http.StatusNotFound)
	return err == nil && status != http.StatusNotFound, err
}

// DeleteTenantDatabases erases every database of a tenant.
func (s *Store) DeleteTenantDatabases(ctx context.Context, tenant ident.TenantID) error {
	names, err := s.TenantDatabases(ctx, tenant)
	if err != nil {
		return err
	}
	for _, db := range names {
		if _, err := s.DeleteDatabase(ctx, tenant, db); err != nil {
			return err
		}
	}
	return s.deleteUserDatabases(ctx, tenant, "")
}

// TenantDatabases lists a tenant's databases, sorted, under the names that clients use.
func (s *Store) TenantDatabases(ctx context.Context, tenant ident.TenantID) ([]string, error) {
	prefix := s.TenantPrefix(tenant)
	names, err := s.namesWithPrefix(ctx, prefix)
	for i, name := range names {
		names[i] = dbname.Unescape(name[len(prefix):])
	}
	slices.Sort(names)
	return names, err
}

// namesWithPrefix lists the upstream names that begin with prefix.
func (s *Store) namesWithPrefix(ctx context.Context, prefix string) ([]string, error) {
	query := url.Values{"start_key": {`"` + prefix + `"`}, "end_key": {`"` + prefix + `~"`}}
	names := []string{}
	if _, err := s.Call(ctx, http.MethodGet, "/_all_dbs?"+query.Encode(), nil, &names); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) }), nil
}

// WithScratchDatabase gives use an empty database that only server admins reach, and erases it afterwards.
func (s *Store) WithScratchDatabase(ctx context.Context, use func(name string) error) error {
	// With one separator, the name is no tenant's.
	name := s.prefix + separator + "scratch-" + strings.ToLower(rand.Text())
	if _, err := s.create(ctx, name, 1); err != nil {
		return err
	}
	err := use(name)
	_, erasing := s.Call(context.WithoutCancel(ctx), http.MethodDelete, Path(name), nil, nil)
	return errors.Join(err, erasing)
}

// ensure creates a database unless it exists, and secures it.
func (s *Store) ensure(ctx context.Context, name string, shards int, amend func(admins, members *group) bool) (created bool, err error) {
	if exists, err := s.secure(ctx, name, amend); exists && err == nil {
		return false, nil
	} else if err != nil && !exists {
		return false, err
	}
	// While someone else creates the database, CouchDB can list it before its shards are there.
	// Just after a deletion, it can refuse to create one that is not there.
	err = limit.Retry(ctx, 5, 20*time.Millisecond, func() (again bool, err error) {
		if !created {
			if created, err = s.create(ctx, name, shards); err != nil {
				return false, err
			}
		}
		exists, err := s.secure(ctx, name, amend)
		if err == nil && !exists {
			err = unavailablef("%s is missing just after its creation", name)
		}
		return err != nil, err
	})
	return created, err
}

func (s *Store) create(ctx context.Context, name string, shards int) (created bool, err error) {
	status, err := s.Call(ctx, http.MethodPut, Path(name)+"?q="+strconv.Itoa(shards), nil, nil,
		http.StatusPreconditionFailed, http.StatusConflict)
	return err == nil && status < http.StatusMultipleChoices, err
}

// secure lets amend change a database's _security, and writes that only if it did.
func (s *Store) secure(ctx context.Context, name string, amend func(admins, members *group) bool) (exists bool, err error) {
	target := Path(name) + "/_security"
	stored, exists, err := s.readSecurity(ctx, target)
	if !exists {
		return false, err
	}
	var groups struct{ Admins, Members group }
	whole := map[string]any{}
	for _, into := range []any{&groups, &whole} {
		if err := json.Unmarshal(stored, into); err != nil {
			return true, unavailablef("reading %s: %w", target, err)
		}
	}
	if amend(&groups.Admins, &groups.Members) {
		whole["admins"], whole["members"] = groups.Admins, groups.Members
		_, err = s.Call(ctx, http.MethodPut, target, whole, nil)
	}
	return true, err
}

// readSecurity reads the _security at target. CouchDB answers 500 for a moment while a database
// is being deleted or created, so it is asked again until it can say whether there is one.
func (s *Store) readSecurity(ctx context.Context, target string) (stored json.RawMessage, exists bool, err error) {
	err = limit.Retry(ctx, 6, 20*time.Millisecond, func() (again bool, err error) {
		status, err := s.Call(ctx, http.MethodGet, target, nil, &stored, http.StatusNotFound, http.StatusInternalServerError)
		if err == nil && status == http.StatusInternalServerError {
			return true, unavailablef("GET %s answered %d %.200s", target, status, stored)
		}
		exists = err == nil && status != http.StatusNotFound
		return false, err
	})
	return stored, exists, err
}
