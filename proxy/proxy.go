// Package proxy leads a client's request from its path to a tenant's database, and the reply back.
package proxy

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"
	"golang.org/x/sync/semaphore"

	"couchgate/acl"
	eval "couchgate/acl/rules"
	"couchgate/internal/cache"
	"couchgate/internal/databases/catalog"
	"couchgate/internal/databases/designdocs"
	"couchgate/internal/databases/usage"
	"couchgate/internal/feed"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/registry"
	"couchgate/internal/rules"
	"couchgate/internal/store/couch"
)

// maxPrepared bounds the memory of prepared databases. One that falls out costs a request or three on its next use.
const maxPrepared = 100_000

// maxQueued is how many requests of one tenant or user may wait for work that runs one at a time.
const maxQueued = 256

// Options are the proxy's collaborators and settings.
type Options struct {
	Store    *couch.Store
	Registry *registry.Registry
	Hub      *feed.Hub
	Logger   *slog.Logger

	// Apps are the databases that each tenant has. "*" is any name.
	Apps []string
	// SelfService holds patterns, as path.Match reads them, for databases that owners manage.
	SelfService []string
	// Shared maps each shared database to whether users may write to it.
	Shared map[string]bool
	// UserDB is the app that /userdb-{hex of the caller's name} reaches, or empty.
	UserDB string
	// DesignDocs is a folder of design documents, as <app>/<name>, or empty.
	DesignDocs string
	// Rules is a folder of <app>.yaml files, or empty to leave the stored rules in force.
	Rules string
	// DefaultRules gives write rules to the apps for which none are published. They are not stored.
	DefaultRules map[string]func() (*eval.App, error)
	// Denied is as in rules.Options.
	Denied func(rules.Database, *eval.Denial, bool)

	// BasePath is where the server is mounted: empty, or as in "/sync".
	BasePath string
	// Version is couchgate's, for the roots to tell.
	Version string
	// MaxRequestSize is the largest forwarded body in bytes.
	MaxRequestSize int64
	// MaxDatabases is how many databases a tenant may have.
	MaxDatabases int
	// MaxTenantSize is the quota of a tenant that has none of its own, or 0.
	MaxTenantSize int64
	// MaxSharedSize is the quota of each shared database, or 0.
	MaxSharedSize int64
	Meters        *usage.Meters
}

// Proxy serves CouchDB's API to tenants.
type Proxy struct {
	opts    Options
	catalog catalog.Catalog
	designs *designdocs.Installer
	// prepared holds the databases that this instance has prepared.
	prepared *cache.Cache[databaseKey, *database]
	// creating runs a tenant's creations one at a time, so that they cannot race past the limit.
	creating *limit.KeyedSemaphore[ident.TenantID]
	// localWrites does the same for the _local documents of a user's allowances.
	localWrites *limit.KeyedSemaphore[ident.UserID]

	spools      *spoolBudget
	connections *connections
	reads       *batcher[readKey, batchedCall, *wholeReply]
	locals      *batcher[localKey, localCall, *wholeReply]

	rules *rules.Service
	// judging bounds the bytes of large documents that are in memory to be judged.
	judging *semaphore.Weighted
}

// New checks the databases' names and publishes the rules and the design documents.
func New(ctx context.Context, opts Options) (*Proxy, error) {
	p := &Proxy{opts: opts, prepared: cache.New[databaseKey, *database](maxPrepared), spools: newSpoolBudget(opts.MaxRequestSize)}
	p.judging = semaphore.NewWeighted(maxJudgedBytes)
	p.creating = limit.NewKeyedSemaphore[ident.TenantID](1, maxQueued)
	p.localWrites = limit.NewKeyedSemaphore[ident.UserID](1, maxQueued)
	p.connections = newConnections(opts.Store.Timeout(), p.spools)
	p.reads = newBatcher[readKey](maxSharedCallers, readOnce)
	p.locals = newBatcher[localKey](maxCheckpointBatch, sendLocalBatch)
	p.catalog = catalog.Catalog{Apps: opts.Apps, SelfService: opts.SelfService, Shared: opts.Shared}
	if err := p.checkNames(); err != nil {
		return nil, err
	}
	if err := p.startRules(ctx); err != nil {
		return nil, err
	}
	if opts.DesignDocs == "" {
		return p, nil
	}
	var err error
	p.designs, err = designdocs.Publish(ctx, designdocs.Options{
		Dir: opts.DesignDocs, Store: opts.Store, Serves: p.catalog.TenantsHave, AreHeld: opts.Registry.DesignDocsAreHeld, Logger: opts.Logger,
	})
	if err != nil {
		return nil, err
	}
	return p, nil
}

// HoldDesignDocs keeps an instance that starts with older design documents from replacing this one's, until ctx ends.
func (p *Proxy) HoldDesignDocs(ctx context.Context) {
	if p.designs != nil {
		p.opts.Registry.HoldDesignDocs(ctx, p.designs.OwnAreInForce)
	}
}

func (p *Proxy) checkNames() error {
	for _, app := range p.opts.Apps {
		if app != "*" && (!dbname.Legal(app) || p.opts.Store.Owns(app)) {
			return fmt.Errorf("--app %q: %s; nor may it look like a name made with --db-prefix", app, dbname.NamingRule)
		}
	}
	if p.opts.UserDB != "" && !p.catalog.TenantsHave(p.opts.UserDB) {
		return fmt.Errorf("--userdb %q: tenants have no such database; name it with --app too", p.opts.UserDB)
	}
	for name := range p.opts.Shared {
		if p.opts.Store.Owns(name) {
			return fmt.Errorf("--shared-db %q: the registry and the tenants' databases cannot be shared", name)
		}
	}
	return nil
}

// App is the name of the tenants' database that a request is for, or "" if it is for none.
func (p *Proxy) App(r *http.Request) string {
	if name := parseAddress(r.URL.EscapedPath()).name; p.catalog.TenantsHave(name) && !p.opts.Store.Owns(name) {
		return name
	}
	return ""
}

// dbRequest is one request to a database, and what has been decided about it.
type dbRequest struct {
	w      http.ResponseWriter
	r      *http.Request
	caller *ident.Caller
	address
	// tenant is the one whose membership admits the caller.
	tenant ident.TenantID
	role   ident.Role
	grant  acl.DatabaseGrant
}

// Serve answers a signed-in caller's request for any path that has no route of its own.
func (p *Proxy) Serve(c echo.Context) error {
	dr, followed, err := p.serve(c)
	if followed != nil {
		err = p.serveChanges(dr, followed)
	}
	if err != nil {
		drainRejectedUpload(c, err)
	}
	return err
}

// serve answers all but a request for changes, which it returns with its database.
// A feed waits outside it, so that this large frame is not on every idle device's stack.
func (p *Proxy) serve(c echo.Context) (*dbRequest, *database, error) {
	r := c.Request()
	dr := &dbRequest{w: c.Response(), r: r, caller: ident.CallerOf(r.Context()), address: parseAddress(r.URL.EscapedPath())}
	switch {
	case dr.caller == nil:
		return nil, nil, apierr.Unauthorized("a bearer token is required")
	case dr.name == "" || dr.isParentOfSubsets():
		return nil, nil, p.Root(c)
	case strings.HasPrefix(dr.name, "_"):
		return nil, nil, p.serveEndpoint(dr)
	}
	if err := p.followUserDB(dr); err != nil {
		return nil, nil, err
	}
	if dr.subset != "" && strings.Trim(dr.subpath, "/") == "" && r.Method == http.MethodDelete {
		dr.subpath = "/_select" // It ends the subset, and not the database.
	}
	kind, err := p.authorize(dr)
	if err != nil {
		return nil, nil, err
	}
	c.SetPath(dr.route(dr.grant.Route))
	key := databaseKey{tenant: dr.tenant, name: dr.name, kind: kind}
	if key.shared() {
		key.tenant = ""
	}
	switch dr.grant.Action {
	case acl.CreateDatabase:
		return nil, nil, p.createDatabase(dr, key)
	case acl.DeleteDatabase:
		return nil, nil, p.deleteDatabase(dr, key)
	default:
	}
	db, err := p.open(r.Context(), key)
	switch {
	case dr.grant.Action == acl.RefuseCreation:
		return nil, nil, refuseCreation(err)
	case err != nil:
		return nil, nil, err
	case dr.grant.Action == acl.FollowDatabase:
		return dr, db, nil
	}
	return nil, nil, p.dispatch(dr, db)
}

// dispatch serves an allowed request that does not wait, under its app's rules if it has any.
func (p *Proxy) dispatch(dr *dbRequest, db *database) error {
	switch g, err := p.gated(dr, db); {
	case err != nil:
		return err
	case g != nil:
		return g.serve()
	case dr.grant.Action == acl.UseRules:
		return serveWithoutRules(dr)
	case dr.grant.Action == acl.RefuseDocuments:
		return p.refuseDocuments(dr)
	}
	return p.forward(dr, db)
}

// authorize sets the request's tenant, role and grant, or returns the reason to refuse it.
func (p *Proxy) authorize(dr *dbRequest) (acl.DatabaseKind, error) {
	if err := acl.NameDatabase(p.opts.Store.Owns(dr.name)); err != nil {
		return 0, err
	}
	kind, err := p.catalog.Kind(dr.name, dr.r.Method)
	if err != nil {
		return 0, err
	}
	if dr.caller.Key != nil {
		return kind, p.authorizeKey(dr, kind)
	}
	shared := databaseKey{kind: kind}.shared()
	if shared && dr.urlTenant == "" {
		// Being signed in is enough, whatever the token claims.
		dr.tenant = dr.caller.PersonalTenant
	} else if err := p.resolveTenant(dr); err != nil {
		return 0, err
	}
	if dr.grant, err = acl.UseDatabase(kind, acl.DatabaseRole(dr.tenant, dr.role), dr.r.Method, dr.subpath); err != nil {
		return 0, err
	}
	if !shared && dr.urlTenant == "" && acl.GuardsCheckpoint(dr.grant.LocalID) {
		first, err := p.opts.Registry.BindCheckpoint(dr.r.Context(), dr.grant.LocalID, dr.caller.User, dr.tenant)
		if err != nil {
			return 0, err
		}
		return kind, acl.UseCheckpoint(first, dr.tenant)
	}
	return kind, nil
}

// resolveTenant sets the tenant that the URL names, else the one that the token claims, else the personal one, and the caller's role there.
func (p *Proxy) resolveTenant(dr *dbRequest) error {
	if dr.caller.Key != nil {
		return p.resolveTenantOfKey(dr)
	}
	ctx, reg := dr.r.Context(), p.opts.Registry
	var err error
	if named := cmp.Or(dr.urlTenant, dr.caller.Token.ActiveTenant); named != "" {
		dr.tenant, err = reg.ResolveTenant(ctx, named)
	} else {
		dr.tenant, err = p.tenantWithoutClaim(ctx, dr.caller)
	}
	if err != nil {
		return err
	}
	if dr.caller.Inspects {
		return p.admitInspector(dr)
	}
	if dr.role, err = reg.RoleOf(ctx, dr.caller, dr.tenant); err != nil {
		return err
	}
	return acl.CheckDatabaseAccess(dr.role)
}

func (p *Proxy) tenantWithoutClaim(ctx context.Context, caller *ident.Caller) (ident.TenantID, error) {
	user, err := p.opts.Registry.User(ctx, caller.User)
	if err == nil && (user == nil || user.ActiveTenant != caller.PersonalTenant) {
		// A refusal never rests on the cache, and the active tenant may have been lost.
		user, err = p.opts.Registry.FreshProfile(ctx, caller.User)
	}
	if err != nil {
		return "", err
	}
	return acl.TenantWithoutClaim(caller.PersonalTenant, user.ActiveTenant)
}
