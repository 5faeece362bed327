package registry

import (
	"slices"
	"strings"
	"time"
	"unicode"

	"couchgate/acl"
	"couchgate/internal/ident"
)

// User is the one record of a person, whichever route made it.
type User struct {
	Entity
	ID ident.UserID `json:"id"`
	// AliasOf marks a record that is no user, but points from the id that a sign-in maps to, to a provisioned user.
	AliasOf ident.UserID `json:"aliasOf,omitempty"`
	// Provisioned marks a user whom the back office made. A provider's token reaches them only once it is linked by a
	// verified email, never because its subject equals their id.
	Provisioned bool   `json:"provisioned,omitempty"`
	SignIn      SignIn `json:"signIn,omitzero"`

	Name  string `json:"name,omitempty"`
	Email Email  `json:"email,omitzero"`
	// OwnEmailChanges counts the addresses that the user has set for themselves.
	OwnEmailChanges int                `json:"ownEmailChanges,omitempty"`
	Roles           []ident.ServerRole `json:"roles,omitempty"`
	Credentials     Credentials        `json:"credentials,omitzero"`
	BackOffice      BackOffice         `json:"backOffice,omitzero"`
	// SuspendedAt is set while the user may not sign in. Unlike a deletion, that takes nothing else from them.
	SuspendedAt time.Time `json:"suspendedAt,omitzero"`
	Ban         Ban       `json:"ban,omitzero"`
	// Purged marks what is left of an erased user: ids, which are never used again. PurgeUnfinished keeps
	// them in the lists until the last step is done, so that an administrator can find them to repeat it.
	Purged          bool            `json:"purged,omitempty"`
	PurgeUnfinished bool            `json:"purgeUnfinished,omitempty"`
	Erasure         Erasure         `json:"erasure,omitzero"`
	Successor       Successor       `json:"successor,omitzero"`
	FromProvider    ProviderProfile `json:"fromProvider,omitzero"`

	// ProviderSeenAt is about when the user last showed a provider's token. It is kept while they have device keys that can lapse.
	ProviderSeenAt time.Time   `json:"providerSeenAt,omitzero"`
	DeviceKeys     []DeviceKey `json:"deviceKeys,omitempty"`
	// RevokedDeviceKeys lists ids. Without it, merging with an older conflicting revision would bring those keys back.
	RevokedDeviceKeys []string `json:"revokedDeviceKeys,omitempty"`

	PersonalTenant ident.TenantID `json:"personalTenant,omitempty"`
	ActiveTenant   ident.TenantID `json:"activeTenant,omitempty"`
	// Teams is a copy of what the tenants' records say. It is up to date only in a user that Profile returns.
	Teams []Membership `json:"teams,omitempty"`
	// Links lists every team that the user is in. It may list more, such as one that they were removed from.
	Links []Link `json:"links,omitempty"`
}

// SignIn ties a user to an identity provider. It is empty until they first come with a provider's token.
type SignIn struct {
	// Issuer is the provider's configured name, so that its URL can change.
	Issuer      string `json:"issuer,omitempty"`
	ProviderSub string `json:"providerSub,omitempty"`
	// UserPool is that of the first token that named one. The same subject in another is another person.
	UserPool string `json:"userPool,omitempty"`
	// Alias is the id that the tokens of a provisioned user, or of a Successor, map to.
	Alias ident.UserID `json:"alias,omitempty"`
}

// ProviderProfile is the name and the address that a user last took from a provider's token, and when that was issued.
type ProviderProfile struct {
	Name     string    `json:"name,omitempty"`
	Email    string    `json:"email,omitempty"`
	IssuedAt time.Time `json:"issuedAt,omitzero"`
	// RefusedEmail is an address that they could not take, so that not every request tries again.
	RefusedEmail string `json:"refusedEmail,omitempty"`
}

// forgetReplaced keeps a value that is later set here from being taken for the provider's.
func (f *ProviderProfile) forgetReplaced(u *User) {
	if f.Name != u.Name {
		f.Name = ""
	}
	if !u.Email.Is(f.Email) {
		f.Email = ""
	}
}

// Email is an address, and how far it can be believed.
type Email struct {
	Address  string `json:"address"`
	Verified bool   `json:"verified,omitempty"`
	// Trusted marks an address that came from the back office or from a token that verifies it, and not from the user
	// alone. A trusted address takes precedence: whoever holds it untrusted loses it.
	Trusted bool `json:"trusted,omitempty"`
	// Disclaimed marks an address that the back office has expressly called unverified.
	Disclaimed bool `json:"disclaimed,omitempty"`
}

// Proven reports whether the address counts as the user's own, as an invitation to it requires.
func (e Email) Proven() bool { return e.Verified || e.Trusted && !e.Disclaimed }

// Is reports whether this is the same, non-empty address.
func (e Email) Is(address string) bool {
	return e.Address != "" && NormalEmail(e.Address) == NormalEmail(address)
}

// NormalEmail is the form in which addresses are unique: trimmed, and in lower case. Letters such as İ and the Kelvin
// sign stay as they are, because their lower case is an ASCII letter, which would turn the address into someone
// else's.
func NormalEmail(address string) string {
	return strings.Map(func(r rune) rune {
		if lower := unicode.ToLower(r); unicode.ToUpper(lower) == r {
			return lower
		}
		return r
	}, strings.TrimSpace(address))
}

// Credentials is what a password sign-in needs.
type Credentials struct {
	PasswordHash string `json:"passwordHash,omitempty"`
	// TokenEpoch ends, when raised, the tokens that couchgate has signed for the user.
	TokenEpoch int `json:"tokenEpoch,omitempty"`
	// Dev marks a password that was set under --dev, and works only then.
	Dev bool `json:"dev,omitempty"`
	// Imported is a digest of the hash that an import last brought. It is empty once the password has been changed here.
	Imported string `json:"imported,omitempty"`
}

// SetPassword stores a password's hash, or with "" removes the password. That ends the user's device keys, and
// the tokens that couchgate has signed for them. dev says that the server runs with --dev.
func (u *User) SetPassword(hash string, dev bool) {
	u.Credentials = Credentials{PasswordHash: hash, TokenEpoch: u.Credentials.TokenEpoch + 1, Dev: dev}
	u.DeviceKeys = nil
}

// Account is what decides whether a token may sign in as the user.
func (u *User) Account(token *ident.Token) acl.Account {
	return acl.Account{
		Issuer:           u.SignIn.Issuer,
		UserPool:         u.SignIn.UserPool,
		Unlinked:         (u.Provisioned || u.SignIn.Alias != "") && u.SignIn.Alias.Sub() != token.Sub,
		Deleted:          u.Deleted(),
		Suspended:        u.Suspended(),
		TokenEnded:       acl.TokenRevoked(token, u.Credentials.TokenEpoch),
		DeviceKeyRevoked: u.LacksDeviceKey(token),
	}
}

// Membership is a user's role and groups in one tenant.
type Membership struct {
	Tenant   ident.TenantID `json:"tenant"`
	Role     ident.Role     `json:"role"`
	JoinedAt time.Time      `json:"joinedAt"`
	// Groups is sorted, and shared with the cached record: do not change it.
	Groups []string `json:"groups,omitempty"`
}

func (m Membership) equal(other Membership) bool {
	return m.Tenant == other.Tenant && m.Role == other.Role && m.JoinedAt.Equal(other.JoinedAt) && slices.Equal(m.Groups, other.Groups)
}

// Link points from a user to a team. It is written before the team lists the user.
type Link struct {
	Tenant ident.TenantID `json:"tenant"`
	At     time.Time      `json:"at"`
	// Owning makes the team count toward the tenants that the user owns even before it names them as its owner, so
	// that concurrent requests cannot pass the limit together.
	Owning bool `json:"owning,omitempty"`
}

// Memberships is the personal tenant, then the teams.
func (u *User) Memberships() []Membership {
	return append([]Membership{{Tenant: u.PersonalTenant, Role: ident.Owner, JoinedAt: u.CreatedAt}}, u.Teams...)
}

// LinkedTenants is the personal tenant, then every team that may list the user.
func (u *User) LinkedTenants() []ident.TenantID {
	tenants := append(make([]ident.TenantID, 0, len(u.Links)+1), u.PersonalTenant)
	for _, link := range u.Links {
		tenants = append(tenants, link.Tenant)
	}
	return tenants
}

// BelongsTo reports whether the tenant is among the user's memberships.
func (u *User) BelongsTo(tenant ident.TenantID) bool {
	return tenant == u.PersonalTenant || u.team(tenant).Role != ""
}

// TenantNamed returns the tenant for an id in either form, and whether it is among the user's memberships.
func (u *User) TenantNamed(given string) (tenant ident.TenantID, member bool) {
	if tenant = ident.TenantID(given); !u.BelongsTo(tenant) {
		tenant = ident.TenantPrefix + tenant
	}
	return tenant, u.BelongsTo(tenant)
}

func (u *User) team(tenant ident.TenantID) Membership {
	if i := slices.IndexFunc(u.Teams, func(m Membership) bool { return m.Tenant == tenant }); i >= 0 {
		return u.Teams[i]
	}
	return Membership{}
}

// Delete is the soft delete. It also removes the user's roles and device keys, and frees their email.
func (u *User) Delete() {
	u.Entity.Delete()
	u.Roles, u.DeviceKeys = nil, nil
}

// Suspended reports whether an administrator has stopped the user from signing in.
func (u *User) Suspended() bool { return !u.SuspendedAt.IsZero() }

// SetSuspended suspends or resumes the user.
func (u *User) SetSuspended(suspended bool) {
	if !suspended {
		u.SuspendedAt = time.Time{}
	} else if !u.Suspended() {
		u.SuspendedAt = now()
	}
}

// Active reports whether the user exists, and is not deleted, suspended or waiting to be erased.
func (u *User) Active() bool {
	return u != nil && !u.Deleted() && !u.Suspended() && !u.Erasure.Pending()
}

// Erased reports whether the user has been purged to the end. No reply shows them then.
func (u *User) Erased() bool { return u.Purged && !u.PurgeUnfinished }

// SetRole gives or takes a server role.
func (u *User) SetRole(role ident.ServerRole, held bool) {
	u.Roles = slices.DeleteFunc(slices.Clone(u.Roles), func(r ident.ServerRole) bool { return r == role })
	if held {
		u.Roles = append(u.Roles, role)
		slices.Sort(u.Roles)
	}
}

// Document is all that clients see of a user.
func (u *User) Document() any {
	type membership struct {
		TenantID ident.TenantID `json:"tenantId"`
		Role     ident.Role     `json:"role"`
		Personal bool           `json:"personal"`
		JoinedAt string         `json:"joinedAt"`
		Groups   []string       `json:"groups,omitempty"`
	}
	var ids []ident.TenantID
	var tenants []membership
	for i, m := range u.Memberships() {
		ids = append(ids, m.Tenant)
		tenants = append(tenants, membership{m.Tenant, m.Role, i == 0, Timestamp(m.JoinedAt), m.Groups})
	}
	var eraseAt string
	if u.Erasure.Pending() {
		eraseAt = Timestamp(u.Erasure.At)
	}
	return struct {
		ID               ident.UserID     `json:"_id"`
		Rev              string           `json:"_rev"`
		Type             string           `json:"type"`
		Sub              string           `json:"sub"`
		Email            string           `json:"email,omitempty"`
		Name             string           `json:"name,omitempty"`
		PersonalTenantID ident.TenantID   `json:"personalTenantId"`
		TenantIDs        []ident.TenantID `json:"tenantIds"`
		Tenants          []membership     `json:"tenants"`
		ActiveTenantID   ident.TenantID   `json:"active_tenant_id"`
		Suspended        bool             `json:"suspended,omitempty"`
		EraseAt          string           `json:"eraseAt,omitempty"`
		commonFields
	}{
		u.ID, u.History.Head().String(), "user", u.ID.Sub(), u.Email.Address, u.Name,
		u.PersonalTenant, ids, tenants, u.ActiveTenant, u.Suspended(), eraseAt, u.commonFields(),
	}
}
