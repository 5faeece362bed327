// Package virtual serves /__users and /__tenants: a REST API, the routes of
// teams, and for each caller two small databases that PouchDB can replicate.
package virtual

import (
	"context"
	"log/slog"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/databases/usage"
	"couchgate/internal/feed"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
	"couchgate/internal/routes"
	"couchgate/internal/store/couch"
)

// Options is what the routes need.
type Options struct {
	Registry *registry.Registry
	Feeds    *feed.Hub
	Logger   *slog.Logger
	// Application is the applicationId of new teams.
	Application string
	// EraseDatabases erases a purged tenant's data.
	EraseDatabases func(context.Context, ident.TenantID) error
	// EraseUserDatabases erases a purged user's copies and refused edits.
	EraseUserDatabases func(context.Context, ident.UserID) error
	// DiscardErased has the store drop what it still keeps of erased records and databases.
	DiscardErased func(context.Context) error
	// SelfErase is how long after their request users are erased, or 0 if they cannot ask.
	SelfErase time.Duration
	// Store is read by exports. ReadRule returns the test of whether a member may read a document of one of a tenant's databases.
	Store    *couch.Store
	ReadRule func(ctx context.Context, user ident.UserID, tenant ident.TenantID, database string) (func(doc string) bool, error)

	Body            strictjson.Limits
	MaxBulkDocs     int
	MaxMetadataSize int
	// MaxPushSize bounds the body of a replicator's push, in which Body bounds each document. It is Body.Size at least.
	MaxPushSize int64
	// MaxTenantSize is the quota of a tenant that has none of its own, or 0.
	MaxTenantSize int64
	Meters        *usage.Meters
}

// Mount adds the routes that internal/routes lists for this package.
// signedIn must put the caller into the request's context.
func Mount(e *echo.Echo, options Options, signedIn ...echo.MiddlewareFunc) {
	signedIn = append([]echo.MiddlewareFunc{rerouteOddPaths}, signedIn...)
	users, tenants := &userTable{&options}, &tenantTable{Options: &options}
	for _, db := range []*database{{&options, users}, {&options, tenants}} {
		routes.Mount(e.Group("/"+db.table.name()), routes.VirtualDatabase, routes.Handlers{
			"info":             db.info,
			"exists":           db.exists,
			"get":              db.get,
			"put":              db.put,
			"delete":           db.delete,
			"allDocs":          db.allDocs,
			"bulkDocs":         db.bulkDocs,
			"bulkGet":          db.bulkGet,
			"changes":          db.changes,
			"revsDiff":         db.revsDiff,
			"ensureFullCommit": db.ensureFullCommit,
			"getLocal":         db.getLocal,
			"putLocal":         db.putLocal,
			"deleteLocal":      db.deleteLocal,
			"noSuchRoute":      noSuchRoute,
		}, signedIn...)
	}
	routes.Mount(e, routes.Virtual, routes.Handlers{
		"users.info":               (&database{&options, users}).info,
		"users.restore":            users.to(acl.RestoreUser, options.Registry.RestoreUser),
		"users.suspend":            users.to(acl.SuspendUser, users.setSuspended(true)),
		"users.resume":             users.to(acl.ResumeUser, users.setSuspended(false)),
		"users.purge":              users.to(acl.PurgeUser, users.purge),
		"users.delete":             (&database{&options, users}).delete,
		"users.erase":              users.erase,
		"users.keep":               users.keep,
		"tenants.put":              (&database{&options, tenants}).put,
		"tenants.delete":           (&database{&options, tenants}).delete,
		"tenants.changeGroup":      tenants.to(acl.ManageMembership, tenants.changeGroup),
		"tenants.get":              (&database{&options, tenants}).get,
		"tenants.list":             tenants.list,
		"tenants.readUsage":        tenants.to(acl.ReadUsage, tenants.readUsage),
		"tenants.setQuota":         tenants.to(acl.SetQuota, tenants.setQuota),
		"tenants.post":             tenants.post,
		"tenants.restore":          tenants.to(acl.RestoreTenant, tenants.restore),
		"tenants.purge":            tenants.to(acl.PurgeTenant, tenants.purge),
		"tenants.export":           newExporter(tenants).export,
		"tenants.transfer":         tenants.to(acl.TransferTenant, tenants.transfer),
		"tenants.listMembers":      tenants.to(acl.ReadTenant, tenants.listMembers),
		"tenants.putMember":        tenants.to(acl.ManageMembership, tenants.putMember),
		"tenants.removeMember":     tenants.removeMember,
		"tenants.listInvitations":  tenants.to(acl.ListInvitations, tenants.listInvitations),
		"tenants.invite":           tenants.to(acl.ManageMembership, tenants.invite),
		"tenants.revokeInvitation": tenants.to(acl.ManageMembership, tenants.revokeInvitation),
		"tenants.acceptInvitation": tenants.acceptInvitation,
	}, signedIn...)
}
