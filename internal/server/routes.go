package server

import (
	"context"
	"net/http"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/api"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/routes"
	"couchgate/virtual"
)

// routes gives each section of the route table, routes/table.go, its handlers.
func (a *app) routes(e *echo.Echo) {
	routes.Mount(e, routes.Server, routes.Handlers{
		"storeIsUp":        a.storeIsUp,
		"publicKeys":       a.publicKeys,
		"contract":         contract,
		"reportBootstrap":  a.reportBootstrap,
		"exchangeToken":    a.exchangeToken,
		"providerWebhook":  a.providerWebhook,
		"createDeviceKey":  a.withUser(acl.OnOwnCredentials, a.createDeviceKey),
		"listDeviceKeys":   a.onUser(acl.ReadUser, a.listDeviceKeys),
		"revokeDeviceKey":  a.onUser(acl.EditUser, a.revokeDeviceKey),
		"redirectToFolder": redirectToFolder,
		"consolePage":      a.consoleSite().serve,
		"inspect":          a.inspect,
		"devToken":         a.devOnly(a.devToken),
		"notFound":         notFound,
		"redirectToDemo":   a.devOnly(redirectToFolder),
		"demoPage":         a.devOnly(a.demoSite().serve),
	}, a.signedIn)

	tables := virtual.Options{
		Registry: a.backend.Registry, Feeds: a.feeds, Logger: a.log,
		Application: a.firstApplication(), EraseDatabases: a.backend.Couch.DeleteTenantDatabases,
		EraseUserDatabases: a.backend.Couch.DeleteDatabasesOfUser, DiscardErased: a.backend.DiscardErased,
		Store: a.backend.Couch, ReadRule: a.proxy.ReadRule,
		Body: a.bodyLimits(), MaxBulkDocs: a.settings.MaxBulkDocs, MaxMetadataSize: int(a.settings.MaxMetadataSize),
		MaxPushSize: int64(a.settings.MaxRequestSize), MaxTenantSize: int64(a.settings.MaxTenantSize), Meters: a.meters,
		SelfErase: a.settings.SelfErase,
	}
	virtual.Mount(e, tables, a.signedIn)
	a.background(tables.EraseWhenDue)

	a.mountBackOffice(e)
	a.mountBackEnd(e)
	a.mountClient(e)

	routes.Mount(e, routes.Proxy, routes.Handlers{"Root": a.proxy.Root, "Admin": a.whileAdministrator(a.proxy.Admin), "Serve": a.notingDevices(a.proxy.Serve)}, a.signedIn)
}

// devOnly returns the handler if the server runs with --dev, and else one that answers 404.
func (a *app) devOnly(handler echo.HandlerFunc) echo.HandlerFunc {
	if a.settings.Dev {
		return handler
	}
	return func(echo.Context) error { return apierr.NotFound("this is served only with --dev") }
}

func (a *app) storeIsUp(c echo.Context) error {
	ping := func(ctx context.Context) (any, error) { return nil, a.backend.Couch.Ping(ctx) }
	if _, _, err := a.pings.Join(c.Request().Context(), "", ping); err != nil {
		return err
	}
	return c.JSON(http.StatusOK, map[string]string{"status": "ok"})
}

func contract(c echo.Context) error {
	return c.Blob(http.StatusOK, "application/yaml", []byte(api.Contract()))
}

func notFound(echo.Context) error { return apierr.NotFound("not found") }
