package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"couchgate/internal/ident"
)

// minSecretBytes is the size of SHA-256, which RFC 7518 asks of an HS256 key.
const minSecretBytes = 32

// DiscoveryPath follows an issuer's URL in OIDC discovery.
const DiscoveryPath = "/.well-known/openid-configuration"

// minWebhookSecretBytes is less than any provider's, and keeps out a secret that was cut short.
const minWebhookSecretBytes = 16

// AnyAudience, among an issuer's audiences, allows every one.
const AnyAudience = "*"

var (
	issuerNamePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
	// Without the closing separator, a prefix like "a" would shut out many subjects of the issuer that has none.
	idPrefixPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,30}[:|._-]$`)
)

// Issuer is an identity provider to trust.
type Issuer struct {
	// Name is recorded with each of its users, so that URL can change.
	Name string
	// URL is the tokens' iss, give or take a trailing slash.
	URL string
	// JWKSURL replaces discovery.
	JWKSURL string
	// Secret verifies HS256. With it, public keys are used only if JWKSURL is set too.
	Secret string
	// Audiences must include one of the token's, or AnyAudience. With none, and no AuthorizedParties, a token may name no audience.
	Audiences []string
	// AuthorizedParties, if any, must include the app that the token was issued to, if it names one.
	AuthorizedParties []string
	// RequiredClaims holds NAME or NAME=VALUE. A token must meet each.
	RequiredClaims []string
	// IDPrefix goes before each subject. At most one issuer has none.
	IDPrefix string
	// Organizations says how its tokens name organisations: a preset, a CEL expression, or empty for not at all.
	Organizations string
	// WebhookSecret verifies its webhooks.
	WebhookSecret string
}

// CheckIssuers returns the first reason why these issuers cannot be trusted together.
func CheckIssuers(issuers []Issuer) error {
	for n, issuer := range issuers {
		err := issuer.check()
		for _, earlier := range issuers[:n] {
			if err == nil {
				err = issuer.checkAgainst(earlier)
			}
		}
		if err != nil {
			return fmt.Errorf("issuer %q: %w", issuer.Name, err)
		}
	}
	return nil
}

func (i Issuer) check() error {
	switch {
	case !issuerNamePattern.MatchString(i.Name):
		return errors.New("its name must be 1 to 64 letters, digits and . _ -, starting with a letter or digit")
	case i.TrimmedURL() == "":
		return errors.New("it needs a URL: the iss of its tokens")
	case ident.IsOwnIssuer(i.URL):
		return errors.New("its URL is reserved for couchgate's own tokens")
	case strings.HasSuffix(i.TrimmedURL(), DiscoveryPath):
		return fmt.Errorf("its URL must be the iss of its tokens: leave out %s", DiscoveryPath)
	case i.Secret == "" && i.JWKSURL == "" && !IsKeyURL(i.URL):
		return errors.New("its URL must start with https:// or http:// and hold no password, unless a JWKS URL or a secret is given")
	case i.JWKSURL != "" && !IsKeyURL(i.JWKSURL):
		return errors.New("its JWKS URL must start with https:// or http:// and hold no password")
	case strings.Contains(i.Secret, "-----BEGIN"):
		return errors.New("its secret is a PEM key, with which anyone who knows that key could sign; give a JWKS URL instead")
	case slices.Contains(i.Audiences, ""), slices.Contains(i.AuthorizedParties, ""):
		return errors.New("an audience or authorized party is empty")
	case i.IDPrefix != "" && !idPrefixPattern.MatchString(i.IDPrefix):
		return fmt.Errorf(`its id prefix %q must be 2 to 32 letters, digits and . _ -, ending in one of : | . _ - (such as "corp:")`, i.IDPrefix)
	case i.WebhookSecret != "" && len(i.WebhookSecret) < minWebhookSecretBytes:
		return errors.New("its provider-webhook-secret is too short: copy it whole from the provider")
	}
	for _, text := range i.RequiredClaims {
		if _, err := ParseRequiredClaim(text); err != nil {
			return err
		}
	}
	return nil
}

func (i Issuer) checkAgainst(other Issuer) error {
	switch {
	case i.Name == other.Name:
		return errors.New("two issuers have this name")
	case i.TrimmedURL() == other.TrimmedURL():
		return fmt.Errorf("it has the same URL as issuer %q", other.Name)
	case i.IDPrefix == "" && other.IDPrefix == "":
		return fmt.Errorf("it needs an id prefix (such as %q) to keep its users apart from those of issuer %q", i.Name+":", other.Name)
	case i.IDPrefix == "" || other.IDPrefix == "":
		return nil
	case strings.HasPrefix(i.IDPrefix, other.IDPrefix), strings.HasPrefix(other.IDPrefix, i.IDPrefix):
		return fmt.Errorf("its id prefix %q overlaps %q of issuer %q", i.IDPrefix, other.IDPrefix, other.Name)
	}
	return nil
}

// Warning is something that works but is unsafe.
type Warning struct{ Risk, Remedy string }

// Warnings lists what is unsafe about the issuer's settings.
func (i Issuer) Warnings() []Warning {
	var warnings []Warning
	if i.Secret != "" && len(i.Secret) < minSecretBytes {
		warnings = append(warnings, Warning{
			"the secret is so short that it may be guessed from one token",
			fmt.Sprintf("Use a secret of %d random bytes or more.", minSecretBytes),
		})
	}
	if i.UsesKeySet() && isExposed(cmp.Or(i.JWKSURL, i.URL)) {
		warnings = append(warnings, Warning{
			"keys are fetched over plain HTTP, where whoever is on the path can replace them",
			"Use https, unless that network is yours alone.",
		})
	}
	return warnings
}

// ExpectedAudiences lists the audiences of which a token must name one, or none if it need not. A Firebase issuer
// always has one, by default its project: all projects share their keys, and Google requires the check.
func (i Issuer) ExpectedAudiences() []string {
	if len(i.Audiences) > 0 && !slices.Contains(i.Audiences, AnyAudience) {
		return i.Audiences
	}
	if project, ok := strings.CutPrefix(i.TrimmedURL(), "https://securetoken.google.com/"); ok {
		return []string{project}
	}
	return nil
}

// RefusesEveryAudience reports whether no setting says which app is ours. A token that names an audience is then
// refused, as RFC 7519 asks: it may have been made for any other app of the provider.
func (i Issuer) RefusesEveryAudience() bool {
	return len(i.Audiences)+len(i.ExpectedAudiences())+len(i.AuthorizedParties) == 0
}

// UsesKeySet reports whether public keys verify its tokens.
func (i Issuer) UsesKeySet() bool { return i.Secret == "" || i.JWKSURL != "" }

// TrimmedURL is URL without a trailing slash.
func (i Issuer) TrimmedURL() string { return strings.TrimSuffix(i.URL, "/") }

// IsKeyURL reports whether keys may be fetched from a URL.
func IsKeyURL(s string) bool {
	u, err := url.Parse(s)
	return err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.Host != "" && u.User == nil
}

// isExposed reports whether a URL is plain HTTP to another machine.
func isExposed(s string) bool {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" || u.Hostname() == "localhost" {
		return false
	}
	address, err := netip.ParseAddr(u.Hostname())
	return err != nil || !address.IsLoopback()
}

// RequiredClaim is one value of --require-claim: NAME, or NAME=VALUE.
type RequiredClaim struct{ Name, Value string }

// ParseRequiredClaim reads one of [Issuer.RequiredClaims].
func ParseRequiredClaim(text string) (RequiredClaim, error) {
	name, value, hasValue := strings.Cut(text, "=")
	required := RequiredClaim{strings.TrimSpace(name), strings.TrimSpace(value)}
	if required.Name == "" || strings.HasSuffix(required.Name, "!") || hasValue && required.Value == "" {
		return required, fmt.Errorf("the required claim %q is neither NAME nor NAME=VALUE", text)
	}
	return required, nil
}
