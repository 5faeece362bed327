package auth

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwt"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// IsOwn reports whether a token says that a couchgate signed it. It verifies nothing.
func IsOwn(token string) bool { return ident.IsOwnIssuer(claims(Peek(token)).text("iss")) }

func (o *ownIssuer) read(c claims) (*ident.Token, *refusal) {
	token, refused := c.identity("")
	if refused != nil {
		return nil, refused
	}
	c.get("epoch", &token.Epoch)
	var opened []ident.TenantID
	c.get("organizations", &opened)
	for _, tenant := range opened {
		token.Organizations = append(token.Organizations, ident.Organization{Tenant: tenant})
	}
	token.Dev, token.Session, token.Exchanged = o.dev, c.flag("session"), c.flag("exchanged")
	token.Admin = token.Dev && c.flag("admin")
	return token, nil
}

// Sign returns an own token, or a dev token if token.Dev is set. ExpiresAt is
// rounded down to a second. What Verify would not accept is a 400.
func (a *Authority) Sign(ctx context.Context, token ident.Token) (string, error) {
	issuer := a.own
	if token.Dev {
		issuer = a.dev
	}
	if issuer == nil || token.ExpiresAt.IsZero() {
		return "", errors.New("signing a token needs a key and an expiry")
	}
	if err := CheckSubject(token.Sub); err != nil {
		return "", apierr.BadRequest("sub %v", err)
	}
	// The keys are read past the cache. Otherwise a token of a key that has just been revoked could be exchanged for a good one.
	ring, err := issuer.keys(ctx, true)
	if err != nil {
		return "", err
	}
	if ring.stored.Revoked(token.KeyGeneration) {
		return "", refuseRevokedKey().public()
	}
	builder := jwt.NewBuilder().Issuer(issuer.name).Subject(token.Sub).
		IssuedAt(time.Now()).Expiration(token.ExpiresAt).Claim("epoch", token.Epoch)
	var opened []ident.TenantID
	for _, o := range token.Organizations {
		opened = append(opened, o.Tenant)
	}
	for name, value := range map[string]any{
		"active_tenant_id": token.ActiveTenant, "name": token.Name, "given_name": token.GivenName, "email": token.Email,
		"organizations": opened, "session": token.Session, "exchanged": token.Exchanged, "admin": token.Dev && token.Admin,
	} {
		if !reflect.ValueOf(value).IsZero() {
			builder.Claim(name, value)
		}
	}
	if token.Email != "" {
		builder.Claim("email_verified", token.EmailVerified)
	}
	unsigned, err := builder.Build()
	if err != nil {
		return "", fmt.Errorf("building a token: %w", err)
	}
	signed, err := jwt.Sign(unsigned, jwt.WithKey(jwa.ES256, ring.private))
	if err != nil {
		return "", fmt.Errorf("signing a token: %w", err)
	}
	if len(signed) > a.options.MaxTokenSize {
		return "", apierr.BadRequest("the token would be larger than the limit of %d bytes (--max-token-size)", a.options.MaxTokenSize)
	}
	return string(signed), nil
}
