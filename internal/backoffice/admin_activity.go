package backoffice

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/backoffice/wire"
	"couchgate/internal/ident"
	"couchgate/internal/metrics"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit/trail"
)

// ListRecentErrors lists the kinds of error that this instance has answered lately.
func (s *Service) ListRecentErrors(c echo.Context) error {
	return c.JSON(http.StatusOK, wire.RecentErrorList{Data: each(s.Metrics.Errors.List(time.Now()), func(e metrics.RecentError) wire.RecentError {
		return wire.RecentError{
			Method: e.Method, Route: e.Route, Status: e.Status, Error: e.Name, Reason: e.Reason,
			Count: e.Count, LastAt: registry.Timestamp(e.At), LastUser: nullIfZero(e.User), LastRequestID: e.RequestID,
		}
	})})
}

// SearchAuditTrail lists stored audit lines, the newest first.
func (s *Service) SearchAuditTrail(c echo.Context, params wire.SearchAuditTrailParams) (err error) {
	ctx := c.Request().Context()
	query := trail.Query{Text: strings.TrimSpace(valueOf(params.Search)), Before: valueOf(params.Before), Limit: newestFirst(nil, params.PageSize).Size}
	if query.Text != "" {
		if query.IDs, err = s.index.Named(ctx, query.Text); err != nil {
			return err
		}
	}
	entries, next, err := s.Trail.Search(ctx, query)
	if err != nil {
		return err
	}
	names, err := s.namesIn(ctx, entries)
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, wire.AuditPage{Next: nullIfZero(next), KeptDays: s.Trail.Days(), Names: names, Data: each(entries, func(e trail.Entry) wire.AuditEntry {
		return wire.AuditEntry{At: registry.Timestamp(e.At), Action: e.Action, Actor: e.Actor, Details: e.Details}
	})})
}

// namesIn gives the present name for each id in the entries. The trail stores no names, so an erased one is gone from it too.
func (s *Service) namesIn(ctx context.Context, entries []trail.Entry) (map[string]string, error) {
	keys, err := s.Registry.APIKeys(ctx)
	if err != nil {
		return nil, err
	}
	keyNames, names := map[string]string{}, map[string]string{}
	for _, key := range keys {
		keyNames[key.ID] = key.Name
	}
	for _, e := range entries {
		for _, id := range append(slices.Collect(maps.Values(e.Details)), e.Actor) {
			name, err := s.nameOf(ctx, id)
			if err != nil {
				return nil, err
			}
			key, _ := ident.UserID(id).APIKey() // A detail has the id without an actor's prefix.
			if name = cmp.Or(name, keyNames[key]); name != "" {
				names[id] = name
			}
		}
	}
	return names, nil
}

// nameOf returns "" for anything but the id of a user or tenant that has a name.
func (s *Service) nameOf(ctx context.Context, id string) (string, error) {
	switch {
	case strings.HasPrefix(id, ident.UserPrefix):
		user, err := s.Registry.User(ctx, ident.UserID(id))
		if user == nil {
			return "", err
		}
		return cmp.Or(user.Name, user.BackOffice.Username, user.Email.Address), nil
	case strings.HasPrefix(id, ident.TenantPrefix):
		tenant, err := s.Registry.Tenant(ctx, ident.TenantID(id))
		if tenant == nil {
			return "", err
		}
		return tenant.Name, nil
	}
	return "", nil
}
