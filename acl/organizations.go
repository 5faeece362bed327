package acl

import (
	"net/http"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

var errProviderDecides = apierr.Forbidden("this tenant is an organization: its identity provider decides who belongs, and in which role")

// OpenOrganization refuses a token that does not name the tenant, if that is an organisation. The error has a name
// of its own, since the user may well be a member: a device keeps its data, and PouchDB retries.
func OpenOrganization(token *ident.Token, tenant ident.TenantID) error {
	if token.Opens(tenant) {
		return nil
	}
	return apierr.New(http.StatusForbidden, "other_organization",
		"only a token that names this organization opens it: switch to it at the identity provider, and get a new token")
}

// DatabaseRole is the role that counts in a tenant's databases. An organisation has no owner, so its admins stand in.
func DatabaseRole(tenant ident.TenantID, role ident.Role) ident.Role {
	if role == ident.Admin && tenant.IsOrganization() {
		return ident.Owner
	}
	return role
}

// OnOrganization refuses what OnTenant would allow on a team, but not on an organisation.
func OnOrganization(caller *ident.Caller, tenant ident.TenantID, action TenantAction) error {
	if !tenant.IsOrganization() {
		return nil
	}
	switch action {
	case ManageMembership, AddMember, TransferTenant, LeaveTenant:
		return errProviderDecides
	case ReadTenant:
		return nil // A device lists all its user's tenants, whichever one its token names.
	case EditTenant, DeleteTenant, PurgeTenant:
		if caller.Key != nil {
			return apierr.Forbidden("an API key can rename, delete and purge only teams, and this tenant is an organization")
		}
	}
	return SeeIntoOrganization(caller, tenant)
}

// SeeIntoOrganization is OpenOrganization for a tenant's members, usage and export, which operators reach too.
func SeeIntoOrganization(caller *ident.Caller, tenant ident.TenantID) error {
	if caller.Admin || caller.Key != nil {
		return nil
	}
	return OpenOrganization(caller.Token, tenant)
}

// RemoveFromOrganization decides who may report a removal, in place of a provider that sends no webhooks.
func RemoveFromOrganization(caller *ident.Caller) error {
	if caller.Admin || caller.Key != nil {
		return nil
	}
	return errProviderDecides
}
