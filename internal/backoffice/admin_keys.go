package backoffice

import (
	"net/http"
	"slices"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/backoffice/wire"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

func shownKey(key *registry.APIKey) wire.APIKey {
	shown := wire.APIKey{
		ID: key.ID, Name: key.Name, Permissions: retyped[wire.Permission](key.Permissions),
		CreatedBy: key.CreatedBy, CreatedAt: registry.Timestamp(key.CreatedAt),
	}
	if len(key.Apps) > 0 {
		shown.Apps = &key.Apps
	}
	if len(key.Tenants) > 0 {
		shown.Tenants = new(retyped[string](key.Tenants))
	}
	return shown
}

// ListAPIKeys lists the keys, without their text.
func (s *Service) ListAPIKeys(c echo.Context) error {
	keys, err := s.Registry.APIKeys(c.Request().Context())
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, wire.APIKeyList{Data: each(keys, shownKey)})
}

// CreateAPIKey makes a key, and shows it this once.
func (s *Service) CreateAPIKey(c echo.Context) error {
	body, err := bodyOf[wire.NewAPIKey](c)
	if err != nil {
		return err
	}
	maker := callerOf(c)
	// The back end's permissions are never given by default.
	permissions := slices.DeleteFunc(acl.Permissions(), func(p string) bool { return !slices.Contains(maker.Permissions, p) })
	if body.Permissions != nil {
		permissions = slices.DeleteFunc(acl.KeyPermissions(), func(p string) bool { return !slices.Contains(*body.Permissions, wire.Permission(p)) })
	}
	if err := acl.CreateAPIKey(maker.Powers, permissions); err != nil {
		return err
	}
	scope := ident.KeyScope{Apps: valueOf(body.Apps), Tenants: retyped[ident.TenantID](valueOf(body.Tenants))}
	for _, app := range scope.Apps {
		if !s.Catalog.TenantsHave(app) {
			return apierr.BadRequest("the key cannot be limited to %.120q: no --app or --self-service names it", app)
		}
	}
	key, text, err := s.Registry.CreateAPIKey(c.Request().Context(), body.Name, maker.name, permissions, scope)
	if err != nil {
		return err
	}
	shown := shownKey(key)
	shown.Key = &text
	return c.JSON(http.StatusCreated, wire.APIKeyReply{Data: shown})
}

// RevokeAPIKey removes a key.
func (s *Service) RevokeAPIKey(c echo.Context, id string) error {
	if err := s.Registry.RevokeAPIKey(c.Request().Context(), id); err != nil {
		return err
	}
	return c.NoContent(http.StatusNoContent)
}
