package server

import (
	"context"
	"fmt"
	"time"
)

const devWarning = "--dev lets whoever can reach this server be any user, or an administrator. Never use it with real data."

// checkDevUse marks a store that is served with --dev. Without --dev, it refuses a store that has that mark.
func (a *app) checkDevUse(ctx context.Context) error {
	if a.settings.Dev {
		return a.backend.Registry.MarkDev(ctx)
	}
	since, err := a.backend.Registry.DevSince(ctx)
	if err != nil || since.IsZero() {
		return err
	}
	return fmt.Errorf("this store has been served with --dev (first on %s), when anyone could be an administrator: use a new store, "+
		"or review its roles, memberships and invitations with couchgate doctor and then run couchgate clear-dev", since.Format(time.DateOnly))
}
