package auth

import (
	"context"
	"slices"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwa"

	"couchgate/internal/auth/organizations"
	"couchgate/internal/config"
	"couchgate/internal/ident"
)

// provider applies one issuer's rules to its tokens.
type provider struct {
	config.Issuer
	secret *key    // Nil without a secret.
	keys   *keySet // Nil with only a secret.
	// reserved holds the other issuers' id prefixes, if this one has none.
	reserved []string
	required []config.RequiredClaim
	// readOrganizations is nil if the issuer has none.
	readOrganizations organizations.Reader
	normalGroups      func([]string) ([]string, error)
}

func newProvider(issuer config.Issuer, options Options) *provider {
	p := &provider{Issuer: issuer}
	if issuer.Secret != "" {
		p.secret = &key{algorithms: []jwa.SignatureAlgorithm{jwa.HS256}, material: []byte(issuer.Secret)}
	}
	if issuer.UsesKeySet() {
		p.keys = newKeySet(newFetcher(issuer, options.transport), options.Logger.With("issuer", issuer.Name))
	}
	for _, text := range issuer.RequiredClaims {
		required, _ := config.ParseRequiredClaim(text) // CheckIssuers has passed it.
		p.required = append(p.required, required)
	}
	if issuer.Organizations != "" {
		p.readOrganizations, _ = organizations.NewReader(issuer.Organizations) // CheckOrganizations has passed it.
		p.normalGroups = options.NormalGroups
	}
	for _, other := range options.Issuers {
		if issuer.IDPrefix == "" && other.IDPrefix != "" {
			p.reserved = append(p.reserved, other.IDPrefix)
		}
	}
	return p
}

func (p *provider) signedBy(ctx context.Context, jwt *unverified) (*key, *refusal) {
	switch {
	case jwt.algorithm == jwa.HS256 && p.secret == nil:
		return nil, refuse(wrongAlgorithm, "the token's signature algorithm is HS256, which needs the issuer's secret (--jwt-secret)")
	case jwt.algorithm == jwa.HS256:
		return p.secret, p.secret.verify(jwt)
	case p.keys == nil:
		return nil, refuse(wrongAlgorithm, "the token's signature algorithm is %s, but its issuer has only a secret for HS256 (add --jwks-url)", jwt.algorithm)
	}
	return p.keys.signedBy(ctx, jwt)
}

func (p *provider) read(c claims) (*ident.Token, *refusal) {
	switch party := p.partyClaim(c); {
	case c.announcesEvent():
		return nil, refuse(wrongType, "the token announces an event (events), such as a logout, and does not sign anyone in")
	case c.has("cnf"):
		return nil, refuse(boundToKey, "the token is bound to a key (cnf), as with DPoP or mutual TLS, and this server checks no proof of one; ask the provider for a bearer token")
	case c.has("aud") && p.RefusesEveryAudience():
		return nil, refuse(wrongAudience, "the token names an audience (aud), and this server has been given none: set --audience to your app's, or to '*' to allow any")
	case !p.acceptsAudience(c):
		return nil, refuse(wrongAudience, "the token's audience (aud) is not one that this server accepts (--audience)")
	case party != "" && !p.acceptsParty(c.list(party)):
		return nil, refuse(wrongParty, "the token's authorized party (%s) is not one that this server accepts (--authorized-party)", party)
	case c.text("sts") == "pending":
		return nil, refuse(pendingSession, "the token's session is pending (sts): the user has not finished signing in")
	}
	for _, required := range p.required {
		if refused := c.require(required); refused != nil {
			return nil, refused
		}
	}
	if c.isMachine() {
		return nil, refuse(badSubject, "the token's subject (sub) is a machine, not a user; give a back end an API key")
	}
	token, refused := c.identity(p.IDPrefix)
	if refused != nil {
		return nil, refused
	}
	if p.isReserved(token.Sub) {
		return nil, refuse(badSubject, "the token's subject (sub) starts with the id prefix of another issuer")
	}
	token.Issuer, token.ProviderSub, token.UserPool = p.Name, token.Sub[len(p.IDPrefix):], c.userPool()
	var err error
	if token.Organizations, err = p.organizationsIn(c); err != nil {
		return nil, refuse(badOrganizations, "the token's organizations cannot be read (--organizations): %.300v", err)
	}
	return token, nil
}

func (p *provider) isReserved(id string) bool {
	return slices.ContainsFunc(p.reserved, func(prefix string) bool { return strings.HasPrefix(id, prefix) })
}

func (p *provider) acceptsAudience(c claims) bool {
	claim := "aud"
	if !c.has(claim) {
		claim = "client_id" // Cognito's access tokens.
	}
	expected := p.ExpectedAudiences()
	return len(expected) == 0 || slices.ContainsFunc(c.list(claim), func(aud string) bool { return slices.Contains(expected, aud) })
}

// partyClaims name the app that a token was issued to: in OpenID Connect, in RFC 9068, at Okta, and in Entra ID's version 1.
var partyClaims = []string{"azp", "client_id", "cid", "appid"}

// partyClaim returns the claim that names the token's app, or "" if none does, as in a Clerk session token from a native app.
func (p *provider) partyClaim(c claims) string {
	if i := slices.IndexFunc(partyClaims, c.has); i >= 0 {
		return partyClaims[i]
	}
	// An ID token names its app in aud alone. If audiences are configured, that claim has been checked against them.
	if c.has("aud") && len(p.ExpectedAudiences()) == 0 {
		return "aud"
	}
	return ""
}

func (p *provider) acceptsParty(named []string) bool {
	return len(p.AuthorizedParties) == 0 || slices.ContainsFunc(p.AuthorizedParties, func(party string) bool {
		return slices.ContainsFunc(named, func(name string) bool { return trimSlash(name) == trimSlash(party) })
	})
}

func trimSlash(s string) string { return strings.TrimSuffix(s, "/") }
