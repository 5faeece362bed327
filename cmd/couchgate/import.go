package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"

	eval "couchgate/acl/rules"
	"couchgate/internal/config"
	"couchgate/internal/config/textfile"
	"couchgate/internal/deployment"
	"couchgate/internal/ops/importer"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/store/transfer"
)

type importCommand struct {
	Archive string `arg:"" optional:"" help:"A file from export or backup. Without it, --from is needed."`
	As      string `placeholder:"ID" help:"Restore a tenant's archive as a team with this id."`

	Rules          string `placeholder:"DIR" help:"Folder of <app>.yaml rules, to put in force for the apps that have none."`
	MembersReadAll bool   `help:"Go on although members would read the documents that a read rule hid in the source."`

	From              string `secret:"" placeholder:"URL" help:"The shared database, or with --per-user the server, with credentials in the URL or in the next two settings. It is only read."`
	FromUser          string `placeholder:"NAME" help:"A user who may read it."`
	FromPassword      string `secret:"" placeholder:"SECRET" help:"That user's password."`
	UsersFrom         string `secret:"" placeholder:"NAME|URL" help:"A further database of users and tenants, such as mycouch's couch-sitter. A name is looked for on the same server."`
	PerUser           bool   `help:"The source has a database for each user: couch_peruser's, or with --users-from couch-auth's or superlogin's."`
	HashIterations    string `placeholder:"JSON" help:"couch-auth's setting security.iterations, if it has one."`
	Subs              string `placeholder:"FILE" help:"Subjects, one on each line, for the people whom the source knows only by a hash."`
	TenantField       string `default:"tenant_id" help:"The field that names a document's tenant."`
	Into              string `placeholder:"NAME" help:"The name of each tenant's database. By default it is that of the source."`
	CreateTenants     bool   `help:"Make a tenant without members for each id that has no tenant document."`
	IntoExistingTeams bool   `help:"Place documents whose tenant has no tenant document with the team that has its id here, whoever made that team."`
	BatchSize         int    `default:"2000" help:"Documents between two points that a later run can go on from."`
	Rescan            bool   `help:"Read the whole source again, not only what is new since the last run."`
	DryRun            bool   `help:"Report what would be done, and write nothing."`

	config.Store `embed:""`

	options    importer.Options
	givenRules map[string]eval.Source
}

// AfterApply checks the settings, so that a wrong one is a usage error.
func (c *importCommand) AfterApply() error {
	const largestBatch = 10_000
	if err := c.readRules(); err != nil {
		return err
	}
	switch {
	case c.Archive != "":
		return c.checkArchiveFlags()
	case c.From == "":
		return errors.New("name an archive to restore, or give --from=URL")
	case c.As != "":
		return errors.New("--as goes with an archive, not with --from")
	case c.HashIterations != "" && !c.PerUser:
		return errors.New("--hash-iterations goes with --per-user")
	}
	if info, err := os.Stat(c.From); err == nil && info.Mode().IsRegular() {
		return errors.New("--from: expected a database's URL; to restore an archive, name it without a flag")
	}
	var iterations [][2]int64
	if c.PerUser {
		var err error
		if iterations, err = c.checkPerUserFlags(); err != nil {
			return err
		}
	}
	source, err := transfer.OpenSource(c.From, c.FromUser, c.FromPassword, c.CouchDBTimeout)
	if err != nil {
		return fmt.Errorf("cannot use --from: %w", err)
	}
	c.options = importer.Options{
		Source: source, TenantField: c.TenantField, Database: cmp.Or(c.Into, source.Name), Iterations: iterations,
		CreateTenants: c.CreateTenants, IntoExistingTeams: c.IntoExistingTeams, BatchSize: c.BatchSize, Rescan: c.Rescan, DryRun: c.DryRun,
	}
	if people := source; c.UsersFrom != "" {
		if people.Name = c.UsersFrom; strings.ContainsAny(c.UsersFrom, ":@") {
			if people, err = transfer.OpenSource(c.UsersFrom, "", "", c.CouchDBTimeout); err != nil {
				return fmt.Errorf("cannot use --users-from: %w", err)
			}
		}
		// Credentials go only to the server that they were given for.
		if people.Server == source.Server && !strings.Contains(c.UsersFrom, "@") {
			people.Transport = source.Transport
		}
		c.options.People = &people
	}
	switch err := config.CheckDatabaseName(c.options.Database); {
	case err != nil:
		return fmt.Errorf("--into: %w", err)
	case c.TenantField == "" || strings.HasPrefix(c.TenantField, "_"):
		return errors.New("--tenant-field: expected the name of one of the documents' own fields")
	case c.BatchSize < 1 || c.BatchSize > largestBatch:
		return fmt.Errorf("--batch-size: must be from 1 to %d, not %d", largestBatch, c.BatchSize)
	case c.Subs == "":
		return nil
	}
	text, err := textfile.Read(c.Subs)
	if err != nil {
		return fmt.Errorf("--subs: %w", err)
	}
	for line := range strings.Lines(string(text)) {
		if sub := strings.TrimSpace(line); sub != "" {
			c.options.Subs = append(c.options.Subs, sub)
		}
	}
	return nil
}

func (c *importCommand) Run(ctx context.Context, out terminal) error {
	if c.Archive != "" {
		return c.restoreArchive(ctx, out)
	}
	if err := c.checkSources(ctx); err != nil {
		return err
	}
	if err := c.requireSourcesReadRule(ctx, out); err != nil {
		return err
	}
	target, err := c.openTarget(ctx, out)
	if err != nil {
		return err
	}
	defer target.Close()
	options := c.options
	options.Store, options.Registry, options.Report = target.Couch, target.Registry, transfer.NewReport(out.stdout, out.stderr)
	if !c.DryRun {
		if err := c.addRules(ctx, target.Registry, options.Report); err != nil {
			return err
		}
	}
	run := importer.Run
	if c.PerUser {
		run = importer.RunPerUser
	}
	did, err := run(ctx, options)
	if err != nil {
		return fmt.Errorf("the import stopped, and the same command goes on from there: %w", err)
	}
	if c.DryRun {
		options.Report.Say("Dry run: nothing was written.\nUsers: %d. Tenants: %d.", did.Users, did.Tenants)
	} else {
		options.Report.Say("Users: %d (%d new). Tenants: %d (%d new).", did.Users, did.NewUsers, did.Tenants, did.NewTenants)
	}
	options.Report.Say("Documents: %d (%d leaf revisions), in %d databases named %s. Unplaced: %d.",
		did.Documents, did.Revisions, did.Databases, options.Database, did.Unplaced)
	if did.Unplaced > 0 {
		return errors.New(`not everything has a place: see the lines that begin with "unplaced"`)
	}
	return nil
}

// checkSources comes before the target is touched, so that a mistyped source leaves nothing behind.
func (c *importCommand) checkSources(ctx context.Context) error {
	for _, source := range []*transfer.Source{&c.options.Source, c.options.People} {
		if source == nil {
			continue
		}
		if source.Server == c.CouchDBURL && dbname.Owned(c.DBPrefix, source.Name) {
			return fmt.Errorf("%s is part of the deployment that it would be imported into", source)
		}
		if _, err := source.Info(ctx); err != nil {
			return fmt.Errorf("cannot read %s: %w", source, err)
		}
	}
	return nil
}

// openTarget leaves the store as it is in a dry run.
func (c *importCommand) openTarget(ctx context.Context, out terminal) (*deployment.Backend, error) {
	if c.DryRun {
		return c.openIfExists(ctx, out)
	}
	return deployment.Open(ctx, c.Store, deployment.Options{Logger: out.logger()})
}

// openIfExists returns an empty Backend if there is no deployment yet.
func (c *importCommand) openIfExists(ctx context.Context, out terminal) (*deployment.Backend, error) {
	var target *deployment.Backend
	err := c.requireRegistry(ctx)
	if err == nil {
		target, err = openExisting(ctx, c.Store, deployment.Options{Logger: out.logger()})
	}
	if errors.Is(err, errNoDeployment) {
		return new(deployment.Backend), nil
	}
	return target, err
}

// requireRegistry looks into a CouchDB without connecting, which would create its system databases.
func (c *importCommand) requireRegistry(ctx context.Context) error {
	if c.CouchDBURL == "" {
		return nil
	}
	db, err := transfer.OpenSource(c.CouchDBURL+"/"+dbname.Registry(c.DBPrefix), c.CouchDBUser, c.CouchDBPassword, c.CouchDBTimeout)
	if err == nil {
		_, err = db.Info(ctx)
	}
	if transfer.Status(err) == http.StatusNotFound {
		return errNoDeployment
	}
	return err
}
