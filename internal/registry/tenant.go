package registry

import (
	"encoding/json"
	"slices"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// endedKept bounds Tenant.Ended. An entry is needed only until a cluster has merged the write that made it.
const endedKept = 2000

// Tenant is a personal tenant or a team.
type Tenant struct {
	Entity
	ID          ident.TenantID `json:"id"`
	Name        string         `json:"name"`
	Application string         `json:"application,omitempty"`
	Personal    bool           `json:"personal,omitempty"`
	Metadata    Verbatim       `json:"metadata,omitempty"`
	Owner       ident.UserID   `json:"owner"`
	// Members are in the order of joining, and include the owner.
	Members     []Member     `json:"members"`
	Invitations []Invitation `json:"invitations,omitempty"`
	// Ended lists the Grant of each removed member and the id of each revoked invitation. Without it, merging with an
	// older conflicting revision would bring them back.
	Ended []string `json:"ended,omitempty"`
	// Departures lists the latest members who have left or been removed.
	Departures []Departure `json:"departures,omitempty"`
	// MaxSize is the tenant's own quota in bytes, if it has one. 0 is no limit.
	MaxSize *int64 `json:"maxSize,omitempty"`
	// Purged marks what is left of an erased tenant: its id, which is never used again, and its history.
	Purged bool `json:"purged,omitempty"`
	// FromProvider is empty unless the tenant is an organisation, which has no Owner.
	FromProvider

	large *largeTeam
}

// Member is one user's entry in a tenant.
type Member struct {
	User ident.UserID `json:"user"`
	// Role does not apply while the member is the tenant's Owner, so read it through Tenant.Membership.
	Role     ident.Role `json:"role"`
	RoleAt   int64      `json:"roleAt,omitempty"`
	JoinedAt time.Time  `json:"joinedAt"`
	// Grant identifies this membership: a user who leaves and joins again gets a new one. It is the invitation's id if
	// there was one, which is how a merge knows that the invitation is used.
	Grant string `json:"grant"`
	// Groups is sorted. Change it with Tenant.SetGroups.
	Groups        []string       `json:"groups,omitempty"`
	GroupRemovals []groupRemoval `json:"groupRemovals,omitempty"`
	// TokenAt is when the token that last changed an organisation's member was issued, in Unix milliseconds.
	TokenAt int64 `json:"tokenAt,omitempty"`
}

func (t *Tenant) member(user ident.UserID) *Member {
	if t.large != nil {
		return t.large.members()[user]
	}
	for i := range t.Members {
		if t.Members[i].User == user {
			return &t.Members[i]
		}
	}
	return nil
}

// Membership returns a user's membership, whether or not the tenant is deleted. Its Role is empty if they have none.
func (t *Tenant) Membership(user ident.UserID) Membership {
	if m := t.member(user); m != nil {
		return t.MembershipOf(m)
	}
	return Membership{}
}

// MembershipOf is Membership for an entry of Members.
func (t *Tenant) MembershipOf(m *Member) Membership {
	membership := Membership{Tenant: t.ID, Role: m.Role, JoinedAt: m.JoinedAt, Groups: m.Groups}
	if m.User == t.Owner {
		membership.Role = ident.Owner
	}
	return membership
}

// Access is Membership, but empty while the tenant is missing or deleted.
func (t *Tenant) Access(user ident.UserID) Membership {
	if t == nil || t.Deleted() {
		return Membership{}
	}
	return t.Membership(user)
}

// Quota returns the most bytes that the tenant may store, or 0 for no limit. t may be nil, which has no limit.
func (t *Tenant) Quota(deploymentDefault int64) int64 {
	switch {
	case t == nil:
		return 0
	case t.MaxSize != nil:
		return *t.MaxSize
	}
	return deploymentDefault
}

// SetRole gives a user a role below owner, and adds them if they are no member yet.
func (t *Tenant) SetRole(user ident.UserID, role ident.Role) {
	switch m := t.member(user); {
	case m == nil:
		t.add(user, role, records.NewID())
	case m.Role != role:
		m.Role, m.RoleAt = role, max(time.Now().UnixMicro(), m.RoleAt+1)
		if !role.AtLeast(ident.Admin) {
			t.revokeInvitationsBy(user)
		}
	}
}

func (t *Tenant) add(user ident.UserID, role ident.Role, grant string) {
	t.Members = append(t.Members, Member{User: user, Role: role, JoinedAt: now(), Grant: grant})
}

// Remove takes a member out, with the invitations that they could use to come back.
func (t *Tenant) Remove(user ident.UserID) {
	if m := t.member(user); m != nil {
		t.markEnded(m.Grant)
		t.noteDeparture(Departure{user, m.Role, m.Grant})
		t.Members = slices.DeleteFunc(t.Members, func(m Member) bool { return m.User == user })
		t.revokeInvitationsBy(user)
	}
}

// SetOwner makes a member the owner. The former owner stays as an admin.
func (t *Tenant) SetOwner(user ident.UserID) {
	t.SetRole(user, ident.Admin)
	t.Owner = user
}

// Purge erases everything in the record except its id, its history and who owned it.
func (t *Tenant) Purge() {
	if !t.Purged {
		t.History.ForgetContent()
	}
	t.Purged, t.Name, t.Metadata, t.Members, t.Invitations, t.Ended, t.Departures = true, "", "", nil, nil, nil, nil
	t.FromProvider = FromProvider{}
}

func (t *Tenant) markEnded(id string) {
	t.Ended = append(t.Ended[max(0, len(t.Ended)+1-endedKept):], id)
}

// Document is all that clients see of a tenant.
func (t *Tenant) Document() any {
	userIDs := make([]ident.UserID, len(t.Members))
	for i := range t.Members {
		userIDs[i] = t.Members[i].User
	}
	return struct {
		ID            ident.TenantID  `json:"_id"`
		Rev           string          `json:"_rev"`
		Type          string          `json:"type"`
		Name          string          `json:"name"`
		UserID        ident.UserID    `json:"userId"`
		UserIDs       []ident.UserID  `json:"userIds"`
		ApplicationID string          `json:"applicationId"`
		Metadata      json.RawMessage `json:"metadata,omitempty"`
		commonFields
	}{t.ID, t.History.Head().String(), "tenant", t.Name, t.Owner, userIDs, t.Application, t.shownMetadata(), t.commonFields()}
}

// ServerMetadata lists the keys of a tenant's metadata that belong to the server. They are true on a personal tenant.
func ServerMetadata() []string { return []string{"isPersonal", "autoCreated"} }

func (t *Tenant) shownMetadata() json.RawMessage {
	if !t.Personal {
		return t.Metadata.JSON()
	}
	shown := []byte("{")
	for _, key := range ServerMetadata() {
		shown = append(shown, `"`+key+`":true,`...)
	}
	if own := t.Metadata.JSON(); len(own) > len("{}") {
		return append(shown, own[1:]...)
	}
	shown[len(shown)-1] = '}'
	return shown
}
