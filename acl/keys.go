package acl

import (
	"cmp"
	"net/http"
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// The permissions of the app's back end. Only an API key that was made with one has it: no role gives them.
const (
	dataRead     = "DATA_READ"
	dataWrite    = "DATA_WRITE"
	tenantManage = "TENANT_MANAGE"
	eventRead    = "EVENT_READ"
)

var backEndPermissions = []string{dataRead, dataWrite, tenantManage, eventRead}

// KeyPermissions lists every permission that an API key can have.
func KeyPermissions() []string { return slices.Concat(Permissions(), backEndPermissions) }

// IsBackEndKey reports whether a key has any of the back end's permissions.
func IsBackEndKey(key *ident.Key) bool {
	return slices.ContainsFunc(key.Permissions, func(p string) bool { return slices.Contains(backEndPermissions, p) })
}

// ReadsEvents reports whether a key with these permissions may read /__events.
func ReadsEvents(permissions []string) bool { return slices.Contains(permissions, eventRead) }

// ScopeAPIKey decides whether a key with these permissions can be limited to some apps or tenants.
func ScopeAPIKey(permissions []string, scope ident.KeyScope) error {
	managesUsers := slices.ContainsFunc(permissions, func(p string) bool { return slices.Contains(Permissions(), p) })
	if managesUsers && len(scope.Apps)+len(scope.Tenants) > 0 {
		return apierr.BadRequest("a key that is limited to some apps or tenants can have only %v, since users belong to no app or tenant", backEndPermissions)
	}
	return nil
}

func needPermission(key *ident.Key, permission string) error {
	if key == nil || !slices.Contains(key.Permissions, permission) {
		return apierr.Forbidden("this needs an API key with the permission %s", permission)
	}
	return nil
}

var (
	errAppOutOfScope    = apierr.Forbidden("this API key is limited to other apps")
	errTenantOutOfScope = apierr.Forbidden("this API key is limited to other tenants")
)

// ReadEvents decides a request for /__events. key is nil for a user, who never may.
func ReadEvents(key *ident.Key, app string, includeDocs bool) error {
	switch err := needPermission(key, eventRead); {
	case err != nil:
		return err
	case app != "" && !key.CoversApp(app):
		return errAppOutOfScope
	case includeDocs:
		return needPermission(key, dataRead)
	}
	return nil
}

// ManageWebhooks decides the back office's routes for webhooks, for a caller who counts as an administrator.
// They show events, so a key also needs the permission to read those.
func ManageWebhooks(caller Powers) error {
	if caller.isKey && !ReadsEvents(caller.Permissions) {
		return apierr.Forbidden("an API key also needs the permission %s here", eventRead)
	}
	return nil
}

// QueryAllTenants decides a request for /__all/{app}. key is nil for a user, who never may.
func QueryAllTenants(key *ident.Key, app string) error {
	if err := needPermission(key, dataRead); err != nil {
		return err
	}
	if !key.CoversApp(app) {
		return errAppOutOfScope
	}
	return nil
}

// ReachDatabaseWithKey returns the role that a key acts in within a tenant's database, or why it cannot reach that database.
func ReachDatabaseWithKey(key *ident.Key, tenant ident.TenantID, app string) (ident.Role, error) {
	switch {
	case tenant == "":
		return "", apierr.Forbidden("an API key has no tenant of its own: name one in the URL, as /t/{tenant}/{db}")
	case !key.CoversTenant(tenant):
		return "", errTenantOutOfScope
	case !key.CoversApp(app):
		return "", errAppOutOfScope
	case KeyRole(key) == "":
		return "", apierr.Forbidden("this needs an API key with the permission %s or %s", dataRead, dataWrite)
	}
	return KeyRole(key), nil
}

// KeyRole is the role that a key's permissions amount to in the tenants that it covers. It may be empty.
func KeyRole(key *ident.Key) ident.Role {
	switch {
	case slices.Contains(key.Permissions, dataWrite):
		return ident.Member
	case slices.Contains(key.Permissions, dataRead):
		return ident.Viewer
	}
	return ""
}

// UseDatabaseWithKey is UseDatabase for an API key. A key that may only write
// gets no document back, but can do all that a replicator needs to push.
func UseDatabaseWithKey(key *ident.Key, kind DatabaseKind, method, path string) (DatabaseGrant, error) {
	if kind == SharedReadOnly || kind == SharedReadWrite {
		return DatabaseGrant{}, apierr.Forbidden("an API key reaches tenants' databases only, not shared ones")
	}
	// Among users only the owner compacts, but a back end has to do it when it erases what a person wrote.
	if target, _, _ := classify(path); target == "_compact" {
		if err := cmp.Or(needPermission(key, dataWrite), needPermission(key, tenantManage)); err != nil {
			return DatabaseGrant{}, err
		}
		return UseDatabase(kind, ident.Owner, method, path)
	}
	role := KeyRole(key)
	if target, _, _ := classify(path); target == historyOf && role == ident.Member {
		role = ident.Owner
	}
	grant, err := UseDatabase(kind, role, method, path)
	if err != nil {
		return DatabaseGrant{}, err
	}
	pushes := (grant.Action == WriteDatabase || grant.LocalID != "") && method != "COPY" ||
		slices.Contains([]string{string(databaseItself), "_revs_diff", "_ensure_full_commit"}, grant.Route)
	// Restoring copies what was stored, so like COPY it needs the right to read.
	if pushes || grant.ChangesHistory(method) && method == http.MethodDelete {
		return grant, nil
	}
	return grant, needPermission(key, dataRead)
}

// keyTenantActions is what TENANT_MANAGE allows, beside creating a team.
var keyTenantActions = []TenantAction{
	ReadTenant, EditTenant, DeleteTenant, TransferTenant, PurgeTenant, ListInvitations, ManageMembership, AddMember, ReadUsage, SetQuota,
}

func onUserWithKey(key *ident.Key, action UserAction) error {
	if !slices.Contains([]UserAction{SuspendUser, ResumeUser, DeleteUser, PurgeUser}, action) {
		return apierr.Forbidden("an API key cannot %s a user here", action)
	}
	return cmp.Or(needPermission(key, "USER_DELETE"), needPermission(key, tenantManage))
}

// ListTeams decides the list of all the teams that a key covers.
func ListTeams(key *ident.Key) error { return needPermission(key, tenantManage) }

// ManageTenantWithKey decides whether a key may manage a tenant, which need not exist.
func ManageTenantWithKey(key *ident.Key, tenant ident.TenantID) error {
	if err := needPermission(key, tenantManage); err != nil {
		return err
	}
	if !key.CoversTenant(tenant) {
		return errTenantOutOfScope
	}
	return nil
}

// OnTenantWithKey is OnTenant for an API key.
func OnTenantWithKey(key *ident.Key, tenant ident.TenantID, s Standing, action TenantAction) error {
	if err := ManageTenantWithKey(key, tenant); err != nil {
		return err
	}
	// Such a key may be in the hands of the tenant itself.
	if action == SetQuota && len(key.Tenants) > 0 {
		return apierr.Forbidden("an API key that is limited to some tenants cannot set their quotas")
	}
	if err := needPermission(key, "USER_DELETE"); action == PurgeTenant && err != nil {
		return err
	}
	s.Administrator = slices.Contains(keyTenantActions, action)
	return OnTenant(s, action)
}
