package registry

import (
	"cmp"
	"slices"
	"time"

	"couchgate/internal/ident"
)

// A CouchDB cluster can accept two writes over the same revision, which leaves a conflict. The next read of the
// record merges such revisions with the functions here, and stores the result. They keep the changes of both. Where those
// clash, a member's removal wins, and the side with more deletions and restorations says whether the record is deleted.

func userFields() []mergedField[User] {
	parts := []mergedField[User]{
		mergedFieldAt("signIn", func(u *User) *SignIn { return &u.SignIn }),
		mergedFieldAt("name", func(u *User) *string { return &u.Name }),
		mergedFieldAt("email", func(u *User) *Email { return &u.Email }),
		mergedFieldAt("credentials", func(u *User) *Credentials { return &u.Credentials }),
		mergedFieldAt("backOffice", func(u *User) *BackOffice { return &u.BackOffice }),
		mergedFieldAt("suspended", func(u *User) *time.Time { return &u.SuspendedAt }),
		mergedFieldAt("erasure", func(u *User) *Erasure { return &u.Erasure }),
		mergedFieldAt("activeTenant", func(u *User) *ident.TenantID { return &u.ActiveTenant }),
	}
	for _, role := range []ident.ServerRole{ident.ServerAdmin, ident.ServerUser, ident.ServerGuest} {
		parts = append(parts, mergedField[User]{
			name: "role:" + string(role),
			get:  func(u *User) any { return slices.Contains(u.Roles, role) },
			copy: func(to, from *User) { to.SetRole(role, slices.Contains(from.Roles, role)) },
		})
	}
	return parts
}

func mergeUsers(winner, loser *User) {
	if loser.Successor.Since.After(winner.Successor.Since) {
		winner.Successor = loser.Successor
	}
	if winner.AliasOf != "" || loser.AliasOf != "" {
		return // An alias only points to another user, and has no fields to merge.
	}
	mergeDeviceKeys(winner, loser)
	if loser.Ban.At > winner.Ban.At {
		winner.Ban = loser.Ban
	}
	epoch := max(winner.Credentials.TokenEpoch, loser.Credentials.TokenEpoch)
	mergeFields(&winner.Entity, &loser.Entity, userFields(), winner, loser)
	winner.Credentials.TokenEpoch = epoch
	winner.ProviderSeenAt = later(winner.ProviderSeenAt, loser.ProviderSeenAt)
	if loser.FromProvider.IssuedAt.After(winner.FromProvider.IssuedAt) {
		winner.FromProvider = loser.FromProvider
	}
	winner.OwnEmailChanges = max(winner.OwnEmailChanges, loser.OwnEmailChanges)
	if winner.Deleted() {
		winner.Roles = nil
	}
	for _, link := range loser.Links {
		if i := slices.IndexFunc(winner.Links, func(l Link) bool { return l.Tenant == link.Tenant }); i < 0 {
			winner.Links = append(winner.Links, link)
		} else if link.At.After(winner.Links[i].At) {
			winner.Links[i] = link
		}
	}
	// The loser's active tenant may be one of these teams. Listing them makes the next read check it against the
	// tenants' records.
	for _, m := range loser.Teams {
		if winner.team(m.Tenant).Role == "" {
			winner.Teams = append(winner.Teams, m)
		}
	}
	if winner.Purged != loser.Purged {
		// The other side's revision is still in the store, so the purge has to be repeated.
		winner.beginPurge()
	}
	winner.addRevision(winner.Document)
}

func tenantFields() []mergedField[Tenant] {
	return []mergedField[Tenant]{
		mergedFieldAt("name", func(t *Tenant) *string { return &t.Name }),
		mergedFieldAt("metadata", func(t *Tenant) *Verbatim { return &t.Metadata }),
		mergedFieldAt("maxSize", func(t *Tenant) **int64 { return &t.MaxSize }),
		mergedFieldAt("owner", func(t *Tenant) *ident.UserID { return &t.Owner }),
	}
}

func mergeTenants(winner, loser *Tenant) {
	// Different salts mean that two users each created a team under one id. Neither may end up in the other's team, so
	// the loser is dropped. An organisation is the same one, whoever's token made it.
	if winner.History.Salt != loser.History.Salt && !winner.ID.IsOrganization() {
		return
	}
	all := slices.Concat(winner.Members, loser.Members)
	owners := []ident.UserID{winner.Owner, loser.Owner}
	mergeFields(&winner.Entity, &loser.Entity, tenantFields(), winner, loser)
	used := mergeMembers(winner, loser)
	for _, departure := range loser.Departures {
		winner.noteDeparture(departure)
	}

	invitations := slices.Concat(winner.Invitations, loser.Invitations)
	winner.Invitations = slices.DeleteFunc(invitations, func(i Invitation) bool {
		seen := used[i.ID]
		used[i.ID] = true
		return seen
	})

	if winner.ID.IsOrganization() {
		mergeOrganization(winner, loser, all)
	}
	// The new owner may have been removed on the other side.
	if !winner.ID.IsOrganization() && winner.member(winner.Owner) == nil && len(winner.Members) > 0 {
		owners = append(owners, winner.Members[0].User)
		winner.SetOwner(owners[slices.IndexFunc(owners, func(u ident.UserID) bool { return winner.member(u) != nil })])
	}
	if winner.Purged || loser.Purged {
		winner.Delete()
		winner.Purge()
	}
	winner.addRevision(winner.Document)
}

// mergeMembers keeps each member whom neither side removed, and returns the grants and invitations that are used up.
func mergeMembers(winner, loser *Tenant) (used map[string]bool) {
	used = map[string]bool{}
	for _, id := range winner.Ended {
		used[id] = true
	}
	for _, id := range loser.Ended {
		if !used[id] {
			used[id] = true
			winner.markEnded(id)
		}
	}
	all := slices.Concat(winner.Members, loser.Members)
	// Of two entries for one grant, the one with the later change of role comes first, and stays.
	slices.SortStableFunc(all, func(a, b Member) int {
		return cmp.Or(a.JoinedAt.Compare(b.JoinedAt), cmp.Compare(b.RoleAt, a.RoleAt))
	})
	first := map[string]*Member{}
	for i := range all {
		if m := &all[i]; first[m.Grant] == nil {
			first[m.Grant] = m
		} else if first[m.Grant].User == m.User {
			first[m.Grant].mergeGroups(m)
		}
	}
	listed := map[ident.UserID]bool{}
	winner.Members = slices.DeleteFunc(all, func(m Member) bool {
		dropped := used[m.Grant] || listed[m.User]
		used[m.Grant] = true
		listed[m.User] = listed[m.User] || !dropped
		return dropped
	})
	return used
}
