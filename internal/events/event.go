// Package events keeps one log of what happens to documents, users, tenants and members, and serves it as /__events.
//
// No request writes to the log. One instance at a time, the recorder, reads the change feeds of the
// tenants' databases and of the registry, appends what it finds, and only then stores how far it has
// read. A crash can therefore repeat an event, but not lose one, and writes made directly in the store count.
package events

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

// The types of event.
const (
	DocumentChanged = "document.changed"
	databaseDeleted = "database.deleted"
	userCreated     = "user.created"
	userUpdated     = "user.updated"
	userDeleted     = "user.deleted"
	tenantCreated   = "tenant.created"
	tenantUpdated   = "tenant.updated"
	tenantDeleted   = "tenant.deleted"
	memberAdded     = "member.added"
	memberUpdated   = "member.updated"
	memberRemoved   = "member.removed"
)

var types = []string{
	DocumentChanged, databaseDeleted, userCreated, userUpdated, userDeleted,
	tenantCreated, tenantUpdated, tenantDeleted, memberAdded, memberUpdated, memberRemoved,
}

// CheckTypes returns an error that names the first of these that is no type of event.
func CheckTypes(given []string) error {
	for _, name := range given {
		if !slices.Contains(types, name) {
			return fmt.Errorf("%.60q is not a type of event; the types are %s", name, strings.Join(types, ", "))
		}
	}
	return nil
}

// Event is what /__events and webhooks send.
type Event struct {
	// ID follows from what happened, so an event that is recorded twice has the same one.
	ID     string         `json:"id"`
	Type   string         `json:"type"`
	Tenant ident.TenantID `json:"tenant,omitempty"`
	// Timestamp is not stored in the log. Entry.Dated adds it.
	Timestamp string `json:"timestamp,omitempty"`

	Database string `json:"database,omitempty"`
	DocID    string `json:"doc_id,omitempty"`
	Rev      string `json:"rev,omitempty"`
	Deleted  *bool  `json:"deleted,omitempty"`
	// By and Changed are known in an app with rules. Changed has the top-level fields that were written since the document's last event.
	By      ident.UserID `json:"by,omitempty"`
	Changed []string     `json:"changed,omitzero"`
	// Doc is never stored in the log. Log.AddDocuments reads it from the tenant's database.
	Doc json.RawMessage `json:"doc,omitempty"`

	User   ident.UserID `json:"user,omitempty"`
	Role   ident.Role   `json:"role,omitempty"`
	Groups []string     `json:"groups,omitempty"`
}

// identified returns the event with an ID. version tells it from other events about the same thing.
func (e Event) identified(version ...string) Event {
	// Strings always marshal.
	text, _ := json.Marshal(append([]string{e.Type, string(e.Tenant), e.Database, e.DocID, string(e.User)}, version...))
	sum := sha256.Sum256(text)
	e.ID = "evt_" + hex.EncodeToString(sum[:16])
	return e
}

// Entry is an event with its place in the log.
type Entry struct {
	Event Event `json:"event"`
	// At is when it was recorded.
	At time.Time `json:"at"`
	// After is the position just after it.
	After Position `json:"after"`
}

// Dated returns the event as it is sent, with the time of its recording.
func (e Entry) Dated() Event {
	e.Event.Timestamp = registry.Timestamp(e.At)
	return e.Event
}

// Filter picks events. Its zero value picks all.
type Filter struct {
	Types []string
	// The scope's apps narrow only the events that name a database.
	ident.KeyScope
}

// Picks reports whether an event passes the filter.
func (f Filter) Picks(e *Event) bool {
	return (len(f.Types) == 0 || slices.Contains(f.Types, e.Type)) && (e.Database == "" || f.CoversApp(e.Database)) && f.CoversTenant(e.Tenant)
}
