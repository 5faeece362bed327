package ident

import (
	"context"
	"time"
)

// Token is what a verified token says. It is shared between requests: do not change it.
type Token struct {
	// Issuer is the identity provider's configured name. It is empty in couchgate's own tokens.
	Issuer string
	// Sub is the subject, behind the issuer's id prefix if it has one.
	Sub string
	// ProviderSub is the subject as the provider knows it.
	ProviderSub string
	// UserPool is the set of the issuer's users that the subject is unique in, if it has several.
	UserPool      string
	Name          string
	GivenName     string
	Email         string
	EmailVerified bool
	// NameIsUsername says that the token has no name, and Name is its preferred_username.
	NameIsUsername bool `json:",omitempty"`
	// IssuedAt is zero for a device key, and for a token without iat.
	IssuedAt time.Time `json:",omitzero"`
	// Exchanged marks a token of our own that was given for a provider's.
	Exchanged bool `json:",omitempty"`
	// ActiveTenant is the active_tenant_id claim, in virtual or internal form. It grants nothing.
	ActiveTenant string
	// Organizations are the only ones that the token opens.
	Organizations []Organization `json:",omitempty"`
	// Dev marks a token that only a run with --dev accepts. Only such a token can set Admin.
	Dev   bool
	Admin bool
	// Session marks a sign-in by CouchDB's login. Only such a token works as a cookie.
	Session bool
	// Epoch is the user's token epoch when couchgate signed the token. A password change moves it on.
	Epoch     int
	ExpiresAt time.Time
	// KeyGeneration says which of the deployment's SigningKeys signed the token. It is 0 if none did.
	KeyGeneration int
	// DeviceKey is the id of the device key that the request carried in place of a token. ExpiresAt is then zero unless the key can lapse,
	// and KeyGeneration is that of the token that made the key.
	DeviceKey string
	// DeviceUser is the user whose data the request says that its device holds, if it says so. It grants nothing.
	DeviceUser UserID `json:"-"`
}

// Own reports whether couchgate issued the token itself.
func (t *Token) Own() bool { return t.Issuer == "" }

// Caller is the signed-in user, or the API key, behind a request.
type Caller struct {
	// User differs from the token's subject when the sign-in was linked to a provisioned user.
	User UserID
	// PersonalTenant is not always User.PersonalTenant(): imported users keep the one they had.
	PersonalTenant TenantID
	Roles          []ServerRole
	// Admin marks an administrator of the whole deployment.
	Admin bool
	Token *Token
	// Key is set if the caller is the app's own server, with an API key. It is then no member of any tenant,
	// and no rule applies to it. User only names it in logs and limits, and Token is empty.
	Key *Key
	// EraseAt is set for a user who has asked to be erased.
	EraseAt time.Time
	// Inspects marks an administrator's request under /__inspect. It has a member's rights in any tenant, and no rule applies to it.
	Inspects bool
}

type callerKey struct{}

// WithCaller returns a context that carries the caller.
func WithCaller(ctx context.Context, caller *Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

// CallerOf returns the request's caller, or nil on a public route.
func CallerOf(ctx context.Context) *Caller {
	caller, _ := ctx.Value(callerKey{}).(*Caller)
	return caller
}
