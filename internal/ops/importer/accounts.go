package importer

import (
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"couchgate/internal/auth"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

const (
	couchUserPrefix = "org.couchdb.user:"
	userDBPrefix    = "userdb-"
)

// account is a person of an app that has a database for each user.
type account struct {
	registry.ImportedAccount
	// databases maps what the app calls each of their own databases to its name on the server. couch_peruser's is called "".
	databases map[string]string
	// changes lists what does not arrive as it was.
	changes []string
}

// accountDocument has the fields of a user of CouchDB, and below them those of couch-auth and superlogin.
type accountDocument struct {
	auth.CouchHash
	Roles []string
	TOTP  any `json:"totp"`
	// SessionOf and Expires mark the keys that couch-auth and superlogin put into CouchDB's _users.
	SessionOf any `json:"user_id"`
	Expires   any

	Local struct {
		auth.CouchHash
		Created int64
	}
	PersonalDBs map[string]struct{ Name, Type string }
	// Apps put what they like into these, so a value that is no text is left out.
	Key, Name, Email any
	UnverifiedEmail  struct{ Email any }
}

func text(value any) string {
	s, _ := value.(string)
	return s
}

// isAccount reports whether a document is a user of CouchDB, couch-auth or superlogin.
func isAccount(id string, fields map[string]json.RawMessage) bool {
	return strings.HasPrefix(id, couchUserPrefix) || string(fields["type"]) == `"user"` && fields["signUp"] != nil && fields["providers"] != nil ||
		fields["local"] != nil && fields["personalDBs"] != nil
}

func accountID(document string) ident.UserID {
	return ident.UserIDOf(strings.TrimPrefix(document, couchUserPrefix))
}

// readAccounts returns the people of the source, and the ids of all its live documents.
func (r *run) readAccounts(ctx context.Context) (accounts []*account, live map[string]bool, err error) {
	live, shared, undated := map[string]bool{}, map[string]bool{}, 0
	err = r.Source.Each(ctx, "_all_docs", "", func(id string, raw json.RawMessage) error {
		if live[id] = true; strings.HasPrefix(id, designPrefix) || r.Store != nil && r.Store.IsServiceUser(id) {
			return nil
		}
		var doc accountDocument
		var fields map[string]json.RawMessage
		// A field of an unexpected type stays empty. If the password needs it, the report says so.
		_, _ = json.Unmarshal(raw, &doc), json.Unmarshal(raw, &fields)
		switch err := auth.CheckSubject(accountID(id).Sub()); {
		case !isAccount(id, fields):
			r.Report.Finding("skipped", id, "it is no user of CouchDB, couch-auth or superlogin")
		case err != nil:
			r.unplaced(id, "the name "+err.Error())
		case strings.HasPrefix(id, couchUserPrefix) && doc.SessionOf != nil && doc.Expires != nil:
			r.unplaced(id, "it is a session of couch-auth or superlogin; name their database of users with --users-from")
		default:
			accounts = append(accounts, r.newAccount(id, &doc, shared))
			if doc.Local.Created != 0 && doc.Local.Iterations == 0 && r.Iterations == nil {
				undated++
			}
		}
		return nil
	})
	for _, name := range sortedKeys(shared) {
		r.Report.Finding("skipped", name, "a shared database belongs to no user; replicate it to the store, and name it with --shared-db")
	}
	if undated > 0 {
		r.Report.Say("Passwords that are taken to have 10 iterations: %d. If couch-auth has security.iterations set, "+
			"their users cannot sign in until you run this again with --hash-iterations.", undated)
	}
	return accounts, live, err
}

// newAccount adds the names of the person's shared databases to shared.
func (r *run) newAccount(id string, doc *accountDocument, shared map[string]bool) *account {
	a := &account{databases: map[string]string{}}
	a.ID, a.Source = accountID(id), r.Source.String()
	hash := doc.CouchHash
	// CouchDB's users can edit their own document, so nothing but its id may say who they are and which database is theirs.
	if strings.HasPrefix(id, couchUserPrefix) {
		a.Username, a.Name = a.ID.Sub(), a.ID.Sub()
		a.databases[""] = userDBPrefix + hex.EncodeToString([]byte(a.Username))
		hash.Scheme, hash.Iterations = cmp.Or(hash.Scheme, "simple"), cmp.Or(hash.Iterations, 10_000)
	} else {
		a.Username, a.Name = cmp.Or(text(doc.Key), id), text(doc.Name)
		for onServer, db := range doc.PersonalDBs {
			if db.Type == "shared" {
				shared[onServer] = true
			} else {
				a.databases[db.Name] = onServer
			}
		}
		hash = doc.Local.CouchHash
		hash.Scheme, hash.Iterations = "pbkdf2", cmp.Or(hash.Iterations, r.iterationsAt(doc.Local.Created))
		doc.Roles = slices.DeleteFunc(doc.Roles, func(role string) bool { return role == "user" }) // Everyone has it.
	}
	hash.PRF = cmp.Or(hash.PRF, "sha")
	var err error
	if a.PasswordHash, err = hash.Encode(); err != nil {
		a.changes = append(a.changes, fmt.Sprintf("the user cannot sign in until the back office sets a password, since %v", err))
	}
	if registry.CheckName("", a.Name) != nil {
		a.Name = ""
	}
	if address := cmp.Or(text(doc.Email), text(doc.UnverifiedEmail.Email)); registry.CheckEmail("", address) == nil {
		a.Email = strings.TrimSpace(address)
	}
	if len(doc.Roles) > 0 {
		a.changes = append(a.changes, fmt.Sprintf("the roles %q are left out", doc.Roles))
	}
	if doc.TOTP != nil {
		a.changes = append(a.changes, "the user logs in without their one-time codes (totp)")
	}
	return a
}

// iterationsAt is what couch-auth and superlogin assume for a hash that was made at this time, and does not say.
func (r *run) iterationsAt(created int64) int {
	iterations := 10
	for _, step := range r.Iterations {
		if created > step[0] {
			iterations = int(step[1])
		}
	}
	return iterations
}
