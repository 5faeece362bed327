// Package deployment opens the store that the settings name, with the registry in it.
// The packages above it do not know whether that is CouchDB or the embedded store.
package deployment

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync/atomic"
	"time"

	"couchgate/internal/auth"
	"couchgate/internal/config"
	"couchgate/internal/deployment/archive"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit/trail"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/embedded"
)

// Options is what a server adds to the store's settings. The zero value suits a command.
type Options struct {
	Logger *slog.Logger
	Limits registry.Limits
	// Dev is as in registry.Options.
	Dev bool
	// Observe is told how long each call to the store took.
	Observe func(operation string, took time.Duration)
	// ActiveTenantChanged is as in registry.Options.
	ActiveTenantChanged func(context.Context, *registry.User)
}

// Backend is an open store.
type Backend struct {
	Couch *couch.Store
	// Registry is nil after Connect alone.
	Registry *registry.Registry
	// Trail stores the audit lines of Logger.
	Trail *trail.Trail
	// Description says where the data is, and holds no credentials.
	Description string

	embedded *embedded.Store
	log      *slog.Logger
	sweeps   chan sweepScope
	// dataDir is empty for CouchDB.
	dataDir        string
	lastWriteCheck atomic.Pointer[time.Time]
}

// Open connects to the store and prepares it, unless that is done already.
func Open(ctx context.Context, settings config.Store, options Options) (*Backend, error) {
	b, err := Connect(ctx, settings, options)
	if err != nil {
		return nil, err
	}
	if err := b.prepare(ctx, options); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// Connect is Open without the registry and the service users, for copying a deployment into the store.
func Connect(ctx context.Context, settings config.Store, options Options) (b *Backend, err error) {
	b = &Backend{Description: "CouchDB at " + settings.CouchDBURL, log: cmp.Or(options.Logger, slog.Default()), sweeps: make(chan sweepScope, maxQueuedSweeps)}
	connection := couch.Options{
		URL: settings.CouchDBURL, User: settings.CouchDBUser, Password: settings.CouchDBPassword,
		Prefix: settings.DBPrefix, Shards: settings.CouchDBShards,
		Wait: settings.CouchDBWait, Timeout: settings.CouchDBTimeout,
		Logger: b.log, Observe: options.Observe,
	}
	if settings.CouchDBURL == "" {
		dir, err := filepath.Abs(settings.DataDir)
		if err != nil {
			return nil, err
		}
		if b.embedded, err = embedded.Open(dir, embedded.Options{Logger: b.log}); err != nil {
			return nil, err
		}
		b.dataDir, b.Description = dir, "embedded, in "+dir
		connection.Transport, connection.User, connection.Password = b.embedded, embedded.AdminName, embedded.AdminPassword
	}
	if b.Couch, err = couch.Connect(ctx, connection); err != nil {
		b.Close()
		return nil, err
	}
	b.Trail = trail.New(b.Couch, b.log)
	b.log = b.Trail.Logger()
	return b, nil
}

// Logger is that of the options, with its audit lines also going to the stored trail.
func (b *Backend) Logger() *slog.Logger { return b.log }

func (b *Backend) prepare(ctx context.Context, options Options) error {
	db, err := b.Couch.RegistryDB(ctx)
	if err == nil {
		err = archive.RequireRestoreFinished(ctx, b.Couch)
	}
	if err != nil {
		return err
	}
	b.Registry, err = registry.Open(ctx, db, registry.Options{
		Logger: b.log, Limits: options.Limits, Dev: options.Dev, NewKey: auth.NewKey,
		ActiveTenantChanged: options.ActiveTenantChanged, AccessEnded: b.queueSweep,
	})
	if err == nil {
		err = archive.NoteIfRestored(ctx, b.Couch, b.Registry)
	}
	if err != nil {
		return err
	}
	return b.Couch.Provision(ctx, b.Registry.Secret())
}

// Close lets go of the store.
func (b *Backend) Close() {
	if b.Trail != nil {
		b.Trail.Close()
	}
	if b.Registry != nil {
		b.Registry.Close()
	}
	if b.Couch != nil {
		b.Couch.Close()
	}
	if b.embedded != nil {
		if err := b.embedded.Close(); err != nil {
			b.log.Error("closing the embedded store", "error", err)
		}
	}
}

// DiscardErased has the store drop the registry's old revisions, which still hold erased names and addresses. The embedded
// store has also cleared its files when this returns. CouchDB only starts a compaction, which ends in its own time.
func (b *Backend) DiscardErased(ctx context.Context) error {
	if b.embedded != nil {
		return b.embedded.DiscardDeleted(ctx, b.Couch.RegistryName())
	}
	_, err := b.Couch.Call(ctx, http.MethodPost, couch.Path(b.Couch.RegistryName())+"/_compact", nil, nil)
	return err
}
