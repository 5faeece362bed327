package main

import (
	"context"
	"fmt"
	"io"
	"strings"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/deployment/archive"
	"couchgate/internal/store/embedded"
	"couchgate/internal/store/transfer"
)

type backupCommand struct {
	Destination  string            `arg:"" help:"On CouchDB, a new file for the archive, or - for standard output. On the embedded store, a folder that is new or empty and becomes a data folder; or for an archive, - or a name that ends in .tar.gz."`
	SharedDBs    []config.SharedDB `name:"shared-db" placeholder:"NAME[:rw]" help:"The shared databases, as serve has them. An archive needs this only for one that the server has not served yet."`
	config.Store `embed:""`
}

const keepPrivate = "It holds the deployment's keys: keep it private."

func (c *backupCommand) Run(ctx context.Context, out terminal) error {
	if c.CouchDBURL != "" || c.Destination == "-" || strings.HasSuffix(c.Destination, ".tar.gz") {
		return c.toArchive(ctx, out)
	}
	if err := embedded.Backup(ctx, c.DataDir, c.Destination); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out.stdout, "Backed up %s to %s. %s\n", c.DataDir, c.Destination, keepPrivate)
	return err
}

func (c *backupCommand) toArchive(ctx context.Context, out terminal) error {
	if c.CouchDBURL == "" {
		if err := requireEmbedded(c.DataDir); err != nil {
			return err
		}
	}
	b, err := deployment.Connect(ctx, c.Store, deployment.Options{Logger: out.logger()})
	if err != nil {
		return err
	}
	defer b.Close()
	backup := archive.Backup{Store: b.Couch, Prefix: c.DBPrefix, Logger: b.Logger(), Progress: transfer.NewReport(out.stderr, out.stderr).Progress}
	for _, db := range c.SharedDBs {
		backup.Shared = append(backup.Shared, db.Name)
	}
	return writeArchive(c.Destination, out, keepPrivate, func(to io.Writer) (archive.Summary, error) { return backup.WriteArchive(ctx, to) })
}
