package couch

import (
	"context"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/sha1" //nolint:gosec // The one PBKDF2 hash that every CouchDB 3 knows.
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
)

// hashIterations is low because a service password is 256 random bits. Stretching it
// would add nothing but delay to the first start. CouchDB may do so later, by its own settings.
const hashIterations = 10

const userPrefix = "org.couchdb.user:"

// userDoc is a service user in _users.
type userDoc struct {
	Rev        string   `json:"_rev,omitempty"`
	Type       string   `json:"type"`
	Name       string   `json:"name"`
	Roles      []string `json:"roles"`
	Password   string   `json:"password,omitempty"`
	Scheme     string   `json:"password_scheme,omitempty"`
	Iterations int      `json:"iterations,omitempty"`
	Salt       string   `json:"salt,omitempty"`
	DerivedKey string   `json:"derived_key,omitempty"`
	// Fingerprint tells which password the user has, even after CouchDB has hashed it anew.
	Fingerprint string `json:"couchgate_fingerprint"`
}

// createSystemDatabases adds those that a fresh CouchDB lacks. Only _users is needed: without
// _global_changes there is no _db_updates, and waiting feeds follow each database instead.
func (s *Store) createSystemDatabases(ctx context.Context) error {
	for _, name := range []string{"_users", "_replicator", "_global_changes"} {
		status, err := s.Call(ctx, http.MethodHead, Path(name), nil, nil, http.StatusNotFound)
		if err == nil && status == http.StatusNotFound {
			_, err = s.create(ctx, name, 1)
		}
		switch {
		case err == nil:
		case name == "_users":
			return err
		case errors.Is(err, ErrShutOut):
			s.log.Warn("going on without a system database that CouchDB refuses", "database", name)
		default:
			s.log.Warn("going on without a system database", "database", name, "error", err)
		}
	}
	return nil
}

// Provision sets up the two service users. Their passwords come from the deployment's
// secret, so every instance arrives at the same ones without storing them.
func (s *Store) Provision(ctx context.Context, secret []byte) error {
	if len(secret) == 0 {
		return errors.New("provisioning the service users needs the deployment's secret")
	}
	for _, as := range []Identity{AsMember, AsOwner} {
		name := s.serviceUser(as)
		password := derive(secret, "password", name)
		// CouchDB signs sessions with the salt. A fixed one lets them outlive a rewrite of the user.
		salt := derive(secret, "salt", name)[:32]
		key, err := pbkdf2.Key(sha1.New, password, []byte(salt), hashIterations, sha1.Size)
		if err != nil {
			return fmt.Errorf("hashing the password of %s: %w", name, err)
		}
		doc := userDoc{
			Type: "user", Name: name, Roles: []string{},
			Scheme: "pbkdf2", Iterations: hashIterations, Salt: salt, DerivedKey: hex.EncodeToString(key),
			Fingerprint: derive(secret, "fingerprint", name),
		}
		if err := s.writeUser(ctx, doc, false); err != nil {
			return fmt.Errorf("provisioning the CouchDB user %s: %w", name, err)
		}
		s.sessions[as].account.Store(&account{name: name, password: password, restore: func(ctx context.Context) error {
			s.log.Warn("writing a service user again because CouchDB refused it", "user", name)
			if err := s.createSystemDatabases(ctx); err != nil {
				return err
			}
			// This time CouchDB does the hashing, in case it was ours that its settings refused.
			return s.writeUser(ctx, userDoc{Type: doc.Type, Name: name, Roles: doc.Roles, Password: password, Fingerprint: doc.Fingerprint}, true)
		}})
	}
	return nil
}

// writeUser stores doc, unless the stored user has its fingerprint and is not known to be broken.
func (s *Store) writeUser(ctx context.Context, doc userDoc, broken bool) error {
	target := "/_users/" + userPrefix + doc.Name
	var err error
	for attempt := range 5 {
		var stored userDoc
		if _, err := s.Call(ctx, http.MethodGet, target, nil, &stored, http.StatusNotFound); err != nil {
			return err
		}
		// After a conflict, the stored user is what another instance has just written.
		if stored.Fingerprint == doc.Fingerprint && len(stored.Roles) == 0 && (!broken || attempt > 0) {
			return nil
		}
		doc.Rev = stored.Rev
		if _, err = s.Call(ctx, http.MethodPut, target, doc, nil); err == nil {
			return nil
		}
	}
	return err
}

func (s *Store) serviceUser(as Identity) string {
	if as == AsOwner {
		return s.prefix + "-owner"
	}
	return s.prefix + "-member"
}

func derive(secret []byte, purpose, user string) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("service user " + purpose + " " + user))
	return hex.EncodeToString(mac.Sum(nil))
}

// Provisioned reports whether the deployment has ever been opened on this store.
func (s *Store) Provisioned(ctx context.Context) (bool, error) {
	status, err := s.Call(ctx, http.MethodHead, "/_users/"+userPrefix+s.serviceUser(AsMember), nil, nil, http.StatusNotFound)
	return err == nil && status != http.StatusNotFound, err
}

// IsServiceUser reports whether a document of _users is one that Provision writes.
func (s *Store) IsServiceUser(id string) bool {
	return id == userPrefix+s.serviceUser(AsMember) || id == userPrefix+s.serviceUser(AsOwner)
}
