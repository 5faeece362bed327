package registry

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"couchgate/internal/ident"
)

const (
	// removalsKept bounds Tenant.RemovedAt.
	removalsKept = 1000
	// newestTokensKept bounds Registry.newestTokens.
	newestTokensKept = 100_000
	// Everyone stands for all members of an organisation.
	Everyone ident.UserID = ""
)

// FromProvider is what an organisation keeps so that an old token undoes nothing. Times are in Unix milliseconds.
type FromProvider struct {
	// NamedAt is when the token that gave the name was issued.
	NamedAt int64 `json:"namedAt,omitempty"`
	// RemovedAt says when users were removed. Only a later token makes them members again.
	RemovedAt map[ident.UserID]int64 `json:"removedAt,omitempty"`
}

type memberKey struct {
	tenant ident.TenantID
	user   ident.UserID
}

// FollowToken makes an organisation's tenant, and the user's membership, say what a provider's token says, unless
// something newer is known. A token that changes nothing reads only the cache.
func (r *Registry) FollowToken(ctx context.Context, user ident.UserID, o ident.Organization, application func() string) error {
	// Such a token leaves no trace in the store, so the instance remembers it.
	key := memberKey{o.Tenant, user}
	newest, _ := r.newestTokens.Get(key)
	if o.IssuedAt > newest {
		r.newestTokens.Set(key, o.IssuedAt)
	}
	changes := func(t *Tenant) bool {
		switch {
		case t == nil || !t.Stored():
			return true
		case t.Deleted():
			return false
		}
		if m := t.member(user); m != nil {
			return o.IssuedAt >= newest && (m.changedBy(o) || t.renamedBy(o))
		}
		return o.IssuedAt > t.removedAt(user) && !r.isFull(t)
	}
	if tenant, err := r.Tenant(ctx, o.Tenant); err != nil || !changes(tenant) {
		return err
	}
	if tenant, err := r.FreshTenant(ctx, o.Tenant); err != nil || !changes(tenant) {
		return err
	}
	if err := r.addLink(ctx, user, Link{Tenant: o.Tenant}); err != nil {
		return err
	}
	_, _, err := r.writeTenant(ctx, o.Tenant, func(t *Tenant) error {
		if !changes(t) {
			return nil
		}
		t.fillOrganization(o.Tenant, application())
		if t.renamedBy(o) {
			t.Name, t.NamedAt = o.Name, o.IssuedAt
		}
		if m := t.member(user); m == nil || m.changedBy(o) {
			t.SetRole(user, o.Role)
			t.SetGroups(user, o.Groups)
			t.member(user).TokenAt = o.IssuedAt
			delete(t.RemovedAt, user)
		}
		return nil
	})
	return err
}

func (r *Registry) isFull(t *Tenant) bool { return exceeds(len(t.Members)+1, r.options.Limits.Members) }

func (t *Tenant) fillOrganization(id ident.TenantID, application string) {
	if !t.Stored() {
		name := []rune(strings.TrimPrefix(string(id), ident.OrganizationPrefix))
		t.ID, t.Name, t.Application = id, string(name[:min(len(name), MaxNameLength)]), application
	}
}

// changedBy reports whether a token is newer than the membership, and differs. Of two from the same second, the one
// with the lower role counts, so that they cannot take turns.
func (m *Member) changedBy(o ident.Organization) bool {
	if o.IssuedAt == m.TokenAt {
		return o.Role.Rank() < m.Role.Rank()
	}
	return o.IssuedAt > m.TokenAt && (o.Role != m.Role || !slices.Equal(o.Groups, m.Groups))
}

func (t *Tenant) renamedBy(o ident.Organization) bool {
	return o.Name != "" && o.Name != t.Name && o.IssuedAt > t.NamedAt
}

func (t *Tenant) removedAt(user ident.UserID) int64 {
	return max(t.RemovedAt[user], t.RemovedAt[Everyone])
}

// noteRemoval keeps the latest removals. One that is dropped then counts for everyone who would join.
func (t *Tenant) noteRemoval(user ident.UserID, at int64) {
	if t.RemovedAt == nil {
		t.RemovedAt = map[ident.UserID]int64{}
	}
	t.RemovedAt[user] = max(t.RemovedAt[user], at)
	if len(t.RemovedAt) > removalsKept {
		users := slices.DeleteFunc(slices.Collect(maps.Keys(t.RemovedAt)), func(u ident.UserID) bool { return u == Everyone })
		oldest := slices.MinFunc(users, func(a, b ident.UserID) int { return cmp.Compare(t.RemovedAt[a], t.RemovedAt[b]) })
		t.RemovedAt[Everyone] = t.removedAt(oldest)
		delete(t.RemovedAt, oldest)
	}
}

// RemoveFromOrganization records that the provider removed a user, or Everyone, at a time. Whoever has shown a later
// token stays. It makes the tenant if that is missing, since an earlier token may yet arrive.
func (r *Registry) RemoveFromOrganization(ctx context.Context, id ident.TenantID, user ident.UserID, at int64, application string) error {
	_, _, err := r.writeTenant(ctx, id, func(t *Tenant) error {
		if t.Purged {
			return nil
		}
		t.fillOrganization(id, application)
		for _, m := range slices.Clone(t.Members) {
			if user != Everyone && user != m.User {
				continue
			}
			if newest, _ := r.newestTokens.Get(memberKey{id, m.User}); max(m.TokenAt, newest) <= at {
				t.Remove(m.User)
			}
		}
		if t.member(user) == nil {
			t.noteRemoval(user, at)
		}
		return nil
	})
	return err
}

// RemoveNow takes a user out of an organisation, and keeps out the tokens that they have so far.
func (t *Tenant) RemoveNow(user ident.UserID) {
	at := time.Now().UnixMilli()
	if m := t.member(user); m != nil {
		at = max(at, m.TokenAt) // The provider's clock may be ahead of ours.
	}
	t.Remove(user)
	t.noteRemoval(user, at)
}

// mergeOrganization finishes the merge of two revisions of an organisation, whose members were all. For each
// member, the newest token or removal of either side counts.
func mergeOrganization(winner, loser *Tenant, all []Member) {
	winner.NamedAt = max(winner.NamedAt, loser.NamedAt)
	for _, other := range all {
		if m := winner.member(other.User); m != nil && other.TokenAt >= m.TokenAt {
			m.Role, m.Groups, m.TokenAt = other.Role, other.Groups, other.TokenAt
		}
	}
	for user, at := range loser.RemovedAt {
		winner.noteRemoval(user, at)
	}
	for _, m := range slices.Clone(winner.Members) {
		if at, removed := winner.RemovedAt[m.User]; removed && m.TokenAt <= at {
			winner.Remove(m.User)
		}
	}
}

// Ban is the latest that a provider's webhooks have said of a user.
type Ban struct {
	// At is the event's time, in Unix milliseconds.
	At int64 `json:"at"`
	// SuspendedAt is the user's, if the provider caused it. The provider lifts no other suspension.
	SuspendedAt time.Time `json:"suspendedAt,omitzero"`
}

// FollowBan suspends a user whom the provider has banned or deleted, and resumes one whom it has let back in.
// An event that is not the newest changes nothing.
func (u *User) FollowBan(banned bool, at int64) {
	if at <= u.Ban.At {
		return
	}
	u.Ban.At = at
	if banned && !u.Suspended() {
		u.SetSuspended(true)
		u.Ban.SuspendedAt = u.SuspendedAt
	} else if !banned && u.SuspendedAt.Equal(u.Ban.SuspendedAt) {
		u.SetSuspended(false)
	}
}
