package backoffice

import (
	"context"
	"net/http"

	"github.com/labstack/echo/v4"
	"golang.org/x/sync/errgroup"

	"couchgate/internal/backoffice/wire"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

// deletedFilter reads the parameter status, of users or of tenants.
func deletedFilter(status string) *bool {
	if status == "" || status == string(wire.StatusFilterAll) {
		return nil
	}
	return new(status == string(wire.StatusFilterDeleted))
}

func suspendedFilter(status wire.UserStatusFilter) *bool {
	if status != wire.UserStatusFilterActive && status != wire.UserStatusFilterSuspended {
		return nil
	}
	return new(status == wire.UserStatusFilterSuspended)
}

func (s *Service) userSummary(u *registry.User) wire.UserSummary {
	return wire.UserSummary{
		ID: string(u.ID), Name: nullIfZero(u.Name), Username: nullIfZero(u.BackOffice.Username),
		Email: nullIfZero(u.Email.Address), EmailVerified: u.Email.Verified,
		Roles: retyped[wire.RoleName](u.Roles), Administrator: s.powersOf(u).Admin,
		Deleted: u.Deleted(), DeletedAt: timestampIfSet(u.DeletedAt), Suspended: u.Suspended(), Purged: u.Purged,
		CreatedAt: registry.Timestamp(u.CreatedAt), UpdatedAt: registry.Timestamp(u.UpdatedAt),
	}
}

// addLastSeen reads one small record for each user of a page, a few at a time.
func (s *Service) addLastSeen(ctx context.Context, users []wire.UserSummary) error {
	const atOnce = 8
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for i := range users {
		group.Go(func() error {
			seen, err := s.Registry.LastSeen(ctx, ident.UserID(users[i].ID))
			users[i].LastSeenAt = timestampIfSet(seen.At)
			return err
		})
	}
	return group.Wait()
}

// SearchUsers lists users, deleted ones too.
func (s *Service) SearchUsers(c echo.Context, params wire.SearchUsersParams) error {
	page, status := newestFirst(params.Page, params.PageSize), valueOf(params.Status)
	users, total, err := s.index.Users(c.Request().Context(), registry.UserFilter{
		Search: searchText(params.Search), Role: ident.ServerRole(valueOf(params.Role)),
		Deleted: deletedFilter(string(status)), Suspended: suspendedFilter(status),
	}, page)
	if err != nil {
		return err
	}
	summaries := each(users, s.userSummary)
	if err := s.addLastSeen(c.Request().Context(), summaries); err != nil {
		return err
	}
	return c.JSON(http.StatusOK, wire.UserSummaryPage{Data: summaries, Meta: pagination(page, total)})
}

// GetUserDetail reads a user, deleted or not.
func (s *Service) GetUserDetail(c echo.Context, given wire.UserID) error {
	ctx := c.Request().Context()
	if self := callerOf(c).user; given == "me" && self != "" {
		given = string(self)
	}
	id, err := s.Registry.ResolveUser(ctx, given)
	if err != nil {
		return err
	}
	u, err := s.Registry.FreshProfile(ctx, id)
	if err != nil {
		return err
	}
	if u.Erased() {
		return registry.ErrNoUser
	}
	summary := s.userSummary(u)
	detail := wire.UserDetail{
		ID: summary.ID, Name: summary.Name, Username: summary.Username, Email: summary.Email, EmailVerified: summary.EmailVerified,
		Roles: summary.Roles, Administrator: summary.Administrator, Deleted: summary.Deleted, DeletedAt: summary.DeletedAt,
		Suspended: summary.Suspended, Purged: summary.Purged, CreatedAt: summary.CreatedAt, UpdatedAt: summary.UpdatedAt,

		PrincipalID: principalID(u.ID), Image: nullIfZero(u.BackOffice.Image), Bio: nullIfZero(u.BackOffice.Bio),
		Issuer: nullIfZero(u.SignIn.Issuer), HasPassword: u.Credentials.PasswordHash != "",
		Attributes: objectOf(u.BackOffice.Attributes), Metadata: objectOf(u.BackOffice.Metadata),
		ActiveTenantID: string(u.ActiveTenant), Tenants: []wire.UserTenant{},
	}
	if external := u.BackOffice.External; external.Kind != "" {
		detail.ExternalID = &wire.ExternalID{Kind: external.Kind, Scope: external.Scope, ID: external.ID}
	}
	seen, err := s.Registry.LastSeen(ctx, u.ID)
	if err != nil {
		return err
	}
	detail.LastSeenAt = timestampIfSet(seen.At)
	for _, m := range u.Memberships() {
		tenant, err := s.Registry.Tenant(ctx, m.Tenant)
		if err != nil {
			return err
		}
		if tenant != nil && !tenant.Purged {
			detail.Tenants = append(detail.Tenants, wire.UserTenant{
				ID: string(m.Tenant), Name: tenant.Name, Role: string(m.Role), Personal: tenant.Personal, JoinedAt: registry.Timestamp(m.JoinedAt),
			})
		}
	}
	return c.JSON(http.StatusOK, wire.UserDetailReply{Data: detail})
}
