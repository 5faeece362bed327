package auth

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// requiredClaim is one value of --require-claim: NAME, or NAME=VALUE.
type requiredClaim struct{ name, value string }

func parseRequiredClaim(text string) (requiredClaim, error) {
	name, value, hasValue := strings.Cut(text, "=")
	required := requiredClaim{strings.TrimSpace(name), strings.TrimSpace(value)}
	if required.name == "" || strings.HasSuffix(required.name, "!") || hasValue && required.value == "" {
		return required, fmt.Errorf("the required claim %q is neither NAME nor NAME=VALUE", text)
	}
	return required, nil
}

// CheckRequiredClaim returns why a text is not a value for [Issuer.RequiredClaims], or nil.
func CheckRequiredClaim(text string) error {
	_, err := parseRequiredClaim(text)
	return err
}

// check returns nil if the claims meet the requirement.
func (r requiredClaim) check(c claims) *refusal {
	values := c.values(r.name)
	switch {
	case r.value == "" && !slices.ContainsFunc(values, func(value string) bool { return value != "" && value != "false" }):
		return refuse(missingClaim, "the token lacks the claim %q, or it is empty or false (--require-claim)", r.name)
	case r.value != "" && !slices.Contains(values, r.value):
		return refuse(missingClaim, "the token's claim %q does not hold the value that this server requires (--require-claim)", r.name)
	}
	return nil
}

// values returns what a claim holds, as text: the items of an array, the words of
// an OAuth scope, or else its one value. Anything but a string is given as its JSON.
func (c claims) values(name string) (values []string) {
	c, name = c.descend(name)
	var items []json.RawMessage
	if !c.get(name, &items) && c.has(name) {
		items = append(items[:0], c[name])
	}
	for _, item := range items {
		var text string
		if json.Unmarshal(item, &text) != nil {
			text = string(item)
		}
		if name == "scope" || name == "scp" {
			values = append(values, strings.Fields(text)...)
		} else {
			values = append(values, text)
		}
	}
	return values
}

// descend follows the dots of a name such as firebase.tenant, and returns the object that holds its last part.
// A name may have dots of its own, as a URL has, so at each level the longest one that is present wins.
func (c claims) descend(name string) (claims, string) {
	if c.has(name) {
		return c, name
	}
	for dot := strings.LastIndex(name, "."); dot > 0; dot = strings.LastIndex(name[:dot], ".") {
		var inner claims
		if c.get(name[:dot], &inner) {
			return inner.descend(name[dot+1:])
		}
	}
	return c, name
}
