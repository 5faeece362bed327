// Package backoffice is the back-office API: it lets an app's server, and the
// console, manage the registry's users. api/openapi.yaml is its contract.
package backoffice

import (
	"context"
	"crypto/sha256"
	"log/slog"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/databases/catalog"
	"couchgate/internal/databases/usage"
	"couchgate/internal/events"
	"couchgate/internal/events/webhooks"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/metrics"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit/trail"
	"couchgate/internal/store/couch"
)

// sweepEvery is how often expired idempotency keys are removed.
const sweepEvery = time.Hour

// Options is what the routes need.
type Options struct {
	Registry *registry.Registry
	Store    *couch.Store
	Metrics  *metrics.Metrics
	Logger   *slog.Logger
	Trail    *trail.Trail
	Webhooks []*webhooks.Hook
	Events   *events.Log
	// StoreKind and Version are shown in the overview.
	StoreKind, Version string
	// CheckWrites returns why the store does not take writes, or nil.
	CheckWrites func(context.Context) error
	// Dev says that the server runs with --dev. A password that is set then works only then.
	Dev bool

	// Authenticate checks a user's bearer token, and puts the caller into the request's context.
	Authenticate func(echo.Context) (*ident.Caller, error)
	Sign         func(context.Context, ident.Token) (string, error)
	TokenTTL     time.Duration
	AdminSubs    []string
	Roles        acl.RolePermissions
	Catalog      catalog.Catalog
	// App returns the app that a request's path begins with, or "".
	App func(*http.Request) string

	Body            strictjson.Limits
	MaxMetadataSize int
	MaxTenantSize   int64
	MaxDeviceKeys   int
	// CreateRate is each caller's idempotent creations a second, and LoginFailures each name's failures a minute. 0 is no limit.
	CreateRate, LoginFailures int
}

// Service implements wire.ServerInterface. Its handlers get only requests that are permitted and fit the contract.
type Service struct {
	Options
	index *registry.Index
	sizes *usage.Ranker
	// operations is read at the first request, which keeps the server's start short.
	operations func() (map[string]*operation, error)
	hasher     *hasher
	proven     provenPasswords
	creations  *limit.Rate[string]
	// nameFailures is keyed by a digest, since a stranger chooses the name and its length.
	nameFailures       *limit.Rate[[sha256.Size]byte]
	addressFailures    *limit.Rate[netip.Prefix]
	logins, keyLookups *limit.KeyedSemaphore[netip.Prefix]
}

// New returns the service. Its lists answer while Run runs.
func New(options Options) *Service {
	return &Service{
		Options:         options,
		index:           options.Registry.NewIndex(),
		sizes:           &usage.Ranker{Store: options.Store, Registry: options.Registry},
		operations:      sync.OnceValues(loadOperations),
		hasher:          newHasher(),
		proven:          newProvenPasswords(),
		creations:       limit.NewRate[string](options.CreateRate, time.Second),
		nameFailures:    limit.NewRate[[sha256.Size]byte](options.LoginFailures, time.Minute),
		addressFailures: limit.NewRate[netip.Prefix](addressFailureFactor*options.LoginFailures, time.Minute),
		logins:          limit.NewKeyedSemaphore[netip.Prefix](hashSlots(), maxWaitingLogins),
		keyLookups:      limit.NewKeyedSemaphore[netip.Prefix](maxKeyLookups, maxWaitingKeyLookups),
	}
}

// Run keeps the index and removes expired idempotency keys, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	var indexing sync.WaitGroup
	defer indexing.Wait()
	indexing.Go(func() { s.index.Run(ctx) })

	for ctx.Err() == nil {
		if err := s.Registry.RemoveExpiredIdempotent(ctx, time.Now()); err != nil && ctx.Err() == nil {
			s.Logger.Warn("could not remove expired idempotency keys; trying again in an hour", "error", err)
		}
		_ = limit.SleepContext(ctx, sweepEvery) // The loop ends with ctx.
	}
}
