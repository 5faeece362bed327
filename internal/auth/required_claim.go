package auth

import (
	"encoding/json"
	"slices"
	"strings"

	"couchgate/internal/config"
)

// require returns nil if the claims meet the requirement.
func (c claims) require(r config.RequiredClaim) *refusal {
	values := c.values(r.Name)
	switch {
	case r.Value == "" && !slices.ContainsFunc(values, func(value string) bool { return value != "" && value != "false" }):
		return refuse(missingClaim, "the token lacks the claim %q, or it is empty or false (--require-claim)", r.Name)
	case r.Value != "" && !slices.Contains(values, r.Value):
		return refuse(missingClaim, "the token's claim %q does not hold the value that this server requires (--require-claim)", r.Name)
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
