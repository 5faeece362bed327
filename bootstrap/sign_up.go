package bootstrap

import (
	"context"
	"errors"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

// SignUpInvited makes the user of a token that SignIn refused with [acl.ErrInvitationNeeded], if the invitation is good.
// It does not accept the invitation.
func (s *Service) SignUpInvited(ctx context.Context, token *ident.Token, invitation string) error {
	_, err := s.signUp(ctx, token, invitation)
	return err
}

// signUp returns the user for a token that maps to none in the cache. It stores nothing for a newcomer whom the policy refuses.
func (s *Service) signUp(ctx context.Context, token *ident.Token, invitation string) (*registry.User, error) {
	user, id, err := s.Registry.UserOfToken(ctx, token)
	if user != nil || err != nil {
		return user, err
	}
	who := acl.Newcomer{Administrator: acl.IsAdministrator(s.AdminSubs, token, nil, ident.UserIDOf(token.Sub))}
	if token.DeviceKey != "" {
		return nil, apierr.Unauthorized("the device key's user no longer exists")
	}
	if email := emailOf(token); email.Verified {
		who.VerifiedEmail = registry.NormalEmail(email.Address)
	}
	if acl.OnSignUp(s.SignUp, who) == nil {
		return s.firstSignIn(ctx, token, id)
	}

	// What follows reads the store for someone who has no user, and so none of a user's limits.
	if _, err := s.newcomers.Acquire(ctx, id); errors.Is(err, limit.ErrQueueFull) {
		return nil, apierr.TooMany(1, "too many requests of one new user are waiting; try again shortly")
	} else if err != nil {
		return nil, err
	}
	defer s.newcomers.Release(id)
	if who.VerifiedEmail != "" && acl.OnSignUp(s.SignUp, acl.Newcomer{Provisioned: true}) == nil {
		if err := s.linkProvisioned(ctx, token, id); err != nil {
			return nil, err
		}
	}
	// This finds the user who was just linked, and one whom another instance made a moment ago.
	if user, err := s.Registry.FreshUserSigningInAs(ctx, id); user != nil || err != nil {
		return user, err
	}
	who.Invited = invitation != ""
	if err := acl.OnSignUp(s.SignUp, who); err != nil {
		return nil, err
	}
	err = s.Registry.ReserveInvitation(ctx, invitation, id, who.VerifiedEmail)
	if errors.Is(err, registry.ErrNoInvitation) {
		return nil, apierr.Forbidden("signing up needs an invitation, and this one is used, expired, revoked or unknown (--sign-up invited)")
	}
	if err != nil {
		return nil, err
	}
	return s.firstSignIn(ctx, token, id)
}
