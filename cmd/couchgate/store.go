package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/registry"
	"couchgate/internal/rules"
	"couchgate/internal/store/embedded/storage"
)

var errNoDeployment = errors.New("there is no deployment")

// requireEmbedded fails where opening the embedded store would create one.
func requireEmbedded(dir string) error {
	_, err := os.Stat(filepath.Join(dir, storage.FileName))
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: %s holds no embedded store; check --data-dir", errNoDeployment, dir)
	}
	return err
}

// openOrCreate is for a command that may come before the server's first start.
// It says when it creates a store, since a mistyped folder looks the same.
func openOrCreate(ctx context.Context, settings config.Store, options deployment.Options, out terminal) (*deployment.Backend, error) {
	if settings.CouchDBURL == "" && errors.Is(requireEmbedded(settings.DataDir), errNoDeployment) {
		fmt.Fprintf(out.stderr, "Creating a new store in %s. Only a server with this --data-dir will accept its tokens and keys.\n", settings.DataDir)
	}
	return deployment.Open(ctx, settings, options)
}

// openExisting fails with errNoDeployment where openOrCreate would make one.
func openExisting(ctx context.Context, settings config.Store, options deployment.Options) (*deployment.Backend, error) {
	if settings.CouchDBURL == "" {
		if err := requireEmbedded(settings.DataDir); err != nil {
			return nil, err
		}
	}
	b, err := deployment.Connect(ctx, settings, options)
	if err != nil {
		return nil, err
	}
	name := b.Couch.RegistryName()
	exists, err := b.Couch.Admin().DBExists(ctx, name)
	if exists {
		b.Registry, err = registry.Open(ctx, b.Couch.Admin().DB(name), registry.Options{Logger: b.Logger()})
	}
	if err == nil && !exists || errors.Is(err, registry.ErrEmpty) {
		err = fmt.Errorf("%w named %q in the store (%s); check --db-prefix", errNoDeployment, settings.DBPrefix, b.Description)
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// findTenant returns the tenant that a command names.
func findTenant(ctx context.Context, b *deployment.Backend, named string) (*registry.Tenant, error) {
	id, err := b.Registry.ResolveTenant(ctx, named)
	if err != nil {
		return nil, err
	}
	tenant, err := b.Registry.FreshTenant(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case tenant == nil:
		return nil, fmt.Errorf("there is no tenant %q; give its id, not its name", named)
	case tenant.Purged:
		return nil, fmt.Errorf("%s has been purged", id)
	}
	return tenant, nil
}

// withGates opens a deployment for a command that works under its rules.
func withGates(ctx context.Context, settings config.Store, out terminal, work func(*deployment.Backend, *rules.Service) error) error {
	b, err := openExisting(ctx, settings, deployment.Options{Logger: out.logger()})
	if err != nil {
		return err
	}
	// Only Open signs the service users in and notices a restore, and it would make a deployment that is missing.
	b.Close()
	if b, err = deployment.Open(ctx, settings, deployment.Options{Logger: out.logger()}); err != nil {
		return err
	}
	defer b.Close()
	gates := rules.New(rules.Options{Store: b.Couch, Registry: b.Registry, Logger: b.Logger()})
	defer gates.Close()
	return work(b, gates)
}
