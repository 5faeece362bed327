package auth

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"couchgate/internal/ident"
)

const (
	maxSubjectBytes = 512
	// lastSecond is the end of the year 9999, beyond which a time cannot be written as JSON.
	lastSecond = 253402300799
)

// claims is a map, not a struct, because encoding/json would let a custom claim "SUB" fill a field for "sub".
type claims map[string]json.RawMessage

// has counts null as absent, which is how Clerk writes an unset claim.
func (c claims) has(name string) bool { return c[name] != nil && string(c[name]) != "null" }

// get reports whether the claim is present and of value's type.
func (c claims) get(name string, value any) bool {
	return c.has(name) && json.Unmarshal(c[name], value) == nil
}

// text is empty for anything but a string.
func (c claims) text(name string) string {
	var s string
	c.get(name, &s)
	return s
}

// list reads a string or an array of strings.
func (c claims) list(name string) []string {
	var list []string
	if c.get(name, &list) {
		return list
	}
	return []string{c.text(name)}
}

// flag also takes the string "true", as Cognito writes it.
func (c claims) flag(name string) bool { return string(c[name]) == "true" || c.text(name) == "true" }

// announcesEvent recognises a security event token (RFC 8417), such as a back-channel logout token,
// which need not say so in its header. Its claim "events" is an object whose keys are URIs.
func (c claims) announcesEvent() bool {
	var events map[string]json.RawMessage
	c.get("events", &events)
	for kind := range events {
		if strings.Contains(kind, ":") {
			return true
		}
	}
	return false
}

// isMachine recognises a token that an application got for itself. Auth0 marks its subject, Entra ID can say so in
// idtyp, and RFC 9068, Cognito and Okta make the application its own subject.
func (c claims) isMachine() bool {
	sub := c.text("sub")
	ownSubject := sub != "" && slices.ContainsFunc(partyClaims, func(name string) bool { return c.text(name) == sub })
	return ownSubject || strings.HasSuffix(sub, "@clients") || c.text("idtyp") == "app"
}

// userPool names the set of users in which the subject is unique, or is empty if the issuer has only one.
// The tenants of a Firebase project share its iss and aud, and each has its own uids, as has the project itself.
func (c claims) userPool() string {
	var firebase claims
	if !c.get("firebase", &firebase) {
		return ""
	}
	return "firebase/" + firebase.text("tenant")
}

func (c claims) time(name string) (time.Time, bool) {
	var seconds float64
	ok := c.get(name, &seconds)
	return time.UnixMilli(int64(min(max(seconds, 0), lastSecond) * 1000)).UTC(), ok
}

// lifetime returns exp, if the token is valid now.
func (c claims) lifetime(now time.Time, skew time.Duration) (time.Time, *refusal) {
	exp, ok := c.time("exp")
	if !ok {
		return exp, refuse(malformed, "the token needs an expiry (exp), as a number of seconds")
	}
	if !now.Before(exp.Add(skew)) {
		return exp, refuse(expired, "the token expired at %s", exp.Format(time.RFC3339))
	}
	nbf, ok := c.time("nbf")
	if !ok && c.has("nbf") {
		return exp, refuse(malformed, "the token's start (nbf) must be a number of seconds")
	}
	if now.Add(skew).Before(nbf) {
		return exp, refuse(notYetValid, "the token is not yet valid: it starts (nbf) at %s, and the server's clock says %s",
			nbf.Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return exp, nil
}

// identity reads what any token may say of its user. Only top-level claims count:
// nested ones, such as Supabase's user_metadata, can be the user's own work.
func (c claims) identity(idPrefix string) (*ident.Token, *refusal) {
	sub := c.text("sub")
	if sub == "" {
		return nil, refuse(badSubject, "the token needs a subject (sub), as a string; in Keycloak, give the client the scope \"basic\"")
	}
	err := CheckSubject(idPrefix + sub)
	if hadInvalidUnicode(c["sub"], sub) {
		err = errNotUTF8
	}
	if err != nil {
		return nil, refuse(badSubject, "the token's subject (sub) %v", err)
	}
	var tenant string
	// To ignore a claim of the wrong type would send a team's documents to the personal tenant.
	if c.has("active_tenant_id") && !c.get("active_tenant_id", &tenant) {
		return nil, refuse(malformed, "the token's active_tenant_id must be a string")
	}
	given, email := c.text("given_name"), c.text("email")
	name := cmp.Or(c.text("name"), strings.TrimSpace(given+" "+c.text("family_name")))
	token := &ident.Token{
		Sub:           idPrefix + sub,
		Name:          cmp.Or(name, c.text("preferred_username")),
		GivenName:     given,
		Email:         email,
		EmailVerified: email != "" && c.flag("email_verified"),
		ActiveTenant:  tenant,
	}
	token.NameIsUsername = token.Name != name
	if issued, ok := c.time("iat"); ok {
		token.IssuedAt = issued
	}
	return token, nil
}

var errNotUTF8 = errors.New("is not valid UTF-8")

// CheckSubject returns what keeps a text from being a subject, as the end of a sentence about it.
func CheckSubject(sub string) error {
	switch {
	case sub == "":
		return errors.New("is empty")
	case len(sub) > maxSubjectBytes:
		return fmt.Errorf("is longer than %d bytes", maxSubjectBytes)
	case !utf8.ValidString(sub):
		return errNotUTF8
	case strings.ContainsFunc(sub, unicode.IsControl):
		return errors.New("holds a control character")
	}
	return nil
}

// hadInvalidUnicode reports whether decoding a JSON string put U+FFFD in place of a bad
// byte or half a surrogate pair, which would make one user of several subjects.
func hadInvalidUnicode(raw json.RawMessage, decoded string) bool {
	found := strings.Count(decoded, "\uFFFD")
	if found == 0 {
		return false
	}
	if !utf8.Valid(raw) {
		return true
	}
	source := strings.ToLower(strings.ReplaceAll(string(raw), `\\`, "/"))
	return found > strings.Count(source, "\uFFFD")+strings.Count(source, `\ufffd`)
}
