package rules

import (
	"context"
	"errors"
	"time"
)

// RecoveryTime is how long a database is recovering. Its devices may then hold more than it does, so no refused push is undone on them.
const RecoveryTime = 30 * 24 * time.Hour

// noteRestore reports whether the source has to be compared whole, because it was restored or its journal was written on both sides of a split cluster.
func (d *draft) noteRestore() (bool, error) {
	if len(d.next.Conflicts) > 0 {
		var losers []map[string]any
		for _, rev := range d.next.Conflicts {
			losers = append(losers, deletion(headID, rev))
		}
		// The losers are deleted only once the new epoch is stored, or a crash between the two would hide the split.
		d.next.Epoch, d.afterCommit = randomID(), func() error { return d.journal.delete(d.ctx, losers) }
	}
	published, err := d.opts.Registry.Rules(d.ctx)
	restored := published.RestoreOf(d.Tenant)
	if err != nil || restored.IsZero() || restored.UnixMilli() <= d.next.Restored {
		return len(d.next.Conflicts) > 0, err
	}
	tenant, err := d.opts.Registry.Tenant(d.ctx, d.Tenant)
	if d.next.Restored = restored.UnixMilli(); tenant != nil && tenant.CreatedAt.Before(restored) {
		d.beginRecovery(restored)
	}
	return true, err
}

// beginRecovery also has every device compare all of its documents again.
func (d *draft) beginRecovery(since time.Time) {
	if !d.beginsRecovery {
		d.opts.Logger.WarnContext(d.ctx, "a database may have less than its devices, and is recovering; see couchgate refused list", "tenant", d.Tenant, "database", d.Database.App)
	}
	d.beginsRecovery, d.next.Epoch = true, randomID()
	d.next.RecoveringUntil = max(d.next.RecoveringUntil, since.Add(RecoveryTime).UnixMilli())
}

// RecoveringUntil is the zero time unless the database was recovering at the last round.
func (g *Gate) RecoveringUntil() time.Time {
	g.state.Lock()
	defer g.state.Unlock()
	if until := time.UnixMilli(g.head.RecoveringUntil); until.After(time.Now()) {
		return until
	}
	return time.Time{}
}

// EndRecovery has refused pushes undone on devices again.
func (g *Gate) EndRecovery(ctx context.Context) error {
	return g.await(ctx, true, &wish{mustLast: true, add: func(d *draft) error {
		d.next.RecoveringUntil, d.changesHead = 0, true
		return nil
	}})
}

// Doubt has the next round ask whether anything was purged. It is for a caller who misses a revision that the index lists.
func (g *Gate) Doubt() { g.doubted.Store(true) }

// EraseReplaced erases replaced content from all that is kept beside the source.
func (g *Gate) EraseReplaced(ctx context.Context) error {
	return errors.Join(g.DeleteCopies(ctx), g.EraseHistory(ctx, ""), g.RewriteIndex(ctx))
}

// RewriteIndex leaves in the journal no value that a document or a reader has had before, and compacts it.
func (g *Gate) RewriteIndex(ctx context.Context) error {
	if err := g.CatchUp(ctx); err != nil {
		return err
	}
	err := g.store(ctx, func(d *draft) error {
		d.rewrite, d.changesHead = true, true
		return nil
	})
	if err != nil {
		return err
	}
	return compact(ctx, g.journal.db)
}
