package bootstrap

import (
	"context"
	"errors"

	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

// firstSignIn makes the user, or links the sign-in to the provisioned user who has its verified email.
func (s *Service) firstSignIn(ctx context.Context, token *ident.Token, id ident.UserID) (*registry.User, error) {
	create := func(email registry.Email) (*registry.User, error) {
		user, _, err := s.Registry.CreateUser(ctx, id, func(u *registry.User) {
			u.Name, u.Email = cleanName(token.Name), email
			u.SignIn = registry.SignIn{Issuer: token.Issuer, ProviderSub: token.ProviderSub, UserPool: token.UserPool}
			if subject := ident.UserIDOf(token.Sub); subject != id {
				u.SignIn.Alias = subject
			}
			u.FromProvider.IssuedAt = token.IssuedAt
		})
		return user, err
	}
	user, err := create(emailOf(token))
	if !errors.Is(err, registry.ErrEmailTaken) {
		return user, err
	}
	if token.EmailVerified {
		if err := s.linkProvisioned(ctx, token, id); err != nil {
			return nil, err
		}
	}
	// After a link this finds the provisioned user. Otherwise sign-in goes on without the address.
	return create(registry.Email{})
}

func (s *Service) linkProvisioned(ctx context.Context, token *ident.Token, alias ident.UserID) error {
	holder, err := s.Registry.UserByEmail(ctx, token.Email)
	if err != nil || holder == nil || !holder.Provisioned {
		return err
	}
	signIn := registry.SignIn{Issuer: token.Issuer, ProviderSub: token.ProviderSub, UserPool: token.UserPool, Alias: ident.UserIDOf(token.Sub)}
	holder, _, err = s.Registry.UpdateUser(ctx, holder.ID, func(u *registry.User) error {
		if u.SignIn == (registry.SignIn{}) && u.Email.Trusted && u.Email.Is(token.Email) && !u.Deleted() {
			u.SignIn, u.Email.Verified = signIn, true
			// The password was set before anyone had proved the address theirs, so someone else may know it.
			if u.Credentials.PasswordHash != "" {
				u.SetPassword("", false)
			}
		}
		return nil
	})
	if err != nil || holder.SignIn != signIn {
		return err
	}
	return s.Registry.CreateAlias(ctx, alias, holder.ID)
}
