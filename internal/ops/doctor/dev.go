package doctor

import (
	"context"
	"fmt"
	"time"

	"couchgate/internal/registry"
)

// checkDevUse reports what --dev may have left in a store that is to be served without it.
func (d *doctor) checkDevUse(ctx context.Context, reg *registry.Registry) {
	const area, mostListed = "registry", 20
	if reg == nil || d.settings.Dev {
		return
	}
	since, err := reg.DevSince(ctx)
	if err == nil && since.IsZero() {
		return
	}
	if err != nil {
		d.fail(area, fixStore, "cannot tell whether it has been served with --dev: %v", err)
		return
	}
	roles := "no user has a server role"
	if users, err := reg.UsersWithRoles(ctx); err != nil {
		roles = fmt.Sprintf("the users' roles cannot be read: %v", err)
	} else if len(users) > 0 {
		roles = fmt.Sprintf("%s with a server role: %q", plural(len(users), "user"), users[:min(len(users), mostListed)])
	}
	d.fail(area, "serve would not start. Use a new store. To keep this one, check those roles and each team's members and invitations, then run couchgate clear-dev.",
		"it has been served with --dev (first on %s), when anyone could be an administrator; %s", since.Format(time.DateOnly), roles)
}
