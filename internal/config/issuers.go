package config

import (
	"fmt"
	"maps"
	"slices"

	"go.yaml.in/yaml/v3"

	"couchgate/internal/config/yamlfile"
)

// gatherIssuers lists the provider of --issuer and those of the file. It checks
// after each one, so that an error can say where that one was given.
func (c *Serve) gatherIssuers(from *sources) error {
	for _, text := range trimmedUnique(c.RequiredClaims) {
		if _, err := ParseRequiredClaim(text); err != nil {
			return from.bad("require-claim", "%v", err)
		}
	}
	if c.IssuerURL != "" {
		c.Issuers = append(c.Issuers, Issuer{
			Name: c.IssuerName, URL: c.IssuerURL, JWKSURL: c.JWKSURL, Secret: c.JWTSecret,
			Organizations: c.Organizations, WebhookSecret: c.ProviderWebhookSecret,
			Audiences: trimmedUnique(c.Audiences), AuthorizedParties: trimmedUnique(c.AuthorizedParties), RequiredClaims: trimmedUnique(c.RequiredClaims),
		})
		if err := CheckIssuers(c.Issuers); err != nil {
			return from.bad("issuer", "%v", err)
		}
	}
	for _, flag := range []string{"jwks-url", "jwt-secret", "audience", "authorized-party", "require-claim", "issuer-name", "organizations", "provider-webhook-secret"} {
		if c.IssuerURL == "" && from.origins[flag].rank != byDefault {
			return from.bad(flag, "this refines --issuer, which is not set; set that to the iss claim of the tokens")
		}
	}

	list := from.file.entries["issuers"]
	if yamlfile.IsNull(list.Value) {
		return nil
	}
	if list.Value.Kind != yaml.SequenceNode {
		return fmt.Errorf(`%s: expected a list, with "- name: …" beginning each issuer`, from.file.Label(list))
	}
	for _, node := range list.Value.Content {
		issuer, err := from.file.issuer(yamlfile.Target(node))
		if err != nil {
			return err
		}
		c.Issuers = append(c.Issuers, issuer)
		if err := CheckIssuers(c.Issuers); err != nil {
			return fmt.Errorf("%s, line %d: %w", from.file.Path, node.Line, err)
		}
	}
	return nil
}

func (f *file) issuer(node *yaml.Node) (issuer Issuer, err error) {
	singles := map[string]*string{
		"name": &issuer.Name, "url": &issuer.URL, "jwks-url": &issuer.JWKSURL,
		"jwt-secret": &issuer.Secret, "id-prefix": &issuer.IDPrefix,
		"organizations": &issuer.Organizations, "provider-webhook-secret": &issuer.WebhookSecret,
	}
	lists := map[string]*[]string{
		"audience": &issuer.Audiences, "authorized-party": &issuer.AuthorizedParties, "require-claim": &issuer.RequiredClaims,
	}
	keys := slices.Concat(slices.Sorted(maps.Keys(singles)), slices.Sorted(maps.Keys(lists)))
	entries, err := f.Mapping(node, keys)
	if err != nil {
		return issuer, err
	}
	for _, key := range keys {
		list, isList := lists[key]
		text, err := entries[key].Text(isList, false)
		switch {
		case err != nil:
			return issuer, fmt.Errorf("%s: %w", f.Label(entries[key]), err)
		case isList:
			*list = splitList(text, ',')
		default:
			*singles[key] = text
		}
	}
	return issuer, nil
}
