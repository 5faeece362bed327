package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/ident"
	"couchgate/internal/rules"
	"couchgate/internal/store/transfer"
)

type rollbackCommand struct {
	Tenant       string    `arg:"" help:"The tenant's id."`
	Database     string    `name:"app" required:"" placeholder:"NAME" help:"The app, which must have rules."`
	To           time.Time `required:"" placeholder:"TIME" help:"Undo what was written after this, such as 2030-01-31T12:00:00Z."`
	By           []string  `narrows:"" placeholder:"USER" help:"Undo only what this user or API key wrote, as the history names them."`
	DryRun       bool      `help:"Say what would be undone, and change nothing."`
	config.Store `embed:""`
}

func (c *rollbackCommand) Run(ctx context.Context, out terminal) error {
	if c.To.After(time.Now()) {
		return usageError{errors.New("--to is in the future; check its time zone")}
	}
	return withGates(ctx, c.Store, out, func(b *deployment.Backend, service *rules.Service) error {
		return c.rollBack(ctx, b, service, out)
	})
}

func (c *rollbackCommand) rollBack(ctx context.Context, b *deployment.Backend, service *rules.Service, out terminal) error {
	tenant, err := findTenant(ctx, b, c.Tenant)
	if err != nil {
		return err
	}
	if inForce, err := service.InForce(ctx, c.Database); err != nil {
		return err
	} else if inForce == nil {
		return fmt.Errorf("the app %q has no rules, and so no history", c.Database)
	}
	if names, err := b.Couch.TenantDatabases(ctx, tenant.ID); err != nil {
		return err
	} else if !slices.Contains(names, c.Database) {
		return fmt.Errorf("%s has never used the app %q", tenant.ID, c.Database)
	}

	report, undone, left := transfer.NewReport(out.stdout, out.stderr), 0, 0
	rollback := rules.Rollback{To: c.To, DryRun: c.DryRun, Report: func(u rules.Undone) {
		if u.Action != "" {
			undone++
			report.Finding(u.Action, u.ID, fmt.Sprintf("%q", u.Fields))
		}
		if u.Left != "" {
			left++
			report.Finding("left", u.ID, u.Left)
		}
	}}
	for _, named := range c.By {
		user, err := b.Registry.ResolveUser(ctx, named)
		if err != nil {
			return err
		}
		rollback.By = append(rollback.By, user, ident.UserID(named))
	}
	if err := service.Gate(rules.Database{Tenant: tenant.ID, App: c.Database}).UnruledWriter("operator", nil).RollBack(ctx, rollback); err != nil {
		return fmt.Errorf("stopped after %d documents; run it again to go on: %w", undone, err)
	}
	if c.DryRun {
		report.Say("Documents that would be rolled back: %d. Nothing was changed.", undone)
	} else {
		report.Say("Documents rolled back: %d.", undone)
	}
	if left > 0 {
		return fmt.Errorf("documents with changes that cannot be undone, on the lines that begin with \"left\": %d", left)
	}
	return nil
}
