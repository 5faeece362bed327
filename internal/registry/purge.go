package registry

import (
	"context"
	"encoding/json"
	"errors"
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

var errNotDeleted = apierr.Conflict("only a deleted user can be purged: delete them first")

// beginPurge makes the user's deletion final, and empties their record.
func (u *User) beginPurge() {
	u.Purged, u.PurgeUnfinished = true, true
	u.History.ForgetContent()
	u.keepOnlyIDs()
}

// keepOnlyIDs lists what stays and not what goes, so that a field that is added to User later is erased too.
func (u *User) keepOnlyIDs() {
	u.Entity.Delete()
	*u = User{
		Entity: u.Entity, ID: u.ID, Provisioned: u.Provisioned, SignIn: SignIn{Alias: u.SignIn.Alias},
		Purged: true, PurgeUnfinished: u.PurgeUnfinished, Erasure: Erasure{FreesSubject: u.Erasure.FreesSubject}, Successor: u.Successor,
		PersonalTenant: u.PersonalTenant, ActiveTenant: u.PersonalTenant, Teams: u.Teams, Links: u.Links,
	}
}

// PurgeUser erases what the registry holds of a deleted user, but for their id. It returns their personal tenant, now
// purged, or nil if they never had one. The caller erases the databases, and then calls FinishPurge.
//
// Every step finds its work in the store, so repeating the call completes one that was cut short.
func (r *Registry) PurgeUser(ctx context.Context, id ident.UserID) (personal *Tenant, err error) {
	user, err := r.FreshUser(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case user == nil:
		return nil, ErrNoUser
	case !user.Deleted():
		return nil, errNotDeleted
	}
	// This comes before the record is emptied, because an imported user's address may be nowhere else.
	claims, err := r.revokeInvitationsTo(ctx, user)
	if err != nil {
		return nil, err
	}
	user, _, err = r.UpdateUser(ctx, id, func(u *User) error {
		if !u.Deleted() {
			return errNotDeleted
		}
		if !u.Purged {
			u.beginPurge()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	// A claim that has changed stays, because another user has taken the address.
	if err := r.emails.Purge(ctx, claims); err != nil {
		return nil, err
	}
	for _, step := range []func(context.Context, *User) error{r.leaveTeams, r.forgetLoginNames, r.forgetReplies, r.forgetViews, r.forgetLastSeen, r.forgetDeviceSyncs} {
		if err := step(ctx, user); err != nil {
			return nil, err
		}
	}
	return r.purgePersonalTenant(ctx, user)
}

// FinishPurge takes a purged user out of the lists.
func (r *Registry) FinishPurge(ctx context.Context, id ident.UserID) (*User, error) {
	user, _, err := r.UpdateUser(ctx, id, func(u *User) error {
		var owned []Link
		for _, link := range u.Links {
			tenant, err := r.FreshTenant(ctx, link.Tenant)
			if err != nil {
				return err
			}
			if tenant != nil && tenant.member(id) != nil {
				owned = append(owned, link)
			}
		}
		u.Links, u.PurgeUnfinished = owned, false
		return nil
	})
	return user, err
}

// revokeInvitationsTo revokes the invitations to each address that the user has had, unless another user
// has it now. It returns the user's claims. Nothing points from a user to either, so it reads them all.
func (r *Registry) revokeInvitationsTo(ctx context.Context, user *User) (claims []*emailClaim, err error) {
	addresses := map[string]bool{}
	if address := NormalEmail(user.Email.Address); address != "" {
		holder, err := r.UserByEmail(ctx, address)
		if err != nil {
			return nil, err
		}
		if holder == nil {
			addresses[r.emails.DocID(address)] = true
		}
	}
	err = r.emails.Each(ctx, "", func(claim *emailClaim) error {
		if claim.Holder == user.ID {
			claims, addresses[claim.DocID] = append(claims, claim), true
		}
		return nil
	})
	if err != nil || len(addresses) == 0 {
		return nil, err
	}
	toUser := func(i Invitation) bool { return addresses[r.emails.DocID(NormalEmail(i.Email))] }
	return claims, r.tenants.Each(ctx, "", func(tenant *Tenant) error {
		if !slices.ContainsFunc(tenant.Invitations, toUser) {
			return nil
		}
		_, err := r.UpdateTenant(ctx, tenant.ID, func(t *Tenant) error { t.revoke(toUser); return nil })
		return err
	})
}

// leaveTeams ends the user's memberships. A team that they own keeps their id as its owner until it is handed over.
func (r *Registry) leaveTeams(ctx context.Context, user *User) error {
	for _, link := range user.Links {
		_, err := r.UpdateTenant(ctx, link.Tenant, func(t *Tenant) error {
			if t.Owner != user.ID {
				t.Remove(user.ID)
			}
			return nil
		})
		if err != nil && !errors.Is(err, ErrNoTenant) {
			return err
		}
		if !user.keepsCheckpoints() {
			if err := r.bindings.removeOwner(ctx, checkpointOwner(link.Tenant, user.ID)); err != nil {
				return err
			}
		}
		if err := r.forgetAllowances(ctx, checkpointOwner(link.Tenant, user.ID)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Registry) forgetLoginNames(ctx context.Context, user *User) error {
	if !user.Provisioned && user.Stamps["credentials"] == 0 {
		return nil // They never had a password.
	}
	var own []*loginName
	err := r.loginNames.Each(ctx, "", func(pointer *loginName) error {
		if pointer.User == user.ID {
			own = append(own, pointer)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return r.loginNames.Purge(ctx, own)
}

// forgetReplies deletes the stored reply to the user's idempotent creation, which a retry would otherwise get again.
func (r *Registry) forgetReplies(ctx context.Context, user *User) error {
	return r.idempotency.Each(ctx, "", func(request *IdempotentRequest) error {
		var reply struct{ ID ident.UserID }
		if json.Unmarshal(request.Reply.JSON(), &reply) != nil || reply.ID != user.ID {
			return nil
		}
		return r.FreeIdempotent(ctx, request)
	})
}

// forgetViews deletes the user's views of the virtual tables, with their _local documents.
func (r *Registry) forgetViews(ctx context.Context, user *User) error {
	for _, table := range []string{"__users", "__tenants"} {
		key := ViewID{table, user.ID}.key()
		if err := r.locals.removeOwner(ctx, key); err != nil {
			return err
		}
		if _, err := r.views.Remove(ctx, key); err != nil {
			return err
		}
	}
	return nil
}

func (r *Registry) purgePersonalTenant(ctx context.Context, user *User) (*Tenant, error) {
	tenant, err := r.UpdateTenant(ctx, user.PersonalTenant, func(t *Tenant) error {
		// An import can leave a team under the id, which is then other people's too.
		if !t.Personal || t.Owner != user.ID {
			return ErrNoTenant
		}
		t.Delete()
		t.Purge()
		return nil
	})
	if errors.Is(err, ErrNoTenant) {
		return nil, nil
	}
	return tenant, err
}

// ForgetTenant deletes the other records about a tenant that has been purged.
func (r *Registry) ForgetTenant(ctx context.Context, id ident.TenantID) error {
	if _, err := r.importedTenants.Remove(ctx, string(id)); err != nil {
		return err
	}
	if err := r.forgetAllowances(ctx, digest(string(id))); err != nil {
		return err
	}
	tenant, err := r.FreshTenant(ctx, id)
	if tenant == nil {
		return err
	}
	if owner, err := r.FreshUser(ctx, tenant.Owner); err != nil || owner != nil && owner.keepsCheckpoints() {
		return err
	}
	return r.forgetCheckpoints(ctx, id)
}
