package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"text/tabwriter"

	"couchgate/acl"
	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/registry"
)

type apiKeyCommand struct {
	Create createKeyCommand `cmd:"" help:"Create a key, and print it. It cannot be shown again."`
	List   listKeysCommand  `cmd:"" help:"List the keys."`
	Revoke revokeKeyCommand `cmd:"" help:"Revoke a key, at once and on every instance."`
}

type createKeyCommand struct {
	Name        string   `required:"" help:"What the key is for."`
	Permissions []string `name:"permission" narrows:"" placeholder:"NAME" help:"USER_CREATE, USER_READ, USER_UPDATE, USER_DELETE, USER_LIST or USER_ROLE_MANAGE, which are the default; DATA_READ, DATA_WRITE, TENANT_MANAGE or EVENT_READ."`
	// Not --app, which the settings file and COUCHGATE_APP would fill in.
	Apps    []string `name:"only-app" narrows:"" placeholder:"NAME" help:"Limit the key to the data of these apps."`
	Tenants []string `name:"only-tenant" narrows:"" placeholder:"ID" help:"Limit the key to these tenants."`

	config.Store `embed:""`
}

// AfterApply checks the settings, so that a wrong one is a usage error.
func (c *createKeyCommand) AfterApply() error {
	if err := registry.CheckName("name", c.Name); err != nil {
		return fmt.Errorf("--name: %w", err)
	}
	for _, permission := range c.Permissions {
		if !slices.Contains(acl.KeyPermissions(), permission) {
			return fmt.Errorf("--permission: %q is not one of %s", permission, strings.Join(acl.KeyPermissions(), ", "))
		}
	}
	// Which apps there are is a setting of the server, and not known here.
	for _, app := range c.Apps {
		if !dbname.Legal(app) {
			return fmt.Errorf("--only-app: %q is not an app: %s", app, dbname.NamingRule)
		}
	}
	return acl.ScopeAPIKey(c.permissions(), c.scope())
}

func (c *createKeyCommand) permissions() []string {
	if len(c.Permissions) == 0 {
		return acl.Permissions()
	}
	return slices.DeleteFunc(acl.KeyPermissions(), func(permission string) bool { return !slices.Contains(c.Permissions, permission) })
}

func (c *createKeyCommand) scope() ident.KeyScope {
	scope := ident.KeyScope{Apps: c.Apps}
	for _, tenant := range c.Tenants {
		scope.Tenants = append(scope.Tenants, ident.TenantID(tenant))
	}
	return scope
}

func (c *createKeyCommand) Run(ctx context.Context, out terminal) error {
	opened, err := openOrCreate(ctx, c.Store, verbose(out), out)
	if err != nil {
		return err
	}
	defer opened.Close()
	_, text, err := opened.Registry.CreateAPIKey(ctx, c.Name, "operator", c.permissions(), c.scope())
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(out.stdout, text)
	return err
}

type listKeysCommand struct {
	config.Store `embed:""`
}

func (c *listKeysCommand) Run(ctx context.Context, out terminal) error {
	return withKeys(ctx, c.Store, out, func(_ *registry.Registry, all []*registry.APIKey) error {
		table := tabwriter.NewWriter(out.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ID\tNAME\tCREATED\tPERMISSIONS")
		for _, key := range all {
			permissions := strings.Join(key.Permissions, ",")
			if len(key.Apps) > 0 {
				permissions += fmt.Sprint(" only in the apps ", key.Apps)
			}
			if len(key.Tenants) > 0 {
				permissions += fmt.Sprint(" only in the tenants ", key.Tenants)
			}
			if key.Dev {
				permissions += " (works only with --dev)"
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", key.ID, key.Name, registry.Timestamp(key.CreatedAt), permissions)
		}
		return table.Flush()
	})
}

type revokeKeyCommand struct {
	Key string `arg:"" name:"id" help:"The key's id, its name, or the key itself."`

	config.Store `embed:""`
}

func (c *revokeKeyCommand) Run(ctx context.Context, out terminal) error {
	return withKeys(ctx, c.Store, out, func(keys *registry.Registry, all []*registry.APIKey) error {
		named := slices.DeleteFunc(all, func(key *registry.APIKey) bool {
			return c.Key != key.ID && c.Key != key.Name && !strings.HasPrefix(c.Key, registry.APIKeyPrefix+key.ID+"_")
		})
		switch len(named) {
		case 0:
			return fmt.Errorf("%w; couchgate apikey list shows the ids", registry.ErrNoAPIKey)
		case 1:
			return keys.RevokeAPIKey(ctx, named[0].ID)
		}
		return fmt.Errorf("%d keys have this name; give the id, which couchgate apikey list shows", len(named))
	})
}

func withKeys(ctx context.Context, settings config.Store, out terminal, use func(*registry.Registry, []*registry.APIKey) error) error {
	b, err := openExisting(ctx, settings, verbose(out))
	if err != nil {
		return err
	}
	defer b.Close()
	all, err := b.Registry.APIKeys(ctx)
	if err != nil {
		return err
	}
	return use(b.Registry, all)
}

// verbose also tells the operator when the command waits for CouchDB. Audit lines are written at any level.
func verbose(out terminal) deployment.Options {
	return deployment.Options{Logger: slog.New(slog.NewTextHandler(out.stderr, nil))}
}
