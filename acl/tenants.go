package acl

import (
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// TenantAction is something done to a tenant's record. UseDatabase decides about its databases.
type TenantAction string

// The actions on a tenant. Each also completes the sentence of its refusal.
const (
	ReadTenant        TenantAction = "read it"
	EditTenant        TenantAction = "update it"
	DeleteTenant      TenantAction = "delete it"
	RestoreTenant     TenantAction = "restore it"
	PurgeTenant       TenantAction = "purge it"
	ExportTenant      TenantAction = "export it"
	ExportWholeTenant TenantAction = "export it past its app's read rules"
	TransferTenant    TenantAction = "hand it over"
	LeaveTenant       TenantAction = "leave it"
	ListInvitations   TenantAction = "see its invitations"
	ManageMembership  TenantAction = "manage its members"
	ReadUsage         TenantAction = "see its usage"
	SetQuota          TenantAction = "set its quota"
	AddMember         TenantAction = "add a member without an invitation"
)

// Standing is what a decision on a tenant needs to know about the caller and the tenant.
type Standing struct {
	// Role is empty for someone who is no member.
	Role          ident.Role
	Administrator bool
	// Personal, Deleted and Active describe the tenant. Active is the caller's stored choice, not a claim.
	Personal, Deleted, Active bool
}

type tenantRule struct {
	// from is the lowest role that may. Administrators always may; with no role, they alone.
	from ident.Role
	// teamsOnly keeps a personal tenant from being deleted, shared or handed over.
	teamsOnly bool
	// whenDeleted marks the actions that still find a soft-deleted tenant.
	whenDeleted bool
}

var tenantRules = map[TenantAction]tenantRule{
	ReadTenant:        {from: ident.Viewer},
	LeaveTenant:       {from: ident.Viewer, teamsOnly: true},
	ListInvitations:   {from: ident.Admin},
	ManageMembership:  {from: ident.Admin, teamsOnly: true},
	ReadUsage:         {from: ident.Admin},
	SetQuota:          {},
	EditTenant:        {from: ident.Owner},
	DeleteTenant:      {from: ident.Owner, teamsOnly: true},
	TransferTenant:    {from: ident.Owner, teamsOnly: true},
	RestoreTenant:     {from: ident.Owner, whenDeleted: true},
	AddMember:         {teamsOnly: true},
	ExportTenant:      {from: ident.Owner},
	ExportWholeTenant: {whenDeleted: true},
	PurgeTenant:       {whenDeleted: true},
}

// OnTenant decides an action on a tenant that exists.
func OnTenant(s Standing, action TenantAction) error {
	rule := tenantRules[action]
	switch {
	case s.Deleted && !rule.whenDeleted:
		return apierr.NotFound("tenant not found")
	case s.Administrator:
	case rule.from == "":
		return apierr.Forbidden("only an administrator may %s", action)
	case s.Role == "":
		return apierr.Forbidden("you are not a member of this tenant")
	case !s.Role.AtLeast(rule.from) && rule.from == ident.Owner:
		return apierr.Forbidden("only the tenant's owner may %s", action)
	case !s.Role.AtLeast(rule.from):
		return apierr.Forbidden("only the tenant's owner and admins may %s", action)
	}
	switch {
	case s.Personal && rule.teamsOnly:
		return apierr.Forbidden("a personal tenant cannot be deleted, shared or handed over")
	case s.Active && action == DeleteTenant:
		return apierr.Forbidden("you cannot delete your active tenant: switch to another first")
	}
	return nil
}

// OnRole decides whether someone who may manage members moves a user from one role to
// another. An empty role is outside the tenant. They are admins at least, and admin is
// the highest role that can be given, so nobody grants a role above their own.
func OnRole(from, to ident.Role) error {
	switch {
	case from == ident.Owner:
		return apierr.Forbidden("the owner cannot be removed or given another role: hand the tenant over first")
	case to == ident.Owner:
		return apierr.Forbidden("the owner's role cannot be granted: only a transfer hands the tenant over")
	}
	return nil
}

// OnInvitation decides whether an invitation for an address, if it has one, admits a user with these verified ones.
func OnInvitation(invited string, verified ...string) error {
	if invited == "" || slices.Contains(verified, invited) {
		return nil
	}
	return apierr.Forbidden("this invitation is for another email address, or yours is not verified")
}

// OnActivating decides whether a user may make a tenant their active one.
func OnActivating(member bool) error {
	if !member {
		return apierr.Forbidden("active_tenant_id must be one of the user's tenants")
	}
	return nil
}
