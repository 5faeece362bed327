package virtual

import (
	"encoding/json"
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/internal/config/bytesize"
	"couchgate/internal/databases/usage"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

type usageReply struct {
	usage.Usage
	// MaxSize is null without a quota.
	MaxSize    *int64 `json:"maxSize"`
	OwnMaxSize bool   `json:"ownMaxSize"`
	Full       bool   `json:"full"`
}

func (t *tenantTable) readUsage(c echo.Context, found allowedTenant) error {
	return t.replyUsage(c, found.Tenant)
}

func (t *tenantTable) replyUsage(c echo.Context, tenant *registry.Tenant) error {
	quota := tenant.Quota(t.MaxTenantSize)
	used, err := t.Meters.Measure(c.Request().Context(), tenant.ID, quota)
	if err != nil {
		return err
	}
	shown := usageReply{Usage: used, OwnMaxSize: tenant.MaxSize != nil}
	if quota > 0 {
		shown.MaxSize, shown.Full = &quota, used.Size >= quota
	}
	return reply(c, http.StatusOK, shown)
}

// setQuota answers a PUT, which gives the tenant a quota of its own, and a DELETE, which takes that away.
func (t *tenantTable) setQuota(c echo.Context, found allowedTenant) error {
	ctx := c.Request().Context()
	var own *int64
	if c.Request().Method == http.MethodPut {
		var body struct {
			MaxSize json.RawMessage `json:"maxSize"`
		}
		if err := t.Body.Bind(c.Request(), &body); err != nil {
			return err
		}
		size, err := bytesize.Parse(strings.Trim(string(body.MaxSize), `"`))
		if err != nil {
			return apierr.BadRequest(`field "maxSize" must be a whole number of bytes, a size such as "500MiB", or 0 for no limit`)
		}
		own = &size
	}
	tenant, err := found.update(ctx, func(tenant tenantRecord) error {
		tenant.MaxSize = own
		return nil
	})
	if err != nil {
		return err
	}
	return t.replyUsage(c, tenant.Tenant)
}
