package events

import (
	"context"
	"maps"
	"slices"
	"strconv"

	"couchgate/internal/events/state"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

// seenEntity is a user or a tenant as the log last described it. Events are the difference to its record.
type seenEntity struct {
	state.Meta
	Version   string `json:"version"`
	Lifecycle int    `json:"lifecycle,omitempty"`

	Tenant ident.TenantID `json:"tenant,omitempty"`
	// Members is by grant, so that leaving and joining again shows.
	Members map[string]seenMember `json:"members,omitempty"`
	// Departed has the grants of the tenant's Departures.
	Departed []string `json:"departed,omitempty"`
}

type seenMember struct {
	User    ident.UserID `json:"user"`
	Role    ident.Role   `json:"role"`
	Version string       `json:"version"`
}

// seenTenantID is made from the prefix of the tenant's databases, so that a database's name leads to its tenant.
func seenTenantID(tenantPrefix string) string { return "tenant:" + tenantPrefix }

// readRegistry adds the events of one page of the registry's changes to a round, and reports whether there are more.
func (r *recorder) readRegistry(ctx context.Context, round *round) (more bool, err error) {
	page, err := r.Registry.ChangedSince(ctx, r.progress.Registry)
	if err != nil {
		return false, err
	}
	var ids []string
	for _, user := range page.Users {
		ids = append(ids, "user:"+string(user.ID))
	}
	for _, tenant := range page.Tenants {
		ids = append(ids, seenTenantID(r.Log.store.TenantPrefix(tenant.ID)))
	}
	stored, err := state.GetAll[seenEntity](ctx, r.Log.State, ids)
	if err != nil {
		return false, err
	}
	var markIDs []string
	for i, tenant := range page.Tenants {
		if stored[ids[len(page.Users)+i]] == nil {
			markIDs = append(markIDs, copyMarkID(tenant.ID))
		}
	}
	marks, err := state.GetAll[copyMark](ctx, r.Log.State, markIDs)
	if err != nil {
		return false, err
	}
	for i, id := range ids {
		var events []Event
		copied := false
		seen := stored[id]
		if seen == nil {
			seen = &seenEntity{Meta: state.Meta{ID: id}}
			stored[id] = seen
		}
		if i < len(page.Users) {
			user := page.Users[i]
			events = seen.update(&user.Entity, Event{Tenant: user.PersonalTenant, User: user.ID}, userCreated, userUpdated, userDeleted)
		} else {
			tenant := page.Tenants[i-len(page.Users)]
			events, copied = seen.updateTenant(tenant), marks[copyMarkID(tenant.ID)].counts()
		}
		if len(events) > 0 {
			round.add(seen, copied, events...)
		}
	}
	r.progress.Registry = page.Next
	return page.More, nil
}

// update returns the events that lead from what was seen to a record, and makes that what was seen.
func (s *seenEntity) update(record *registry.Entity, about Event, created, updated, deleted string) (events []Event) {
	add := func(kind, version string) {
		about.Type = kind
		events = append(events, about.identified(version))
	}
	version := record.Version()
	if s.Version == version {
		return nil
	}
	if s.Version == "" {
		add(created, "")
	}
	// Lifecycle counts deletions and restorations in turn, so each odd value is a deletion.
	lastDeletion := record.Lifecycle - 1 + record.Lifecycle%2
	if lastDeletion > s.Lifecycle || s.Version == "" && record.Deleted() {
		add(deleted, strconv.Itoa(lastDeletion))
	}
	if !record.Deleted() && (s.Version != "" || len(record.Stamps) > 0 || record.Lifecycle > 0) {
		add(updated, version)
	}
	s.Version, s.Lifecycle = version, record.Lifecycle
	return events
}

func (s *seenEntity) updateTenant(tenant *registry.Tenant) []Event {
	events := s.update(&tenant.Entity, Event{Tenant: tenant.ID}, tenantCreated, tenantUpdated, tenantDeleted)
	add := func(kind string, m seenMember, groups []string, version ...string) {
		events = append(events, Event{Type: kind, Tenant: tenant.ID, User: m.User, Role: m.Role, Groups: groups}.identified(version...))
	}
	members := make(map[string]seenMember, len(tenant.Members))
	for i := range tenant.Members {
		m := &tenant.Members[i]
		members[m.Grant] = seenMember{m.User, tenant.MembershipOf(m).Role, tenant.MemberVersion(m)}
	}
	// Removals come first, so that for a user who has left and come back the last event says that they are in.
	for _, grant := range slices.Sorted(maps.Keys(s.Members)) {
		if members[grant].User != s.Members[grant].User {
			add(memberRemoved, s.Members[grant], nil, grant)
		}
	}
	var departed []string
	for _, d := range tenant.Departures {
		if departed = append(departed, d.Grant); s.Members[d.Grant].User == "" && !slices.Contains(s.Departed, d.Grant) {
			add(memberAdded, seenMember{User: d.User, Role: d.Role}, nil, d.Grant)
			add(memberRemoved, seenMember{User: d.User, Role: d.Role}, nil, d.Grant)
		}
	}
	for _, m := range tenant.Members {
		switch was, is := s.Members[m.Grant], members[m.Grant]; {
		case was.User != is.User:
			add(memberAdded, is, m.Groups, m.Grant)
		case was != is:
			add(memberUpdated, is, m.Groups, m.Grant, is.Version)
		}
	}
	s.Tenant, s.Members, s.Departed = tenant.ID, members, departed
	return events
}
