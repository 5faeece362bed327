package main

import (
	"context"
	"fmt"

	"couchgate/internal/config"
)

type clearDevCommand struct {
	config.Store `embed:""`
}

func (c *clearDevCommand) Run(ctx context.Context, out terminal) error {
	opened, err := openExisting(ctx, c.Store, verbose(out))
	if err != nil {
		return err
	}
	defer opened.Close()
	revoked, err := opened.Registry.ClearDev(ctx)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out.stdout, "API keys revoked: %d. Roles and memberships are unchanged, "+
		"and passwords that were set under --dev still work only with it.\n", revoked)
	return err
}
