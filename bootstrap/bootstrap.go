// Package bootstrap turns a verified token into a caller. At a first sign-in it
// makes the user, their personal tenant and the link between them.
package bootstrap

import (
	"context"
	"errors"
	"time"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/registry"
)

const maxWaitingNewcomerRequests = 100

// Options configures a Service.
type Options struct {
	Registry *registry.Registry
	// AdminSubs names the users who are administrators whatever their roles.
	AdminSubs []string
	// SignUp says who may become a user.
	SignUp acl.SignUpPolicy
	// DeviceKeyLife is how long device keys outlast their user's last provider's token. 0 is for ever.
	DeviceKeyLife time.Duration
}

// Service signs users in.
type Service struct {
	Options
	// newcomers lets each one whom the policy may refuse read the store with one request at a time.
	newcomers *limit.KeyedSemaphore[ident.UserID]
}

// New returns a Service.
func New(options Options) *Service {
	return &Service{options, limit.NewKeyedSemaphore[ident.UserID](1, maxWaitingNewcomerRequests)}
}

// SignIn returns the caller for a token, and whether this call completed their
// bootstrap. application names the app that the request came through. For a known user it reads only the cache.
func (s *Service) SignIn(ctx context.Context, token *ident.Token, application func() string) (caller *ident.Caller, bootstrapped bool, err error) {
	user, err := s.userFor(ctx, token)
	if err != nil {
		return nil, false, err
	}
	caller = &ident.Caller{User: user.ID, PersonalTenant: user.PersonalTenant, Token: token, EraseAt: user.Erasure.At}
	caller.Roles, caller.Admin = acl.ServerRights(s.AdminSubs, token, user.Roles, user.ID, user.SignIn.Alias)
	// The tenant is the last step, so whoever finds it missing finishes the work.
	tenant, err := s.Registry.Tenant(ctx, user.PersonalTenant)
	if err == nil && tenant == nil {
		name := workspaceName(token, user)
		bootstrapped, err = s.Registry.CreatePersonalTenant(ident.WithCaller(ctx, caller), user, name, application())
	}
	if err == nil {
		err = s.followOrganizations(ctx, caller, application)
	}
	return caller, bootstrapped, err
}

func (s *Service) userFor(ctx context.Context, token *ident.Token) (*registry.User, error) {
	user, _, err := s.Registry.UserOfToken(ctx, token)
	if err == nil && user == nil {
		user, err = s.signUp(ctx, token, "")
	}
	if err != nil {
		return nil, err
	}
	if Admit(token, user) == nil && !user.Erasure.Pending() && !tokenUpdatesUser(token, user) && !user.RenewsDeviceKeys(token, s.DeviceKeyLife) {
		return user, nil
	}
	// A refusal ends a PouchDB sync for good, so it is confirmed here: an update reads the store, not the cache.
	updated, err := s.update(ctx, token, user.ID, false)
	if errors.Is(err, registry.ErrEmailTaken) {
		return s.update(ctx, token, user.ID, true)
	}
	return updated, err
}

func (s *Service) update(ctx context.Context, token *ident.Token, id ident.UserID, addressTaken bool) (*registry.User, error) {
	user, _, err := s.Registry.UpdateUser(ctx, id, func(u *registry.User) error {
		if err := Admit(token, u); err != nil {
			return err
		}
		followProvider(token, u, addressTaken)
		updateFromToken(token, u)
		if u.RenewsDeviceKeys(token, s.DeviceKeyLife) {
			u.ProviderSeenAt = time.Now().UTC()
		}
		return nil
	})
	return user, err
}

// Admit returns why a token may not sign in as the user that it maps to, or nil.
func Admit(token *ident.Token, user *registry.User) error {
	if user == nil {
		return registry.ErrNoUser
	}
	return acl.OnSignIn(token, user.Account(token))
}

// tokenUpdatesUser reports whether updateFromToken or followProvider would change the user.
func tokenUpdatesUser(token *ident.Token, user *registry.User) bool {
	return setsIssuer(token, user) || setsUserPool(token, user) || confirmsEmail(token, user) || takesName(token, user) || takesEmail(token, user)
}

// updateFromToken records what a later token adds to a user who was imported, made by hand, or has since verified their email.
func updateFromToken(token *ident.Token, user *registry.User) {
	if setsIssuer(token, user) {
		user.SignIn.Issuer, user.SignIn.ProviderSub = token.Issuer, token.ProviderSub
	}
	if setsUserPool(token, user) {
		user.SignIn.UserPool = token.UserPool
	}
	if confirmsEmail(token, user) {
		user.Email.Verified, user.Email.Trusted = true, true
		user.FromProvider.Email = registry.NormalEmail(token.Email)
	}
}

func setsIssuer(token *ident.Token, user *registry.User) bool {
	return !token.Own() && user.SignIn.Issuer == ""
}

func setsUserPool(token *ident.Token, user *registry.User) bool {
	return token.UserPool != "" && user.SignIn.UserPool == ""
}

func confirmsEmail(token *ident.Token, user *registry.User) bool {
	return token.EmailVerified && !user.Email.Trusted && user.Email.Is(token.Email)
}
