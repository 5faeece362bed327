package main

import (
	"context"
	"errors"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/ops/mover"
	"couchgate/internal/store/transfer"
)

type moveCommand struct {
	config.Store `embed:""`
}

// AfterApply makes a missing target a usage error.
func (c *moveCommand) AfterApply() error {
	if c.CouchDBURL == "" {
		return errors.New("--couchdb-url: move needs the CouchDB to move to")
	}
	return nil
}

func (c *moveCommand) Run(ctx context.Context, out terminal) error {
	if err := requireEmbedded(c.DataDir); err != nil {
		return err
	}
	options, local := deployment.Options{Logger: out.logger()}, c.Store
	local.CouchDBURL = ""
	from, err := deployment.Connect(ctx, local, options)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := deployment.Connect(ctx, c.Store, options)
	if err != nil {
		return err
	}
	defer to.Close()

	report := transfer.NewReport(out.stdout, out.stderr)
	did, err := mover.Run(ctx, mover.Options{From: from.Couch, To: to.Couch, Shards: c.CouchDBShards, Report: report})
	if err != nil {
		return err
	}
	report.Say("Databases: %d. Documents checked: %d. Revisions copied: %d. Differences: %d.", did.Databases, did.Documents, did.Copied, did.Faults)
	switch {
	case did.Changed:
		return errors.New("the embedded store was written to meanwhile: stop the server, and run the same command to copy the rest")
	case did.Faults > 0 && did.Faults == did.ViewFaults:
		return errors.New(`every document is copied, but the views on the lines that begin with "differs" answer otherwise in CouchDB: ` +
			"correct their functions, then run the same command again")
	case did.Faults > 0:
		return errors.New(`the copy is not complete: see the lines that begin with "differs", then run the same command again`)
	}
	report.Say("The deployment is now in %s. Start the server with --couchdb-url.\n"+
		"If it still runs on the embedded store, first stop it and run this command once more.", to.Description)
	return nil
}
