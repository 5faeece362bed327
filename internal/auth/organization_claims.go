package auth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"couchgate/internal/auth/organizations"
	"couchgate/internal/config"
	"couchgate/internal/ident"
)

// maxOrganizations bounds the tenants that one request can make, and must look up.
const maxOrganizations = 100

// CheckOrganizations returns the first mistake in how the issuers' organisations are to be read.
func CheckOrganizations(issuers []config.Issuer) error {
	for _, issuer := range issuers {
		if issuer.Organizations == "" {
			continue
		}
		if _, err := organizations.NewReader(issuer.Organizations); err != nil {
			return fmt.Errorf("--organizations of issuer %q: %w", issuer.Name, err)
		}
	}
	return nil
}

// OrganizationTenant returns the tenant for an organisation's id at one of the trusted issuers.
func (a *Authority) OrganizationTenant(issuer config.Issuer, id string) (ident.TenantID, error) {
	return a.providers[trimSlash(issuer.URL)].organizationTenant(id)
}

func (p *provider) organizationTenant(id string) (ident.TenantID, error) {
	tenant := ident.TenantID(ident.OrganizationPrefix + p.IDPrefix + id)
	switch err := CheckSubject(id); {
	case err != nil:
		return "", fmt.Errorf("an organization's id %w", err)
	case strings.ContainsRune(id, '\uFFFD'): // Decoding makes this of any bad byte, so it could stand for several ids.
		return "", fmt.Errorf("an organization's id %w", errNotUTF8)
	case p.isReserved(id):
		return "", errors.New("an organization's id starts with the id prefix of another issuer")
	case !tenant.IsOrganization():
		return "", errors.New("an organization's id must not end in _personal")
	}
	return tenant, nil
}

// organizationsIn returns the organisations that a provider's token names.
func (p *provider) organizationsIn(c claims) (named []ident.Organization, err error) {
	if p.readOrganizations == nil {
		return nil, nil
	}
	values := make(map[string]any, len(c))
	for name := range c {
		var value any
		if c.get(name, &value) {
			values[name] = value
		}
	}
	entries, err := p.readOrganizations(values)
	issuedAt, dated := c.time("iat")
	switch {
	case err != nil:
		return nil, err
	case len(entries) > maxOrganizations:
		return nil, fmt.Errorf("a token may name at most %d", maxOrganizations)
	case len(entries) > 0 && !dated:
		return nil, errors.New("the token needs the time when it was issued (iat)")
	}
	for _, entry := range entries {
		o := ident.Organization{Name: entry.Name, Role: cmp.Or(entry.Role, ident.Member), IssuedAt: issuedAt.UnixMilli()}
		if o.Tenant, err = p.organizationTenant(entry.ID); err != nil {
			return nil, err
		}
		if o.Groups, err = p.normalGroups(entry.Groups); err != nil {
			return nil, err
		}
		switch {
		case o.Role.Rank() == 0:
			return nil, errors.New("a role is not admin, member or viewer")
		case slices.ContainsFunc(named, func(other ident.Organization) bool { return other.Tenant == o.Tenant }):
			return nil, errors.New("one is named twice")
		case o.Role == ident.Owner:
			o.Role = ident.Admin
		}
		named = append(named, o)
	}
	return named, nil
}
