package config

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/internal/ident"
)

const secret = "a secret of more than thirty-two bytes"

func TestIssuersThatCannotBeTrustedTogetherAreNamed(t *testing.T) {
	first := Issuer{Name: "a", URL: "https://a.test", IDPrefix: "a:"}
	for want, second := range map[string]Issuer{
		"its name must":       {Name: "b c", URL: "https://b.test"},
		"two issuers":         {Name: "a", URL: "https://b.test"},
		"needs a URL":         {Name: "b", URL: "/"},
		"same URL":            {Name: "b", URL: "https://a.test/"},
		"must start with":     {Name: "b", URL: "b.test"},
		"hold no password":    {Name: "b", URL: "https://b.test", JWKSURL: "https://u:p@b.test"},
		"leave out":           {Name: "b", URL: "https://b.test" + DiscoveryPath},
		"reserved":            {Name: "b", URL: ident.DevIssuerPrefix + "one", Secret: secret},
		"PEM":                 {Name: "b", URL: "b", Secret: "-----BEGIN PUBLIC KEY-----"},
		"party is empty":      {Name: "b", URL: "https://b.test", Audiences: []string{""}},
		"ending in one of":    {Name: "b", URL: "https://b.test", IDPrefix: "b2"},
		`prefix "a:" overlap`: {Name: "b", URL: "https://b.test", IDPrefix: "a:"},
	} {
		assert.ErrorContains(t, CheckIssuers([]Issuer{first, second}), want)
	}
	a, b := Issuer{Name: "a", URL: "https://a.test"}, Issuer{Name: "b", URL: "https://b.test"}
	assert.ErrorContains(t, CheckIssuers([]Issuer{a, b}), `issuer "b": it needs an id prefix`)
	a.IDPrefix, b.IDPrefix = "x-y-", "x-"
	assert.ErrorContains(t, CheckIssuers([]Issuer{a, b}), "overlaps")
	assert.ErrorContains(t, CheckIssuers([]Issuer{b, a}), "overlaps")
}

func TestWarnings(t *testing.T) {
	assert.Len(t, Issuer{URL: "http://id.test"}.Warnings(), 1)
	assert.Len(t, Issuer{URL: "https://id.test", JWKSURL: "http://id.test/keys", Secret: "short"}.Warnings(), 2)
	for _, safe := range []Issuer{{URL: "https://id.test"}, {URL: "http://[::1]:80"}, {URL: "http://id.test", Secret: secret}} {
		assert.Empty(t, safe.Warnings())
	}
}
