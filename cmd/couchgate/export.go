package main

import (
	"context"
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
	tenant, err := findTenant(ctx, b, c.Tenant)
	if err != nil {
		return err
	}
	export := archive.Export{Store: b.Couch, Registry: b.Registry, Logger: b.Logger(), Tenant: tenant, Progress: transfer.NewReport(out.stderr, out.stderr).Progress}
	return writeArchive(c.File, out, "It holds the members' names and addresses.", func(to io.Writer) (archive.Summary, error) {
		return export.WriteArchive(ctx, to)
	})
}
