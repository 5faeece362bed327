package registry

import (
	"context"
	"errors"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/registry/audit"
)

// ReserveInvitation lets one new user sign up with an invitation, or fails with ErrNoInvitation. The invitation is
// spent only when they join, which is a later write. Without the reservation, many could sign up with it before that.
func (r *Registry) ReserveInvitation(ctx context.Context, token string, user ident.UserID, verifiedEmail string) error {
	id, err := InvitedTenant(token)
	if err != nil {
		return err
	}
	var invitation Invitation
	_, err = r.UpdateTenant(ctx, id, func(t *Tenant) (err error) {
		if invitation, err = r.UsableInvitation(ctx, t, token); err != nil {
			return err
		}
		if invitation.SignedUp != "" && invitation.SignedUp != user {
			return ErrNoInvitation
		}
		if limit := r.options.Limits.Members; exceeds(len(t.Members)+1, limit) {
			return tooManyMembers(limit)
		}
		for i := range t.Invitations {
			if t.Invitations[i].ID == invitation.ID {
				t.Invitations[i].SignedUp = user
			}
		}
		return acl.OnInvitation(invitation.Email, verifiedEmail)
	})
	switch {
	case errors.Is(err, ErrNoTenant):
		return ErrNoInvitation
	case err == nil && invitation.SignedUp == "":
		audit.Record(audit.WithActor(ctx, string(user)), r.log, "invitation_used_to_sign_up", "tenant", id, "invitation", invitation.ID)
	}
	return err
}
