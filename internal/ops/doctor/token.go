package doctor

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"couchgate/acl"
	"couchgate/bootstrap"
	"couchgate/internal/auth"
	"couchgate/internal/deployment"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

const (
	tokenArea = "token"
	fixStore  = "Put the store right, and run doctor again."
)

// remedies are keyed by the labels of auth.Options.Refused.
var remedies = map[string]string{
	"too_large":         "Have the provider put less into its tokens, or raise --max-token-size.",
	"issuer":            "If that issuer should be trusted, set --issuer to the token's iss. couchgate's own tokens work only on the store that signed them.",
	"dev_token":         "Use a token of your provider, or one from couchgate token.",
	"expired":           "Get a new token. If this one is new, check this machine's clock.",
	"not_yet_valid":     "Check the clocks of this machine and the provider, or raise --clock-skew.",
	"algorithm":         "Check how the provider signs, against --jwt-secret and --jwks-url.",
	"unknown_key":       "Get a new token: the key may have been withdrawn. Otherwise check --jwks-url.",
	"signature":         "Check that the token was copied whole, and that --jwt-secret, if set, is the provider's.",
	"audience":          "Have the app ask for a token for this audience, or add the token's to --audience.",
	"authorized_party":  "If that party is your app, add it to --authorized-party.",
	"type":              "Have the app send its access token or ID token.",
	"bound_to_key":      "Turn off DPoP or certificate binding for this app at the provider.",
	"required_claim":    "Use a signed-in user's token. If this is one, check --require-claim.",
	"subject":           "Use a signed-in user's token, and check what the provider puts into sub.",
	"organizations":     "Check --organizations against the token's claims. In an expression, test for an optional one with has(claims.NAME).",
	"pending_session":   "Have the user finish signing in.",
	"store_unavailable": fixStore,
	"keys_unavailable":  "Make the provider's keys reachable from here.",
}

// checkToken takes a token through the steps of a request, with the server's own code.
func (d *doctor) checkToken(ctx context.Context, raw string, found registryState) {
	if strings.HasPrefix(raw, registry.DeviceKeyPrefix) {
		d.checkDeviceKey(ctx, raw, found)
		return
	}
	d.showClaims(raw)
	if found.Registry == nil && !found.noneYet && auth.IsOwn(raw) {
		d.fail(tokenArea, fixStore, "cannot be judged: the key of couchgate's own tokens is in the store")
		return
	}
	var label string
	options := deployment.AuthOptions(d.settings)
	options.Refused = func(reason string) { label = reason }
	authority, err := newAuthority(options, found)
	if err != nil {
		d.fail(tokenArea, fixStore, "cannot be judged: %v", err)
		return
	}
	token, err := authority.Verify(ctx, "Bearer "+raw)
	if err == nil {
		d.showOrganizations(token)
	}
	switch {
	case err != nil:
		d.refused(cmp.Or(remedies[label], "Give the whole JWT that the app sends, and check what the provider puts into it."), err)
	case found.noneYet:
		d.acceptedAsNew(token, ident.UserIDOf(token.Sub))
	case found.Registry == nil:
		d.fail(tokenArea, fixStore, "is valid, but its user cannot be looked up")
	default:
		if err := d.checkUser(ctx, token, found); err != nil {
			d.fail(tokenArea, fixStore, "is valid, but its user cannot be looked up: %v", err)
		}
	}
}

func (d *doctor) checkDeviceKey(ctx context.Context, key string, found registryState) {
	if found.Registry == nil {
		d.fail(tokenArea, fixStore, "is a device key, and the store has no registry to look it up in")
		return
	}
	token, err := (&deployment.Backend{Registry: found.Registry}).VerifyDeviceKey(ctx, d.settings, key)
	if err != nil {
		d.refused("Check that the key was copied whole, or make a new one.", err)
	} else if err := d.checkUser(ctx, token, found); err != nil {
		d.fail(tokenArea, fixStore, "is valid, but its user cannot be looked up: %v", err)
	}
}

func (d *doctor) showClaims(raw string) {
	claims := auth.Peek(raw)
	var shown []string
	for _, name := range []string{"iss", "sub", "aud", "client_id", "azp", "active_tenant_id"} {
		if claims[name] != nil {
			shown = append(shown, fmt.Sprintf("%s=%.200s", name, claims[name]))
		}
	}
	if len(shown) > 0 {
		d.print("", tokenArea, "", "claims %s", []any{strings.Join(shown, " ")})
	}
}

func (d *doctor) showOrganizations(token *ident.Token) {
	for _, o := range token.Organizations {
		if o.Role == "" {
			d.ok(tokenArea, "names the organization %s", o.Tenant)
		} else {
			d.ok(tokenArea, "names the organization %s, as %s, with the groups %q", o.Tenant, o.Role, o.Groups)
		}
	}
	for _, issuer := range d.settings.Issuers {
		if issuer.Name == token.Issuer && issuer.Organizations != "" && len(token.Organizations) == 0 {
			d.warn(tokenArea, "Have the user choose one at the provider, and check --organizations.", "names no organization")
		}
	}
}

// newAuthority returns the token verifier. Without a registry it generates keys, as a first start would.
func newAuthority(options auth.Options, found registryState) (*auth.Authority, error) {
	if found.Registry != nil {
		return (&deployment.Backend{Registry: found.Registry}).Authority(options)
	}
	key, err := auth.NewKey()
	if err != nil {
		return nil, err
	}
	options.Key, options.DevKey = key, key
	return auth.New(options)
}

func (d *doctor) refused(next string, err error) {
	d.fail(tokenArea, next, "would be refused with %d: %v", apierr.From(err).Status, err)
}

func (d *doctor) acceptedAsNew(token *ident.Token, id ident.UserID) {
	policy := d.settings.SignUpPolicy()
	who := acl.Newcomer{Administrator: acl.IsAdministrator(d.settings.AdminSubs, token, nil, ident.UserIDOf(token.Sub))}
	if token.EmailVerified {
		who.VerifiedEmail = registry.NormalEmail(token.Email)
	}
	refusal := acl.OnSignUp(policy, who)
	who.Provisioned = token.EmailVerified
	switch {
	case refusal == nil:
		d.ok(tokenArea, "would be accepted, as the first sign-in of %s", id)
	case acl.OnSignUp(policy, who) == nil:
		d.warn(tokenArea, "Make a user with the token's address in the back office, if there is none.",
			"is valid, but unless the back office has made its user it would be refused with 403: %v", refusal)
	default:
		d.refused("Check --sign-up and --sign-up-domain.", refusal)
	}
}

// checkUser returns an error only when the registry cannot be read.
func (d *doctor) checkUser(ctx context.Context, token *ident.Token, found registryState) error {
	user, id, err := found.UserOfToken(ctx, token)
	if apierr.HasStatus(err, http.StatusUnauthorized) {
		d.refused("The token is older than its user's erasure. Get a new one.", err)
		return nil
	} else if err != nil {
		return err
	}
	if user == nil {
		d.acceptedAsNew(token, id)
		return nil
	}
	if err := cmp.Or(bootstrap.Admit(token, user), acl.WhileErasing(&ident.Caller{EraseAt: user.Erasure.At}, "", "")); err != nil {
		d.refused(remedyFor(token, user), err)
		return nil
	}
	d.ok(tokenArea, "would be accepted, as %s", user.ID)
	return d.checkTenant(ctx, &ident.Caller{User: user.ID, PersonalTenant: user.PersonalTenant, Token: token}, user.ActiveTenant, found)
}

// remedyFor says what to do when a token is valid but its stored user is refused.
func remedyFor(token *ident.Token, user *registry.User) string {
	switch {
	case user.Purged:
		return fmt.Sprintf("%s has been erased, and that id is never used again. The person needs a new account at the provider.", user.ID)
	case user.Suspended() && !user.Deleted():
		return fmt.Sprintf("An administrator can resume %s, in the console or with POST /__users/{id}/resume.", user.ID)
	case user.Erasure.Pending() && !user.Deleted():
		return "The user can sign in again and call POST /__users/me/keep."
	case user.Deleted():
		return fmt.Sprintf("An administrator can restore %s, in the console or with POST /__users/{id}/restore.", user.ID)
	case token.Own():
		return "Sign in again."
	case user.SignIn.Issuer == token.Issuer:
		return fmt.Sprintf("%s signed in from %q. Give this person another uid in their own Firebase tenant.", user.ID, user.SignIn.UserPool)
	case user.SignIn.Issuer != "":
		return fmt.Sprintf("%s belongs to the issuer named %q. If this is the same provider, give it that name; if not, give it an id-prefix.", user.ID, user.SignIn.Issuer)
	}
	return fmt.Sprintf("%s was made through the back-office API. Give this issuer an id-prefix, so that a verified email links them.", user.ID)
}

// checkTenant follows a request to /{db}. A refusal there is a warning, since /t/{tenant}/{db} does not depend on the claim.
func (d *doctor) checkTenant(ctx context.Context, caller *ident.Caller, stored ident.TenantID, found registryState) error {
	const next = "Get a token with a current active_tenant_id, or use /t/{tenant}/{db}."
	claim := caller.Token.ActiveTenant
	tenant, err := found.ResolveTenant(ctx, cmp.Or(claim, string(stored)))
	if err != nil {
		return err
	}
	role, refusal := found.RoleOf(ctx, caller, tenant)
	if refusal == nil {
		refusal = acl.CheckDatabaseAccess(role)
	} else if !apierr.HasStatus(refusal, http.StatusForbidden) {
		return refusal
	}
	if claim == "" {
		if role == "" && caller.Token.Opens(tenant) {
			stored = caller.PersonalTenant // The user's next request would store this.
		}
		role = ident.Owner
		tenant, refusal = acl.TenantWithoutClaim(caller.PersonalTenant, stored)
	}
	if refusal != nil {
		d.warn(tokenArea, next, "on /{db} it would get %d: %v", apierr.From(refusal).Status, refusal)
	} else {
		d.ok(tokenArea, "on /{db} it reaches %s, as %s", tenant, role)
	}
	return nil
}
