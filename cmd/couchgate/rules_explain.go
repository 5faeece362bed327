package main

import (
	"context"
	"fmt"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/rules"
)

type explainRulesCommand struct {
	config.Store `embed:""`

	Tenant string `required:"" help:"The tenant's id."`
	User   string `required:"" help:"The member's id."`
	DB     string `name:"app" required:"" env:"-" help:"The app."`
	Doc    string `required:"" help:"The document's id."`
}

func (c *explainRulesCommand) Run(ctx context.Context, out terminal) error {
	return withGates(ctx, c.Store, out, func(b *deployment.Backend, gates *rules.Service) error {
		found, err := findTenant(ctx, b, c.Tenant)
		if err != nil {
			return err
		}
		tenant := found.ID
		user, err := b.Registry.ResolveUser(ctx, c.User)
		if err != nil {
			return err
		}
		if exists, err := b.Couch.OpenDatabase(ctx, tenant, c.DB); err != nil {
			return err
		} else if !exists {
			return fmt.Errorf("the tenant %q has no database %q", c.Tenant, c.DB)
		}
		explanation, err := gates.Explain(ctx, rules.Database{Tenant: tenant, App: c.DB}, user, c.Doc)
		if err == nil {
			_, err = fmt.Fprintln(out.stdout, explanation)
		}
		return err
	})
}
