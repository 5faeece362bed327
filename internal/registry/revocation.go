package registry

import (
	"context"
	"slices"
	"time"

	"couchgate/internal/ident"
)

// revocationHold is how long a write that takes access away waits, after it is stored, before it is acknowledged. So a
// read of the registry that began in the last 50 ms includes every acknowledged revocation, and the feeds of an
// instance can share that read. Instances rely on each other's value, so no release may change it.
const revocationHold = 50 * time.Millisecond

// WaitForRevocations returns once the cache reflects every loss of access that any instance has acknowledged.
func (r *Registry) WaitForRevocations(ctx context.Context) error {
	return r.db.CatchUp(ctx, time.Now().Add(-revocationHold))
}

// delayRevocationReply sleeps until revocationHold has passed since a write was stored. Callers defer it, so that the rest
// of their work counts toward the wait.
func delayRevocationReply(stored time.Time) { time.Sleep(time.Until(stored.Add(revocationHold))) }

// revokes reports whether a change may have taken access from anyone. Any change of a member's role
// or groups counts, and any of the metadata, since a rule can deny for a group that was added as well as for one that is gone.
func (t *Tenant) revokes(before *Tenant, changed []ident.UserID) bool {
	return t.Deleted() && !before.Deleted() || before.Stored() && t.Metadata != before.Metadata ||
		slices.ContainsFunc(changed, func(user ident.UserID) bool { return before.member(user) != nil })
}

// revokes reports whether tokens or device keys that were good are no longer, or what rules see of the user has changed.
func (u *User) revokes(before *User) bool {
	return u.Deleted() && !before.Deleted() || u.Suspended() && !before.Suspended() ||
		before.Stored() && (u.BackOffice.Attributes != before.BackOffice.Attributes || before.Email.Verified && u.Email != before.Email) ||
		u.Credentials.TokenEpoch > before.Credentials.TokenEpoch || len(before.deviceKeysMissingFrom(u)) > 0
}
