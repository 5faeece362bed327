package server

import (
	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/backoffice"
	"couchgate/internal/databases/catalog"
	"couchgate/internal/routes"
)

// mountBackOffice adds the back-office API, or with --users-api off the 404s that stand in its place.
func (a *app) mountBackOffice(e *echo.Echo) {
	settings, database := a.settings, a.signedIn(a.proxy.Serve)
	if !settings.UsersAPI {
		backoffice.MountAbsent(e, database)
		routes.Mount(e, routes.NoSession, routes.Handlers{"noCookieSession": a.noCookieSession}, a.signedIn)
		return
	}
	storeKind := "couchdb"
	if settings.CouchDBURL == "" {
		storeKind = "embedded"
	}
	service := backoffice.New(backoffice.Options{
		Registry: a.backend.Registry, Store: a.backend.Couch, Metrics: a.metrics, Logger: a.log, Trail: a.backend.Trail,
		StoreKind: storeKind, Version: a.version, Dev: settings.Dev, CheckWrites: a.backend.CheckWrites,
		Webhooks: a.webhooks, Events: a.eventLog, MaxTenantSize: int64(settings.MaxTenantSize),
		Authenticate: a.authenticate, Sign: a.authority.Sign, TokenTTL: settings.TokenTTL,
		AdminSubs: settings.AdminSubs, Roles: acl.RolePermissions(settings.RolePermissions), App: a.proxy.App,
		Catalog: catalog.Catalog{Apps: settings.Apps, SelfService: settings.SelfService},
		Body:    a.bodyLimits(), MaxMetadataSize: int(settings.MaxMetadataSize),
		CreateRate: settings.APIRateLimit, LoginFailures: settings.LoginAttempts, MaxDeviceKeys: settings.MaxDeviceKeys,
	})
	a.background(service.Run)
	service.Mount(e, database)
	a.mountSessions(e, service)
	routes.Mount(e, routes.OwnPassword, routes.Handlers{"changeOwnPassword": a.withUser(acl.OnOwnCredentials, service.ChangeOwnPassword)}, a.signedIn)
}
