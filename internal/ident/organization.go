package ident

import (
	"slices"
	"strings"
)

// OrganizationPrefix begins the id of each tenant that stands for an identity provider's organisation.
const OrganizationPrefix = TenantPrefix + "org:"

// IsOrganization reports whether the tenant is a provider's organisation. A subject may begin with "org:" too,
// so an id that ends as a personal tenant's does is none.
func (id TenantID) IsOrganization() bool {
	return strings.HasPrefix(string(id), OrganizationPrefix) && !strings.HasSuffix(string(id), "_personal")
}

// Organization is what a token says of its user in one organisation. Only a provider's token has more than Tenant.
type Organization struct {
	Tenant TenantID
	Name   string   `json:",omitempty"`
	Role   Role     `json:",omitempty"`
	Groups []string `json:",omitempty"`
	// IssuedAt is the token's iat, in Unix milliseconds.
	IssuedAt int64 `json:",omitempty"`
}

// Opens is false for an organisation that the token does not name. For any other tenant, membership alone decides.
func (t *Token) Opens(tenant TenantID) bool {
	return !tenant.IsOrganization() || slices.ContainsFunc(t.Organizations, func(o Organization) bool { return o.Tenant == tenant })
}
