package bootstrap

import (
	"context"

	"couchgate/internal/ident"
)

// followOrganizations brings the caller's memberships up to date with their token.
func (s *Service) followOrganizations(ctx context.Context, caller *ident.Caller, application func() string) error {
	for _, o := range caller.Token.Organizations {
		if o.Role == "" {
			continue // A token of our own only names it.
		}
		o.Name = cleanName(o.Name)
		if err := s.Registry.FollowToken(ident.WithCaller(ctx, caller), caller.User, o, application); err != nil {
			return err
		}
	}
	return nil
}
