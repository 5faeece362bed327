package bootstrap

import (
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

// A name or a verified address follows the provider while it has never been changed here, or while it has the value
// that the provider last gave. So setting it back to the provider's value makes it follow again.

// takes reports whether a field takes the value that a token offers. lastOffered is that of the last token that it took.
func takes(token *ident.Token, user *registry.User, field, value, offered, lastOffered string) bool {
	if offered == "" || token.Own() || !token.IssuedAt.IsZero() && token.IssuedAt.Before(user.FromProvider.IssuedAt) {
		return false
	}
	neverSetHere := user.Stamps[field] == 0 && (!user.Provisioned || value == "")
	if neverSetHere || value == lastOffered && value != "" {
		return offered != value
	}
	return offered == value
}

func takesName(token *ident.Token, user *registry.User) bool {
	offered := token.Name
	if offered != user.Name {
		offered = cleanName(offered)
	}
	return (user.Name == "" || !token.NameIsUsername) && takes(token, user, "name", user.Name, offered, user.FromProvider.Name)
}

func takesEmail(token *ident.Token, user *registry.User) bool {
	offered := registry.NormalEmail(token.Email)
	return token.EmailVerified && offered != user.FromProvider.RefusedEmail &&
		takes(token, user, "email", registry.NormalEmail(user.Email.Address), offered, user.FromProvider.Email) && emailOf(token).Verified
}

// followProvider gives the user the token's name and address, where they follow it. addressTaken says that another user holds that address.
func followProvider(token *ident.Token, user *registry.User, addressTaken bool) {
	from, name, email := &user.FromProvider, takesName(token, user), takesEmail(token, user)
	if name {
		user.Name = cleanName(token.Name)
		from.Name = user.Name
	}
	switch address := registry.NormalEmail(token.Email); {
	case !email:
	case user.Email.Is(address):
		from.Email = address
	case addressTaken || user.CountOwnEmailChange() != nil:
		from.RefusedEmail = address
	default:
		user.Email, from.Email, from.RefusedEmail = emailOf(token), address, ""
	}
	if name || email {
		from.IssuedAt = token.IssuedAt
	}
}
