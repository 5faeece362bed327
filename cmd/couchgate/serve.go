package main

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/alecthomas/kong"

	"couchgate/internal/auth"
	"couchgate/internal/config"
	"couchgate/internal/databases/catalog"
	"couchgate/internal/events/webhooks"
	"couchgate/internal/server"
)

type serveCommand struct {
	config.Serve `embed:""`
}

func (c *serveCommand) Run(ctx context.Context, out terminal, parsed *kong.Context) error {
	hooks, err := servedWebhooks(&c.Serve)
	if err = cmp.Or(err, auth.CheckOrganizations(c.Issuers)); err != nil {
		return usageError{err}
	}
	return server.Run(ctx, c.Serve, server.Options{
		Version: buildVersion(), Banner: out.stdout, Log: out.stderr, Webhooks: hooks,
		UnknownVariables: config.UnknownVariables(parsed.Model, os.Environ()),
	})
}

// servedWebhooks also checks each webhook's app, so that one for a misspelt app does not stay silent for ever.
func servedWebhooks(c *config.Serve) ([]*webhooks.Hook, error) {
	offered := catalog.Catalog{Apps: c.Apps, SelfService: c.SelfService}
	for _, hook := range c.Webhooks {
		if hook.App != "" && !offered.TenantsHave(hook.App) {
			return nil, fmt.Errorf("%s: no --app or --self-service names %q", hook.Origin, hook.App)
		}
	}
	return webhooks.New(c.Webhooks)
}
