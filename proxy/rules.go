package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/rules/index"
	"couchgate/internal/rules/rulefile"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

func (p *Proxy) startRules(ctx context.Context) error {
	p.rules = rules.New(rules.Options{
		Store: p.opts.Store, Registry: p.opts.Registry, Logger: p.opts.Logger, Hub: p.opts.Hub, DefaultRules: p.opts.DefaultRules, Denied: p.opts.Denied,
		Queue: func(tenant ident.TenantID, store http.RoundTripper) http.RoundTripper {
			return queued{p.connections, store, tenant}
		},
	})
	return p.publishRules(ctx)
}

// Rules is the service behind the apps that have rules.
func (p *Proxy) Rules() *rules.Service { return p.rules }

// queued sends requests once their tenant has a slot.
type queued struct {
	connections *connections
	store       http.RoundTripper
	tenant      ident.TenantID
}

func (q queued) RoundTrip(req *http.Request) (*http.Response, error) {
	return q.connections.roundTrip(q.store, req, string(q.tenant), false)
}

// publishRules puts the rules in --rules in force. Without that flag the stored
// ones stay, so that an instance that is started carelessly opens nothing.
func (p *Proxy) publishRules(ctx context.Context) error {
	if p.opts.Rules == "" {
		published, err := p.opts.Registry.Rules(ctx)
		if published != nil && len(published.Apps) > 0 {
			p.opts.Logger.Warn("there is no --rules, so the stored rules stay in force; to remove them, give --rules an empty folder",
				"apps", slices.Sorted(maps.Keys(published.Apps)))
		}
		return err
	}
	files, err := rulefile.Read(p.opts.Rules, p.catalog.TenantsHave)
	if err != nil {
		return fmt.Errorf("--rules: %w", err)
	}
	return p.opts.Registry.PublishRules(ctx, rulefile.Sources(files))
}

// gatedRequest is a request to a database whose app has rules.
type gatedRequest struct {
	*Proxy
	*dbRequest
	db      *database
	gate    *rules.Gate
	inForce *rules.InForce
	// reader is set once the request has caught up.
	reader *rules.Reader
}

var errNoRules = apierr.NotFound("only a user of an app with rules has this")

// gated returns nil for a database without rules.
func (p *Proxy) gated(dr *dbRequest, db *database) (*gatedRequest, error) {
	var inForce *rules.InForce
	var err error
	if !db.shared() {
		inForce, err = p.rules.InForce(dr.r.Context(), db.name)
	}
	switch {
	case err != nil:
		return nil, err
	case dr.subset != "" && (inForce == nil || !isRuled(dr.caller)):
		return nil, errNoRules
	case inForce == nil:
		return nil, nil
	}
	return &gatedRequest{Proxy: p, dbRequest: dr, db: db, gate: p.rules.Gate(rules.Database{Tenant: db.tenant, App: db.name}), inForce: inForce}, nil
}

// isRuled is false for an API key and for the console.
func isRuled(caller *ident.Caller) bool { return caller.Key == nil && !caller.Inspects }

func (g *gatedRequest) key() index.Key { return index.Key{User: g.caller.User, Subset: g.subset} }

// gatedReads is what a user can read through the gate once it has caught up. What serve does not know is refused.
var gatedReads = map[string]func(*gatedRequest) error{
	"":                          (*gatedRequest).describe,
	":doc":                      (*gatedRequest).readDocument,
	":doc/:attachment":          (*gatedRequest).readDocument,
	"_design/:name":             (*gatedRequest).readDocument,
	"_design/:name/:attachment": (*gatedRequest).readDocument,
	"_all_docs":                 (*gatedRequest).listDocuments,
	"_design_docs":              (*gatedRequest).listDocuments,
	"_bulk_get":                 (*gatedRequest).bulkGet,
	"_find":                     (*gatedRequest).query,
	"_design/:name/_view/:view": (*gatedRequest).query,
	"_design/:name/_info":       (*gatedRequest).query,
}

// withoutDocuments lists the routes whose replies hold no document but design documents, which everybody reads.
var withoutDocuments = []string{
	"_index", "_index/:index", "_explain", "_revs_limit", "_ensure_full_commit", "_view_cleanup",
}

func (g *gatedRequest) serve() error {
	route := g.grant.Route
	switch {
	case g.grant.Action == acl.UseRules:
		return g.serveOwnRoute()
	case g.grant.WritesDocuments && (route != "_design/:name" || g.r.Method == "COPY"):
		return g.write()
	case route == "_compact":
		return g.compact()
	case !isRuled(g.caller) || g.grant.Action == acl.WriteDatabase || slices.Contains(withoutDocuments, route):
		return g.forward(g.dbRequest, g.db)
	case g.grant.LocalID != "":
		return g.serveLocal()
	case route == "_revs_diff" || route == "_missing_revs":
		return transfer.PublicError(g.revsDiff())
	case gatedReads[route] == nil:
		return apierr.Forbidden("this endpoint is not available in an app with rules")
	}
	if err := g.findReader(true); err != nil {
		return err
	}
	return transfer.PublicError(gatedReads[route](g))
}

// findReader sets the reader. Unless it must be fresh, a round that ended a moment ago will do.
func (g *gatedRequest) findReader(fresh bool) error {
	find := g.gate.RecentReader
	if fresh {
		find = g.gate.Reader
	}
	return g.withSource(func() (err error) {
		g.reader, err = find(g.r.Context(), g.key(), sharedSource{g.db})
		return err
	})
}

// withSource runs work again if the database was deleted or locked behind our back, once it has been prepared again.
func (g *gatedRequest) withSource(work func() error) error {
	err := work()
	if transfer.Status(err) != http.StatusNotFound && !errors.Is(err, couch.ErrShutOut) {
		return err
	}
	g.prepared.Drop(g.db.databaseKey)
	if _, err := g.open(g.r.Context(), g.db.databaseKey); err != nil {
		return err
	}
	return work()
}

// sharedSource lets a crowd of readers share its reads of the source.
type sharedSource struct{ db *database }

func (s sharedSource) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.ContentLength > maxSharedRequest {
		return s.db.RoundTrip(req)
	}
	body := &requestBody{json: new(spool)}
	if req.GetBody != nil {
		content, _ := req.GetBody() // It is in memory.
		body.json.data, _ = io.ReadAll(content)
	}
	return s.db.proxy.sendShared(batchedCall{s.db, couch.AsMember, req}, body)
}

// compact also erases replaced content from all that is kept beside the source.
func (g *gatedRequest) compact() error {
	if !strings.Contains(strings.Trim(g.subpath, "/"), "/") {
		if err := g.withSource(func() error { return g.gate.EraseReplaced(g.r.Context()) }); err != nil {
			return transfer.PublicError(err)
		}
	}
	return g.forward(g.dbRequest, g.db)
}

// ReadRule returns the test of whether a member may now read a leaf of a tenant's database.
func (p *Proxy) ReadRule(ctx context.Context, user ident.UserID, tenant ident.TenantID, database string) (func(doc string) bool, error) {
	if err := p.opts.Registry.WaitForRevocations(ctx); err != nil {
		return nil, err
	}
	if inForce, err := p.rules.InForce(ctx, database); inForce == nil {
		return func(string) bool { return true }, err
	}
	reader, err := p.rules.Gate(rules.Database{Tenant: tenant, App: database}).Reader(ctx, index.Key{User: user}, nil)
	if err != nil {
		return nil, err
	}
	return reader.MayRead, nil
}
