package deployment

import (
	"context"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/rules/refused"
	"couchgate/internal/store/couch"
)

const (
	// sweepInterval is how often all user databases are looked at, for what a crash or a full queue left behind.
	sweepInterval   = 6 * time.Hour
	maxQueuedSweeps = 1000
)

// sweepScope is one member of a tenant, all its members if user is empty, or all tenants if both are.
type sweepScope struct {
	tenant ident.TenantID
	user   ident.UserID
}

func (b *Backend) queueSweep(tenant ident.TenantID, user ident.UserID) {
	select {
	case b.sweeps <- sweepScope{tenant, user}:
	default:
	}
}

// SweepUserDatabases erases the copies and refused edits of those who have lost
// their access, and refused edits that have expired. It runs until ctx ends.
func (b *Backend) SweepUserDatabases(ctx context.Context) {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for scope := (sweepScope{}); ; {
		if err := b.sweep(ctx, scope); err != nil && ctx.Err() == nil {
			b.log.Warn("some users' copies or refused edits could not be swept; this is tried again later", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case scope = <-b.sweeps:
		case <-ticker.C:
			scope = sweepScope{}
		}
	}
}

func (b *Backend) sweep(ctx context.Context, scope sweepScope) error {
	// Only rules make user databases.
	if published, err := b.Registry.Rules(ctx); published == nil {
		return err
	}
	names, err := b.Couch.UserDatabases(ctx, scope.tenant, scope.user)
	for _, name := range names {
		if failed := b.sweepOne(ctx, name); ctx.Err() != nil {
			return ctx.Err()
		} else if err == nil {
			err = failed
		}
	}
	return err
}

func (b *Backend) sweepOne(ctx context.Context, name string) error {
	// One without a description is being made, and holds nothing yet.
	db, described, err := b.Couch.DescribeUserDatabase(ctx, name)
	if !described {
		return err
	}
	if db.User == "" {
		return nil
	}
	switch needed, err := b.needsUserDatabase(ctx, db); {
	case err != nil:
		return err
	case !needed:
		return b.Couch.DeleteUserDatabase(ctx, name)
	case db.Kind == couch.Refused:
		return refused.Of(b.Couch, db).Expire(ctx, time.Now())
	}
	return nil
}

// needsUserDatabase reports whether a user database is still of use. A deleted user or tenant can
// be restored, so their refused edits stay until they expire. A copy can always be made again.
func (b *Backend) needsUserDatabase(ctx context.Context, db couch.UserDatabase) (bool, error) {
	tenant, err := b.Registry.FreshTenant(ctx, db.Tenant)
	if err != nil || tenant == nil || tenant.Membership(db.User).Role == "" {
		return false, err
	}
	user, err := b.Registry.FreshUser(ctx, db.User)
	if err != nil || user == nil {
		return false, err
	}
	return db.Kind == couch.Refused || !tenant.Deleted() && !user.Deleted(), nil
}
