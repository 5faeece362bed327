package backoffice

import (
	"context"
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/internal/backoffice/wire"
	"couchgate/internal/registry"
	"couchgate/internal/rules"
	"couchgate/internal/store/couch"
)

func (s *Service) tenantSummary(ctx context.Context, t *registry.Tenant) (wire.TenantSummary, error) {
	owner, err := s.Registry.User(ctx, t.Owner)
	if owner == nil {
		owner = new(registry.User)
	}
	return wire.TenantSummary{
		ID: string(t.ID), Rev: t.History.Head().String(), Name: t.Name, Personal: t.Personal, ApplicationID: t.Application, Metadata: objectOf(t.Metadata),
		OwnerID: string(t.Owner), OwnerName: nullIfZero(owner.Name), MemberCount: len(t.Members),
		Deleted: t.Deleted(), DeletedAt: timestampIfSet(t.DeletedAt),
		CreatedAt: registry.Timestamp(t.CreatedAt), UpdatedAt: registry.Timestamp(t.UpdatedAt),
	}, err
}

// SearchTenants lists tenants, deleted ones too.
func (s *Service) SearchTenants(c echo.Context, params wire.SearchTenantsParams) error {
	ctx, page := c.Request().Context(), newestFirst(params.Page, params.PageSize)
	tenants, total, err := s.index.Tenants(ctx, registry.TenantFilter{
		Search: strings.TrimSpace(valueOf(params.Search)), Personal: params.Personal, Deleted: deletedFilter(string(valueOf(params.Status))),
	}, page)
	if err != nil {
		return err
	}
	summaries := make([]wire.TenantSummary, len(tenants))
	for i, tenant := range tenants {
		if summaries[i], err = s.tenantSummary(ctx, tenant); err != nil {
			return err
		}
	}
	return c.JSON(http.StatusOK, wire.TenantSummaryPage{Data: summaries, Meta: pagination(page, total)})
}

// tenant returns the tenant with an id in either form, deleted or not, unless it is purged.
func (s *Service) tenant(ctx context.Context, given string) (*registry.Tenant, error) {
	id, err := s.Registry.ResolveTenant(ctx, given)
	if err != nil {
		return nil, err
	}
	tenant, err := s.Registry.FreshTenant(ctx, id)
	if err == nil && (tenant == nil || tenant.Purged) {
		return nil, registry.ErrNoTenant
	}
	return tenant, err
}

// GetTenantSummary reads a tenant.
func (s *Service) GetTenantSummary(c echo.Context, id wire.TenantID) error {
	ctx := c.Request().Context()
	tenant, err := s.tenant(ctx, id)
	if err != nil {
		return err
	}
	summary, err := s.tenantSummary(ctx, tenant)
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, wire.TenantSummaryReply{Data: summary})
}

// ListTenantDatabases lists a tenant's databases with their sizes.
func (s *Service) ListTenantDatabases(c echo.Context, id wire.TenantID) error {
	ctx := c.Request().Context()
	tenant, err := s.tenant(ctx, id)
	if err != nil {
		return err
	}
	names, err := s.Store.TenantDatabases(ctx, tenant.ID)
	if err != nil {
		return err
	}
	databases := []wire.Database{}
	for _, name := range names {
		var info struct {
			Docs    int64 `json:"doc_count"`
			Deleted int64 `json:"doc_del_count"`
			Sizes   struct{ Active, File int64 }
		}
		status, err := s.Store.Call(ctx, http.MethodGet, couch.Path(s.Store.DatabaseName(tenant.ID, name)), nil, &info, http.StatusNotFound)
		if err != nil {
			return err
		}
		recovering, err := rules.RecoveryEnd(ctx, s.Store, s.Registry, rules.Database{Tenant: tenant.ID, App: name})
		if err != nil {
			return err
		}
		if status != http.StatusNotFound {
			databases = append(databases, wire.Database{
				Name: name, DocCount: info.Docs, DeletedDocCount: info.Deleted, DataBytes: info.Sizes.Active, FileBytes: info.Sizes.File,
				RecoveringUntil: timestampIfSet(recovering),
			})
		}
	}
	return c.JSON(http.StatusOK, wire.DatabaseList{Data: databases})
}
