package server

import (
	"context"

	"couchgate/internal/auth/clerk"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

func (a *app) startClerk() {
	if a.settings.ClerkSecretKey == "" {
		return
	}
	a.clerk = clerk.New(clerk.Options{
		APIURL: a.settings.ClerkAPIURL, SecretKey: a.settings.ClerkSecretKey, Logger: a.log,
		Current: func(ctx context.Context, id ident.UserID) (string, ident.TenantID, error) {
			user, err := a.backend.Registry.FreshUser(ctx, id)
			if user == nil || !a.isClerkUser(user) {
				return "", "", err
			}
			return user.SignIn.ProviderSub, user.ActiveTenant, nil
		},
	})
	a.background(a.clerk.Run)
}

func (a *app) updateClerk(ctx context.Context, user *registry.User) {
	if a.clerk != nil && a.isClerkUser(user) {
		a.clerk.Push(ctx, user.ID)
	}
}

// isClerkUser takes the first issuer to be Clerk.
func (a *app) isClerkUser(user *registry.User) bool {
	issuers := a.settings.Issuers
	return len(issuers) > 0 && user.SignIn.Issuer == issuers[0].Name && !user.Deleted()
}
