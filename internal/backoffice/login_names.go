package backoffice

import (
	"cmp"
	"context"
	"slices"

	"couchgate/internal/registry"
)

// maxNamesakes is how many users with one username can log in by it. Each costs that login a hash.
const maxNamesakes = 8

// candidates are the users whom a login may mean, in groups, the one with the best right to the name first.
type candidates [][]*registry.User

// candidatesFor returns the users with a password whom the names match.
func (s *Service) candidatesFor(ctx context.Context, username, email string) (candidates, error) {
	var holder *registry.User
	if address := cmp.Or(email, username); registry.CheckEmail("", address) == nil {
		found, err := s.Registry.UserByEmail(ctx, address)
		if err != nil {
			return nil, err
		}
		if found != nil && found.Credentials.PasswordHash != "" {
			holder = found
		}
	}
	if email != "" {
		if holder == nil || username != "" && username != holder.BackOffice.Username && !holder.Email.Is(username) {
			return nil, nil
		}
		return candidates{{holder}}, nil
	}
	named, err := s.Registry.AccountsByUsername(ctx, username, maxNamesakes)
	isHolder := func(u *registry.User) bool { return u.ID == holder.ID }
	// A username cannot stand in the way of an address's owner, nor a mere claim on an address in the way of a username.
	switch {
	case holder != nil && holder.Email.Trusted:
		return candidates{{holder}, slices.DeleteFunc(named, isHolder)}, err
	case holder != nil && !slices.ContainsFunc(named, isHolder):
		return candidates{named, {holder}}, err
	}
	return candidates{named}, err
}

// withPassword returns the user who has a password, and against how many users it was tried. If two of one
// group have it, it returns nil: to choose would let one of them into the other's account.
func (c candidates) withPassword(password string) (user *registry.User, tried int) {
	for _, group := range c {
		tried += len(group)
		matching := slices.DeleteFunc(slices.Clone(group), func(u *registry.User) bool { return !passwordMatches(password, u.Credentials.PasswordHash) })
		if len(matching) == 1 {
			return matching[0], tried
		}
		if len(matching) > 1 {
			return nil, tried
		}
	}
	if tried == 0 {
		passwordMatches(password, "") // An unknown name takes as long as a wrong password.
	}
	return nil, tried
}
