package server

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"couchgate/bootstrap"
	"couchgate/internal/auth"
	"couchgate/internal/auth/clerk"
	"couchgate/internal/config"
	"couchgate/internal/databases/usage"
	"couchgate/internal/deployment"
	"couchgate/internal/events"
	"couchgate/internal/events/webhooks"
	"couchgate/internal/feed"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/metrics"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
	"couchgate/proxy"
)

// app is everything behind the routes.
type app struct {
	settings config.Serve
	log      *slog.Logger
	metrics  *metrics.Metrics
	version  string
	webhooks []*webhooks.Hook
	// store describes where the data is.
	store string

	backend    *deployment.Backend
	authority  *auth.Authority
	bootstrap  *bootstrap.Service
	feeds      *feed.Hub
	proxy      *proxy.Proxy
	meters     *usage.Meters
	clerk      *clerk.Pusher
	eventLog   *events.Log
	events     *events.Feed
	keyLookups keyLookups
	// sessions is nil without --users-api.
	sessions *sessions
	// userRate is --rate-limit and userRequests is --max-requests-per-user, each over all routes.
	userRate     *limit.Rate[ident.UserID]
	userRequests *limit.KeyedSemaphore[ident.UserID]
	// userFeeds is larger than --max-feeds-per-user, so that the feed past that limit runs, and is refused.
	userFeeds *limit.KeyedSemaphore[ident.UserID]
	// pings lets the requests to /_up, which need no token, share one call to the store.
	pings limit.SharedReads[any]

	// background starts work that close ends and waits for.
	background func(work func(context.Context))
	stopWork   func()
}

// newApp waits for the store, and prepares it.
func newApp(ctx context.Context, settings config.Serve, options Options, log *slog.Logger, measured *metrics.Metrics) (*app, error) {
	a := &app{
		settings: settings, log: log, metrics: measured, version: options.Version, webhooks: options.Webhooks,
		userRate:     limit.NewRate[ident.UserID](settings.RateLimit, time.Second),
		userRequests: limit.NewKeyedSemaphore[ident.UserID](settings.MaxRequestsPerUser, limit.MaxWaiting),
		userFeeds:    limit.NewKeyedSemaphore[ident.UserID](settings.MaxFeedsPerUser+settings.MaxRequestsPerUser, limit.MaxWaiting),
	}
	var err error
	a.backend, err = deployment.Open(ctx, settings.Store, deployment.Options{
		Logger:              log,
		Limits:              registryLimits(settings),
		Dev:                 settings.Dev,
		Observe:             measured.ObserveStore,
		ActiveTenantChanged: a.updateClerk,
	})
	if err != nil {
		return nil, err
	}
	a.store, a.log = a.backend.Description, a.backend.Logger()

	var working sync.WaitGroup
	workCtx, cancel := context.WithCancel(ctx)
	a.background = func(work func(context.Context)) { working.Go(func() { work(workCtx) }) }
	a.stopWork = func() { cancel(); working.Wait() }
	if err := a.assemble(ctx); err != nil {
		a.close()
		return nil, err
	}
	a.background(a.backend.Registry.HoldRules)
	a.background(a.proxy.HoldDesignDocs)
	a.startEvents(ctx)
	return a, nil
}

func registryLimits(settings config.Serve) registry.Limits {
	// A user's record lists their teams, so that number needs a bound. This one leaves room for all that they may own and delete.
	const leastJoinedTeams, joinedPerOwned = 10_000, 100
	return registry.Limits{
		OwnedTenants: settings.MaxTenantsPerUser, JoinedTeams: max(leastJoinedTeams, joinedPerOwned*settings.MaxTenantsPerUser),
		Members: settings.MaxMembers, DeviceKeys: settings.MaxDeviceKeys, OwnsDeleted: settings.MaxTenantSize > 0,
	}
}

func (a *app) assemble(ctx context.Context) (err error) {
	if err := a.checkDevUse(ctx); err != nil {
		return err
	}
	settings := a.settings
	if a.backend.Trail.Keep(settings.AuditDays); settings.AuditDays > 0 {
		a.background(a.backend.Trail.Run)
	}
	tokens := deployment.AuthOptions(&settings)
	tokens.Logger, tokens.Refused = a.log, a.metrics.TokenRefused
	if a.authority, err = a.backend.Authority(tokens); err != nil {
		return err
	}
	a.background(a.authority.Run)
	a.startClerk()
	a.bootstrap = bootstrap.New(bootstrap.Options{
		Registry: a.backend.Registry, AdminSubs: settings.AdminSubs, SignUp: settings.SignUpPolicy(), DeviceKeyLife: settings.DeviceKeyLife(),
	})
	a.background(a.backend.Registry.WriteLastSeen)

	a.feeds = feed.NewHub(feed.Options{
		Store: a.backend.Couch, Logger: a.log, ClockSkew: settings.ClockSkew,
		MaxPerUser: settings.MaxFeedsPerUser, MaxLongpoll: settings.MaxLongpoll, MaxBody: int64(settings.MaxJSONSize),
	})
	a.background(a.feeds.Run)
	a.background(func(ctx context.Context) { tuneGC(ctx, a.feeds.OpenFeeds) })
	if settings.CouchDBURL != "" {
		slackenTimers()
	}
	a.metrics.CountFeedsWith(a.feeds.OpenFeeds)

	shared := map[string]bool{}
	for _, db := range settings.SharedDBs {
		shared[db.Name] = db.Writable
	}
	a.meters = usage.NewMeters(ctx, a.backend.Couch, a.log)
	a.proxy, err = proxy.New(ctx, proxy.Options{
		Store: a.backend.Couch, Registry: a.backend.Registry, Hub: a.feeds, Logger: a.log,
		Apps: settings.Apps, SelfService: settings.SelfService, Shared: shared, DesignDocs: settings.DesignDocs, Rules: settings.Rules,
		UserDB:       settings.UserDB,
		DefaultRules: demoRules(settings), Denied: a.noteDenial, BasePath: settings.BasePath, Version: a.version,
		MaxRequestSize: int64(settings.MaxRequestSize), MaxDatabases: settings.MaxDatabases,
		MaxTenantSize: int64(settings.MaxTenantSize), MaxSharedSize: int64(cmp.Or(settings.MaxSharedSize, settings.MaxTenantSize)), Meters: a.meters,
	})
	if err == nil {
		err = a.proxy.Rules().MigrateCopies(ctx)
	}
	if err == nil {
		a.background(func(ctx context.Context) { a.backend.SweepUserDatabases(ctx, a.proxy.Rules()) })
	}
	return err
}

// bodyLimits bounds the bodies that couchgate reads itself.
func (a *app) bodyLimits() strictjson.Limits {
	return strictjson.Limits{Size: int64(a.settings.MaxJSONSize), Depth: a.settings.MaxJSONDepth}
}

// firstApplication is the applicationId of a tenant that was made through no app.
func (a *app) firstApplication() string {
	for _, name := range a.settings.Apps {
		if name != "*" {
			return name
		}
	}
	return "default"
}

func (a *app) endFeeds() {
	a.feeds.EndAll()
	a.events.EndAll()
}

func (a *app) close() {
	a.stopWork()
	if a.proxy != nil {
		a.proxy.Rules().Close()
	}
	a.backend.Close()
}
