// Package embedded speaks CouchDB's HTTP protocol on top of SQLite, for
// deployments without a CouchDB.
//
// Its administrator's password is no secret, so a Store must never be put on a
// listener: reach it in process, through RoundTrip.
package embedded

import (
	"cmp"
	"context"
	"log/slog"

	"couchgate/internal/cache"
	"couchgate/internal/store/embedded/javascript"
	"couchgate/internal/store/embedded/storage"
	"couchgate/internal/store/embedded/views"
)

// The server admin's credentials.
const (
	AdminName     = "admin"
	AdminPassword = "in-process"
)

// Options are a Store's settings.
type Options struct {
	// Logger records faults. Nil discards them.
	Logger *slog.Logger
	// AsIs is for looking without changing. Open creates nothing (the error wraps
	// fs.ErrNotExist), migrates nothing (ErrOldFormat) and reclaims no space, and writes fail.
	AsIs bool
}

// ErrOldFormat says that a data directory must be migrated, which Options.AsIs forbids.
var ErrOldFormat = storage.ErrOldFormat

// Format is the version of the stored format that this build writes.
func Format() int { return storage.Format() }

// Store is an open data directory. Other processes may have it open too.
type Store struct {
	engine *storage.Engine
	logger *slog.Logger
	// The caches are keyed by all that their values derive from, so they cannot go stale.
	accounts       *cache.Cache[string, *account]
	securities     *cache.Cache[string, *security]
	validatorCache *cache.Cache[designVersion, []validator]
	viewNodes      *cache.Cache[nodeName, views.Node]

	tenants    *tenants
	javascript *javascript.Pool

	// closing ends feeds and replies that nobody reads.
	closing context.Context
	stop    context.CancelFunc
}

// Open opens a data directory, and creates it if need be.
func Open(dir string, options Options) (*Store, error) {
	logger := cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	engine, err := storage.Open(dir, logger, options.AsIs)
	if err != nil {
		return nil, err
	}
	s := &Store{
		engine: engine, logger: logger, tenants: newTenants(), javascript: javascript.NewPool(logger),
		validatorCache: cache.NewWeighted(64<<20, sizeOfValidators),
		viewNodes:      cache.NewWeighted(32<<20, func(_ nodeName, node views.Node) int { return node.Size() }),
		accounts:       cache.New[string, *account](64),
		securities:     cache.New[string, *security](64),
	}
	s.closing, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Close ends open feeds, waits for running transactions and closes the files. Later requests get 503.
func (s *Store) Close() error {
	s.stop()
	s.javascript.Close()
	return s.engine.Close()
}
