package registry

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// linkTimeout is how long a link is kept while its team does not list the user. That is far longer than the two writes
// of a join take.
const linkTimeout = 5 * time.Minute

// deletedPerOwned is how many deleted teams a user may have for each tenant that they may own.
const deletedPerOwned = 10

// Profile returns a user, deleted or not, with their teams and active tenant up to date. It fails with ErrNoUser.
func (r *Registry) Profile(ctx context.Context, id ident.UserID) (*User, error) {
	user, err := r.User(ctx, id)
	if err != nil {
		return nil, err
	}
	if user != nil {
		teams, links, err := r.membershipsFromLinks(ctx, user, false)
		if err != nil {
			return nil, err
		}
		if slices.EqualFunc(teams, user.Teams, Membership.equal) && len(links) == len(user.Links) {
			return user, nil
		}
	}
	return r.FreshProfile(ctx, id)
}

// FreshProfile is Profile with the user read past the cache.
func (r *Registry) FreshProfile(ctx context.Context, id ident.UserID) (*User, error) {
	user, _, err := r.UpdateUser(ctx, id, func(*User) error { return nil })
	return user, err
}

// syncTeams makes a user's record say what the tenants' records say.
func (r *Registry) syncTeams(ctx context.Context, u *User) error {
	teams, links, err := r.membershipsFromLinks(ctx, u, true)
	if err != nil {
		return err
	}
	u.Teams, u.Links = teams, links
	if !u.BelongsTo(u.ActiveTenant) {
		u.ActiveTenant = u.PersonalTenant
	}
	return nil
}

// membershipsFromLinks reads the teams that a user's links point to, and returns their memberships and the links to
// keep. With confirm, a team that differs from the user's record is read again past the cache. Otherwise an instance
// with an old cache would undo the work of another.
func (r *Registry) membershipsFromLinks(ctx context.Context, u *User, confirm bool) (teams []Membership, links []Link, err error) {
	known := make(map[ident.TenantID]Membership, len(u.Teams))
	for _, m := range u.Teams {
		known[m.Tenant] = m
	}
	for _, link := range u.Links {
		tenant, err := r.Tenant(ctx, link.Tenant)
		if err == nil && confirm && (!tenant.Access(u.ID).equal(known[link.Tenant]) || link.expired(tenant, u.ID)) {
			tenant, err = r.FreshTenant(ctx, link.Tenant)
		}
		if err != nil {
			return nil, nil, err
		}
		if link.expired(tenant, u.ID) {
			continue
		}
		if access := tenant.Access(u.ID); access.Role != "" {
			teams = append(teams, access)
			link.Owning = link.Owning && access.Role != ident.Owner
		}
		links = append(links, link)
	}
	return teams, links, nil
}

// expired reports whether a link can be dropped, because its team does not list the user. A deleted team still lists
// its members, so their links stay in case it is restored.
func (l Link) expired(tenant *Tenant, user ident.UserID) bool {
	return (tenant == nil || tenant.member(user) == nil) && time.Since(l.At) > linkTimeout
}

// addLink is the first step of joining a team. If a crash follows, the link grants nothing, and expires.
func (r *Registry) addLink(ctx context.Context, user ident.UserID, link Link) error {
	_, _, err := r.UpdateUser(ctx, user, func(u *User) error {
		if link.Owning && u.Erasure.Pending() {
			return apierr.Conflict("a user who has asked to be erased cannot become a team's owner")
		}
		link.At = now()
		if i := slices.IndexFunc(u.Links, func(l Link) bool { return l.Tenant == link.Tenant }); i >= 0 {
			u.Links[i] = link
		} else if u.Links = append(u.Links, link); exceeds(len(u.Links), r.options.Limits.JoinedTeams) {
			return apierr.Forbidden("a user is in at most %d teams, deleted ones included", r.options.Limits.JoinedTeams)
		}
		if limit := r.options.Limits.OwnedTenants; link.Owning && exceeds(u.owned(), limit) {
			return apierr.Forbidden("a user owns at most %d tenants (--max-tenants-per-user)", limit)
		}
		return r.checkDeletedTeams(ctx, u, link)
	})
	return err
}

// checkDeletedTeams refuses one more team to a user who has deleted too many. A deleted team keeps its
// databases until it is purged, so creating and deleting would otherwise get around the limit on tenants.
func (r *Registry) checkDeletedTeams(ctx context.Context, u *User, added Link) error {
	limit := deletedPerOwned * r.options.Limits.OwnedTenants
	ownsDeleted := r.options.Limits.OwnsDeleted
	if !added.Owning || limit == 0 || len(u.Links) <= limit && !ownsDeleted {
		return nil
	}
	deleted := 0
	for _, link := range u.Links {
		tenant, err := r.Tenant(ctx, link.Tenant)
		switch {
		case err != nil:
			return err
		case tenant == nil || !tenant.Deleted() || tenant.Purged || tenant.Owner != u.ID:
		case link.Tenant == added.Tenant:
			return nil // Restoring one keeps nothing new.
		default:
			deleted++
		}
	}
	if owned := r.options.Limits.OwnedTenants; ownsDeleted && u.owned()+deleted > owned {
		return apierr.Forbidden("a user owns at most %d tenants (--max-tenants-per-user), and under a quota their %d deleted teams count: "+
			"restore one, or ask an administrator to purge some", owned, deleted)
	}
	if deleted >= limit {
		return apierr.Forbidden("a user has at most %d deleted teams (%d times --max-tenants-per-user): restore one, or ask an administrator to purge some",
			limit, deletedPerOwned)
	}
	return nil
}

// owned counts the tenants that the user owns, or is about to.
func (u *User) owned() int {
	owned := map[ident.TenantID]bool{u.PersonalTenant: true}
	for _, m := range u.Teams {
		if m.Role == ident.Owner {
			owned[m.Tenant] = true
		}
	}
	for _, link := range u.Links {
		if link.Owning && time.Since(link.At) < linkTimeout {
			owned[link.Tenant] = true
		}
	}
	return len(owned)
}

// refreshMembers updates the records of the users whose membership has changed. A failure is only logged, since each
// user's next request does the same.
func (r *Registry) refreshMembers(ctx context.Context, before, after *Tenant, changed []ident.UserID) {
	const concurrency = 8
	if after.Personal {
		return
	}
	if before.Deleted() != after.Deleted() {
		changed = changedMembers(new(Tenant), after)
	}
	var group errgroup.Group
	group.SetLimit(concurrency)
	for _, user := range changed {
		group.Go(func() error {
			_, err := r.FreshProfile(ctx, user)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		r.log.WarnContext(ctx, "a member's record will follow its team on their next request", "tenant", after.ID, "error", err)
	}
}
