package main

import (
	"context"
	"fmt"
	"io"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/deployment/archive"
	"couchgate/internal/store/transfer"
)

type exportCommand struct {
	Tenant       string `arg:"" help:"The tenant's id."`
	File         string `arg:"" help:"A new file, such as band.tar.gz, or - for standard output."`
	config.Store `embed:""`
}

func (c *exportCommand) Run(ctx context.Context, out terminal) error {
	b, err := openExisting(ctx, c.Store, deployment.Options{Logger: out.logger()})
	if err != nil {
		return err
	}
	defer b.Close()
	id, err := b.Registry.ResolveTenant(ctx, c.Tenant)
	if err != nil {
		return err
	}
	tenant, err := b.Registry.FreshTenant(ctx, id)
	switch {
	case err != nil:
		return err
	case tenant == nil:
		return fmt.Errorf("there is no tenant %q; give its id, not its name", c.Tenant)
	case tenant.Purged:
		return fmt.Errorf("%s has been purged", id)
	}
	export := archive.Export{Store: b.Couch, Registry: b.Registry, Logger: b.Logger(), Tenant: tenant, Progress: transfer.NewReport(out.stderr, out.stderr).Progress}
	return writeArchive(c.File, out, "It holds the members' names and addresses.", func(to io.Writer) (archive.Summary, error) {
		return export.WriteArchive(ctx, to)
	})
}
