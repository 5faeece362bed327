package virtual

import (
	"context"
	"mime"
	"net/http"
	"strings"
	"time"

	"github.com/labstack/echo/v4"
	"golang.org/x/sync/semaphore"

	"couchgate/acl"
	"couchgate/internal/deployment/archive"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/transfer"
)

// An export holds a connection to the store, and a few MiB, for as long as its client reads.
const maxExports, maxExportsPerUser = 16, 2

// exporter serves a tenant as an archive.
type exporter struct {
	*tenantTable
	running *semaphore.Weighted
	perUser *limit.KeyedSemaphore[ident.UserID]
}

func newExporter(tenants *tenantTable) *exporter {
	return &exporter{tenants, semaphore.NewWeighted(maxExports), limit.NewKeyedSemaphore[ident.UserID](maxExportsPerUser, 0)}
}

func (e *exporter) export(c echo.Context) error {
	ctx := c.Request().Context()
	caller, action := ident.CallerOf(ctx), acl.ExportWholeTenant
	if !caller.Admin {
		action = acl.ExportTenant
	}
	tenant, err := e.readFor(c, action)
	if err != nil {
		return err
	}
	if tenant.Purged {
		return errPurged
	}
	if _, err := e.perUser.Acquire(ctx, caller.User); err != nil {
		return apierr.TooMany(10, "a user runs at most %d exports at once", maxExportsPerUser)
	}
	defer e.perUser.Release(caller.User)
	if !e.running.TryAcquire(1) {
		return apierr.TooMany(10, "the server is running %d exports already", maxExports)
	}
	defer e.running.Release(1)

	export := archive.Export{Store: e.Store, Registry: e.Registry, Logger: e.Logger, Tenant: tenant.Tenant}
	export.Allowed = func(ctx context.Context) error { return e.stillAllowed(ctx, tenant.ID, action) }
	if action == acl.ExportTenant {
		export.Readable = func(ctx context.Context, database string) (func(string) bool, error) {
			return e.ReadRule(ctx, caller.User, tenant.ID, database)
		}
	}
	_, err = export.WriteArchive(ctx, &download{c, strings.TrimPrefix(string(tenant.ID), ident.TenantPrefix)})
	return transfer.PublicError(err)
}

// stillAllowed ends a long export when its caller loses the tenant, or may no longer sign in.
func (e *exporter) stillAllowed(ctx context.Context, id ident.TenantID, action acl.TenantAction) error {
	caller := ident.CallerOf(ctx)
	role, err := e.Registry.RoleOf(ctx, caller, caller.PersonalTenant)
	if err == nil {
		err = acl.CheckDatabaseAccess(role)
	}
	if err == nil {
		_, err = e.allowed(ctx, string(id), func(r tenantRecord) error { return r.may(action) })
	}
	return err
}

// download sends its headers with its first bytes, so that an earlier failure is still an ordinary error.
type download struct {
	c    echo.Context
	name string
}

func (d *download) Write(p []byte) (int, error) {
	response := d.c.Response()
	if !response.Committed {
		file := d.name + "-" + time.Now().UTC().Format(time.DateOnly) + ".tar.gz"
		forbidCaching(d.c)
		response.Header().Set("Content-Type", "application/gzip")
		response.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": file}))
		response.WriteHeader(http.StatusOK)
	}
	return response.Write(p)
}
