package main

import (
	"context"
	"os"

	"github.com/alecthomas/kong"

	"couchgate/internal/config"
	"couchgate/internal/server"
)

func (commands) Serve() kong.Option {
	return kong.DynamicCommand("serve", "Run the server.", "", &serveCommand{})
}

type serveCommand struct {
	config.Serve `embed:""`
}

func (c *serveCommand) Run(ctx context.Context, out terminal, parsed *kong.Context) error {
	return server.Run(ctx, c.Serve, server.Options{
		Version: buildVersion(), Banner: out.stdout, Log: out.stderr,
		UnknownVariables: config.UnknownVariables(parsed.Model, os.Environ()),
	})
}
