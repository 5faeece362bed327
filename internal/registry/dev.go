package registry

import (
	"context"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

// Under --dev anyone can be an administrator, so nothing granted then can be trusted later. API keys and
// passwords are marked, and work only under --dev. Roles and memberships cannot be told from good
// ones, so the store itself is marked too, and is served only with --dev until the operator has looked.

const devMarkKey = "dev"

var errDevKey = apierr.Unauthorized("this API key was made under --dev, and the server runs without it; make another with couchgate apikey create").
	WithHeader("WWW-Authenticate", `Bearer error="invalid_token"`)

type devMark struct {
	records.Meta
	Since time.Time `json:"since"`
}

// MarkDev records that the store is served with --dev, unless that is recorded already.
func (r *Registry) MarkDev(ctx context.Context) error {
	_, _, err := r.devMarks.Update(ctx, devMarkKey, func(mark *devMark) error {
		if !mark.Since.IsZero() {
			return records.ErrUnchanged
		}
		mark.Since = now()
		return nil
	})
	return err
}

// DevSince returns when the store was first served with --dev, or the zero time if it has no such mark.
func (r *Registry) DevSince(ctx context.Context) (time.Time, error) {
	mark, err := r.devMarks.Load(ctx, devMarkKey)
	if mark == nil {
		return time.Time{}, err
	}
	return mark.Since, nil
}

// ClearDev revokes the API keys that were made under --dev, and removes the store's mark.
func (r *Registry) ClearDev(ctx context.Context) (revoked int, err error) {
	keys, err := r.APIKeys(ctx)
	if err != nil {
		return 0, err
	}
	for _, key := range keys {
		if !key.Dev {
			continue
		}
		if err := r.RevokeAPIKey(ctx, key.ID); err != nil {
			return revoked, err
		}
		revoked++
	}
	if found, err := r.devMarks.Remove(ctx, devMarkKey); err != nil || !found {
		return revoked, err
	}
	audit.Record(ctx, r.log, "dev_mark_cleared")
	return revoked, nil
}

// UsersWithRoles reads every user, and returns those who have a server role.
func (r *Registry) UsersWithRoles(ctx context.Context) (users []ident.UserID, err error) {
	err = r.users.Each(ctx, "", func(u *User) error {
		if len(u.Roles) > 0 {
			users = append(users, u.ID)
		}
		return nil
	})
	return users, err
}
