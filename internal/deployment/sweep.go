package deployment

import (
	"context"
	"errors"
	"slices"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/rules"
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

// SweepUserDatabases erases what is kept beside the databases with rules once it is of no more use. It runs until ctx ends.
func (b *Backend) SweepUserDatabases(ctx context.Context, gates *rules.Service) {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for scope := (sweepScope{}); ; {
		if err := b.sweep(ctx, gates, scope); err != nil && ctx.Err() == nil {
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

func (b *Backend) sweep(ctx context.Context, gates *rules.Service, scope sweepScope) error {
	if used, err := gates.InUse(ctx); !used {
		return err
	}
	names, err := b.Couch.UserDatabases(ctx, scope.tenant, scope.user)
	if err == nil && scope.user != "" {
		var ofTenant []string
		ofTenant, err = b.Couch.UserDatabases(ctx, scope.tenant, "")
		names = append(names, slices.DeleteFunc(ofTenant, func(name string) bool { return b.Couch.KindOf(name) != couch.Index })...)
	}
	for _, name := range names {
		if failed := b.sweepOne(ctx, gates, name, scope.user); ctx.Err() != nil {
			return ctx.Err()
		} else if err == nil {
			err = failed
		}
	}
	return err
}

// sweepOne looks at one database. leaver, unless it is empty, is a user whose access has ended.
func (b *Backend) sweepOne(ctx context.Context, gates *rules.Service, name string, leaver ident.UserID) error {
	// One without a description is being made, and holds nothing yet.
	db, described, err := b.Couch.DescribeUserDatabase(ctx, name)
	if !described {
		return err
	}
	switch needed, err := b.needsUserDatabase(ctx, db, name); {
	case err != nil:
		return err
	case !needed:
		return b.Couch.DeleteUserDatabase(ctx, name)
	case db.Kind == couch.Refused:
		gate := gates.Gate(rules.Database{Tenant: db.Tenant, App: db.App})
		// The migration finds a list by its user's copy, and not every user has one.
		return errors.Join(gate.Refused(db.User).Expire(ctx, time.Now()), gate.UpgradeRefused(ctx, db.User))
	case db.Kind == couch.History:
		return gates.Gate(rules.Database{Tenant: db.Tenant, App: db.App}).ExpireHistory(ctx, time.Now())
	case db.Kind == couch.Index && leaver != "":
		return b.forget(ctx, gates.Gate(rules.Database{Tenant: db.Tenant, App: db.App}), leaver)
	}
	return nil
}

// needsUserDatabase reports whether a user database is still of use. A deleted user or tenant can be restored,
// so their refused edits stay until they expire. An index outlives a source that was lost, since it tells of the loss.
func (b *Backend) needsUserDatabase(ctx context.Context, db couch.UserDatabase, name string) (bool, error) {
	tenant, err := b.Registry.FreshTenant(ctx, db.Tenant)
	if db.User == "" {
		return tenant == nil || !tenant.Purged, err
	} else if err != nil || tenant == nil || tenant.Membership(db.User).Role == "" {
		return false, err
	}
	user, err := b.Registry.FreshUser(ctx, db.User)
	if err != nil || user == nil || !db.Kind.IsQuery() {
		return user != nil, err
	}
	idle, err := rules.CopyIsIdle(ctx, b.Couch, name)
	return !idle && !tenant.Deleted() && !user.Deleted(), err
}

// forget takes a former member out of an index. If that may hold their address or attributes, its earlier entries go too.
func (b *Backend) forget(ctx context.Context, gate *rules.Gate, id ident.UserID) error {
	inForce, err := gate.InForce(ctx, gate.App)
	if inForce == nil {
		return err
	}
	user, err := b.Registry.FreshUser(ctx, id)
	if err != nil {
		return err
	} else if inForce.App.ReadUsesUserRecord() || user == nil || user.Deleted() {
		return gate.RewriteIndex(ctx)
	}
	return gate.CatchUp(ctx)
}
