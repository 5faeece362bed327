// Package routes lists every route of the server: its methods, its path, who may
// call it, and the name of its handler. Nothing is served that is not listed here.
//
// To add a route, add a row, and give the handler to [Mount] under that name in the
// file that the section names. A row without a handler, or a handler without
// a row, stops the server's start.
package routes

// Health answers from the moment that the port opens, before the store is ready. It is mounted in internal/server/root_handler.go.
var Health = []Route{
	{"GET HEAD", "/health", Public, "health"},
}

// Server is mounted in internal/server/routes.go.
var Server = []Route{
	{"GET HEAD", "/_up", Public, "storeIsUp"},
	{"GET HEAD", "/.well-known/jwks.json", Public, "publicKeys"},
	{"GET HEAD", "/openapi.yaml", Public, "contract"},
	{"POST", "/__bootstrap", SignedIn, "reportBootstrap"},
	{"POST", "/__token", SignedIn, "exchangeToken"},
	// The body is signed.
	{"POST", "/__provider/:issuer", Public, "providerWebhook"},

	{"POST", "/__users/:id/device-keys", SignedIn, "createDeviceKey"},
	{"GET", "/__users/:id/device-keys", SignedIn, "listDeviceKeys"},
	{"DELETE", "/__users/:id/device-keys/:key", SignedIn, "revokeDeviceKey"},

	{Any, "/__console", Public, "redirectToFolder"},
	{Any, "/__console/*", Public, "consolePage"},
	{Fallback, "/__inspect/*", SignedIn, "inspect"},

	// Without --dev, these answer 404.
	{"POST", "/__dev/token", Public, "devToken"},
	{Fallback, "/__dev/*", Public, "notFound"},
	{Any, "/__demo", Public, "redirectToDemo"},
	{Any, "/__demo/*", Public, "demoPage"},
}

// Client is what the client package is built on. It is mounted in internal/server/client.go.
var Client = []Route{
	{"GET HEAD", "/__client/couchgate.js", Public, "clientScript"},
	{"POST", "/__changes", SignedIn, "followMany"},
	{"GET", "/__users/:id/devices", SignedIn, "listDevices"},
	{"POST", "/t/:tenant/:db/_sign", SignedIn, "signAttachment"},
	// The URL carries its own permission.
	{"GET HEAD", "/__attachment", Public, "openAttachment"},
}

// VirtualDatabase is the part of CouchDB's API that the package virtual serves
// twice: below /__users and below /__tenants. It is mounted in virtual/virtual.go.
var VirtualDatabase = []Route{
	{"GET HEAD", "/", SignedIn, "info"},
	{"PUT", "", SignedIn, "exists"},
	{"PUT", "/", SignedIn, "exists"},
	{"GET HEAD", "/:id", SignedIn, "get"},
	{"PUT", "/:id", SignedIn, "put"},
	{"DELETE", "/:id", SignedIn, "delete"},
	{"GET POST", "/_all_docs", SignedIn, "allDocs"},
	{"POST", "/_bulk_docs", SignedIn, "bulkDocs"},
	{"POST", "/_bulk_get", SignedIn, "bulkGet"},
	{"GET POST", "/_changes", SignedIn, "changes"},
	{"POST", "/_revs_diff", SignedIn, "revsDiff"},
	{"POST", "/_ensure_full_commit", SignedIn, "ensureFullCommit"},
	{"GET HEAD", "/_local/:local", SignedIn, "getLocal"},
	{"PUT", "/_local/:local", SignedIn, "putLocal"},
	{"DELETE", "/_local/:local", SignedIn, "deleteLocal"},
	{Fallback, "", SignedIn, "noSuchRoute"},
	{Fallback, "/*", SignedIn, "noSuchRoute"},
}

// Virtual is the rest of that package, mounted in the same file: users, teams, members and invitations.
var Virtual = []Route{
	{"GET HEAD", "/__users", SignedIn, "users.info"},
	{"POST", "/__users/:id/restore", SignedIn, "users.restore"},
	{"POST", "/__users/:id/suspend", SignedInOrKey, "users.suspend"},
	{"POST", "/__users/:id/resume", SignedInOrKey, "users.resume"},
	{"POST", "/__users/:id/purge", SignedInOrKey, "users.purge"},
	{"DELETE", "/__users/:id", SignedInOrKey, "users.delete"},
	{"POST", "/__users/:id/erase", SignedIn, "users.erase"},
	{"POST", "/__users/:id/keep", SignedIn, "users.keep"},

	{"GET HEAD", "/__tenants", SignedInOrKey, "tenants.list"},
	{"POST", "/__tenants", SignedInOrKey, "tenants.post"},
	{"POST", "/__tenants/", SignedInOrKey, "tenants.post"},
	{"GET HEAD", "/__tenants/:id", SignedInOrKey, "tenants.get"},
	{"PUT", "/__tenants/:id", SignedInOrKey, "tenants.put"},
	{"DELETE", "/__tenants/:id", SignedInOrKey, "tenants.delete"},
	{"POST", "/__tenants/:id/restore", SignedIn, "tenants.restore"},
	{"POST", "/__tenants/:id/purge", SignedInOrKey, "tenants.purge"},
	{"GET", "/__tenants/:id/export", SignedIn, "tenants.export"},
	{"POST", "/__tenants/:id/transfer", SignedInOrKey, "tenants.transfer"},
	{"GET", "/__tenants/:id/usage", SignedInOrKey, "tenants.readUsage"},
	{"PUT DELETE", "/__tenants/:id/quota", SignedInOrKey, "tenants.setQuota"},
	{"GET", "/__tenants/:id/members", SignedInOrKey, "tenants.listMembers"},
	{"PUT", "/__tenants/:id/members/:user", SignedInOrKey, "tenants.putMember"},
	{"DELETE", "/__tenants/:id/members/:user", SignedInOrKey, "tenants.removeMember"},
	{"PUT DELETE", "/__tenants/:id/members/:user/groups/:group", SignedInOrKey, "tenants.changeGroup"},
	{"GET", "/__tenants/:id/invitations", SignedInOrKey, "tenants.listInvitations"},
	{"POST", "/__tenants/:id/invitations", SignedInOrKey, "tenants.invite"},
	{"DELETE", "/__tenants/:id/invitations/:invitation", SignedInOrKey, "tenants.revokeInvitation"},
	{"POST", "/__invitations/accept", SignedIn, "tenants.acceptInvitation"},
}

// OwnPassword is mounted in internal/server/backoffice.go, and answers 404 without --users-api.
var OwnPassword = []Route{
	{"POST", "/__users/:id/password", SignedIn, "changeOwnPassword"},
}

// Session is CouchDB's own login. It is handled in internal/server/session.go, with --users-api.
var Session = []Route{
	{"POST", "/_session", Public, "logIn"},
	{"DELETE", "/_session", Public, "logOut"},
	{"GET HEAD", "/_session", Public, "describe"},
	// Clients look for it beside their database.
	{"POST", "/t/:tenant/_session", Public, "logIn"},
	{"DELETE", "/t/:tenant/_session", Public, "logOut"},
	{"GET HEAD", "/t/:tenant/_session", Public, "describe"},
}

// NoSession stands in its place without --users-api. It is mounted in internal/server/backoffice.go.
var NoSession = []Route{
	{"POST", "/_session", SignedIn, "noCookieSession"},
}

// BackOffice is handled by the methods of backoffice.Service, and answers 404 without --users-api.
// api/openapi.yaml gives each route's permissions, parameters and body.
var BackOffice = []Route{
	{"POST", "/login", Public, "Login"},

	{"GET", "/users", Permitted, "ListUsers"},
	{"POST", "/users", Permitted, "CreateUserWithPassword"},
	{"GET", "/users/:userId", Permitted, "GetUserByID"},
	{"PUT", "/users/:userId", Permitted, "UpdateUser"},
	{"PATCH", "/users/:userId", Permitted, "PatchUser"},
	{"DELETE", "/users/:userId", Permitted, "DeleteUser"},
	{"POST", "/users/:userId/roles/:roleName", Permitted, "AssignRoleToUser"},
	{"DELETE", "/users/:userId/roles/:roleName", Permitted, "RemoveRoleFromUser"},

	{"GET", "/api/v1/users", Permitted, "ListPrincipals"},
	{"POST", "/api/v1/users/identify", Permitted, "IdentifyUser"},
	{"GET", "/api/v1/users/:principalId", Permitted, "GetPrincipal"},
	{"PATCH", "/api/v1/users/:principalId", Permitted, "UpdatePrincipal"},
	{"DELETE", "/api/v1/users/:principalId", Permitted, "DeletePrincipal"},
	{"GET", "/api/v1/user-attributes", Permitted, "ListAttributeDefinitions"},
	{"PUT", "/api/v1/user-attributes/:key", Permitted, "DefineAttribute"},
	{"DELETE", "/api/v1/user-attributes/:key", Permitted, "DeleteAttributeDefinition"},

	{"GET", "/:projectId/users/by-foreign-id", Permitted, "GetUserByForeignID"},
	{"POST", "/api/v1/user/:system_uuid/:system_user_id", Permitted, "CreateUser"},

	{"GET", "/api/v1/admin/overview", Permitted, "GetOverview"},
	{"GET", "/api/v1/admin/errors", Permitted, "ListRecentErrors"},
	{"GET", "/api/v1/admin/audit", Permitted, "SearchAuditTrail"},
	{"GET", "/api/v1/admin/users", Permitted, "SearchUsers"},
	{"GET", "/api/v1/admin/users/:userId", Permitted, "GetUserDetail"},
	{"GET", "/api/v1/admin/tenants", Permitted, "SearchTenants"},
	{"GET", "/api/v1/admin/tenants/:tenantId", Permitted, "GetTenantSummary"},
	{"GET", "/api/v1/admin/tenants/:tenantId/databases", Permitted, "ListTenantDatabases"},
	{"GET", "/api/v1/admin/tenant-sizes", Permitted, "ListTenantSizes"},
	{"GET", "/api/v1/admin/api-keys", Permitted, "ListAPIKeys"},
	{"POST", "/api/v1/admin/api-keys", Permitted, "CreateAPIKey"},
	{"DELETE", "/api/v1/admin/api-keys/:keyId", Permitted, "RevokeAPIKey"},
	{"GET", "/api/v1/admin/webhooks", Permitted, "ListWebhooks"},
	{"GET", "/api/v1/admin/webhooks/:name/failed", Permitted, "ListFailedDeliveries"},
	{"POST", "/api/v1/admin/webhooks/:name/replay", Permitted, "ReplayWebhook"},
	{"POST", "/api/v1/admin/webhooks/:name/retry", Permitted, "RetryWebhook"},
	{"POST", "/api/v1/admin/webhooks/:name/test", Permitted, "TestWebhook"},
}

// BackEnd is for the app's own server. It is mounted in internal/server/back_end.go, with or without --users-api.
var BackEnd = []Route{
	{"GET", "/__events", KeyOnly, "events"},
	{"POST", "/__all/:app/_find", KeyOnly, "findInAll"},
	{"GET POST", "/__all/:app/_design/:name/_view/:view", KeyOnly, "viewInAll"},
}

// Proxy is CouchDB's API, handled by the methods of proxy.Proxy. Serve takes every path that no other row
// has: /{db}/… and /t/{tenant}/{db}/…. The tables in acl/ list the endpoints that it accepts there.
// It is mounted in internal/server/routes.go.
var Proxy = []Route{
	{Any, "/", Public, "Root"},
	{Any, "/t/:tenant", Public, "Root"},
	{Any, "/t/:tenant/", Public, "Root"},
	{Fallback, "/__couchdb", SignedIn, "Admin"},
	{Fallback, "/__couchdb/*", SignedIn, "Admin"},
	{Fallback, "/*", SignedInOrKey, "Serve"},
}
