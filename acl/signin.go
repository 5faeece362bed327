package acl

import (
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// Account is what OnSignIn needs to know about a user.
type Account struct {
	// Issuer is the provider that the user belongs to, or empty if none has claimed them yet.
	Issuer string
	// UserPool is the set of that provider's users that they belong to, or empty if no token has named one.
	UserPool string
	// Unlinked marks a provisioned user who is reached by id, not through a link made at sign-in.
	Unlinked  bool
	Deleted   bool
	Suspended bool
	// TokenEnded says that the password has changed since the token was signed.
	TokenEnded bool
	// DeviceKeyRevoked says that the token stands for a device key that the user no longer has.
	DeviceKeyRevoked bool
}

// TokenRevoked reports whether a change of password has ended a token. Each change raises the user's epoch,
// and the tokens that couchgate signs carry the epoch of that time. A provider's tokens are not affected.
func TokenRevoked(token *ident.Token, userEpoch int) bool {
	return token.Own() && token.Epoch < userEpoch
}

// OnSignIn decides whether a verified token may sign in as the account that its subject maps to.
func OnSignIn(token *ident.Token, account Account) error {
	switch {
	case account.Deleted:
		return apierr.Forbidden("this user has been deleted")
	case account.Suspended:
		return apierr.Forbidden("this user is suspended")
	case account.TokenEnded:
		return apierr.Unauthorized("the token was ended by a change of password, or a request for erasure")
	case account.DeviceKeyRevoked:
		return apierr.Unauthorized("the device key has been revoked")
	case !token.Own() && (account.Unlinked || account.Issuer != "" && account.Issuer != token.Issuer):
		return apierr.Forbidden("this subject belongs to a user of another issuer")
	case token.UserPool != "" && account.UserPool != "" && token.UserPool != account.UserPool:
		return apierr.Forbidden("this subject belongs to a user of another Firebase tenant (firebase.tenant)")
	}
	return nil
}
