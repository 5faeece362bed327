package main

import (
	"context"
	"fmt"
	"time"

	"couchgate/internal/auth"
	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

type tokenCommand struct {
	Sub    string        `required:"" help:"The user: their id without user_. A new one is created at first use of the token."`
	Name   string        `help:"A new user's name."`
	Email  string        `help:"A new user's email address, which counts as verified."`
	TTL    time.Duration `name:"ttl" default:"1h" fallback:"token-ttl" help:"The token's lifetime. The server's token-ttl is used if it is set."`
	Tenant string        `help:"The active tenant, in place of the user's stored one."`

	config.Store `embed:""`
}

// AfterApply checks the settings, so that a wrong one is a usage error.
func (c *tokenCommand) AfterApply() error {
	switch err := auth.CheckSubject(c.Sub); {
	case err != nil:
		return fmt.Errorf("--sub %w", err)
	case c.Email != "" && registry.CheckEmail("email", c.Email) != nil:
		return fmt.Errorf("--email: %q is not one bare address, such as ann@example.com", c.Email)
	case c.TTL < time.Second:
		return fmt.Errorf("--ttl must be at least 1s, not %s", c.TTL)
	}
	return nil
}

func (c *tokenCommand) Run(ctx context.Context, out terminal) error {
	opened, err := openOrCreate(ctx, c.Store, deployment.Options{Logger: out.logger()}, out)
	if err != nil {
		return err
	}
	defer opened.Close()

	token := ident.Token{Sub: c.Sub, Name: c.Name, Email: c.Email, EmailVerified: c.Email != "", ActiveTenant: c.Tenant}
	if err := opened.Stamp(ctx, &token); err != nil {
		return err
	}
	authority, err := opened.Authority(auth.Options{})
	if err != nil {
		return err
	}
	token.ExpiresAt = time.Now().Add(c.TTL)
	signed, err := authority.Sign(ctx, token)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(out.stdout, signed)
	return err
}
