package proxy

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/semaphore"

	"couchgate/acl"
	"couchgate/acl/rules"
	"couchgate/internal/config"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/rules/copies"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
)

// appRules is what is in force for one app.
type appRules struct {
	app *rules.App
	// copied says that each user reads from a copy of their own.
	copied bool
}

// compiledRules is one revision of the registry's record of the rules, ready to be applied.
type compiledRules struct {
	rev  string
	apps map[string]*appRules
}

func (p *Proxy) startRules(ctx context.Context) error {
	p.signer = leaves.NewSigner(p.opts.Registry.Secret())
	p.copies = copies.New(copies.Options{
		Store: p.opts.Store, Hub: p.opts.Hub, Signer: p.signer, Logger: p.opts.Logger, AwaitRevocations: p.opts.Registry.WaitForRevocations,
	})
	p.judging, p.keeping = semaphore.NewWeighted(maxJudgedBytes), limit.NewKeyedSemaphore[couch.UserDatabase](1, maxQueuedRefusals)
	return p.publishRules(ctx)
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
	files, err := config.ReadRules(p.opts.Rules, p.catalog.TenantsHave)
	if err != nil {
		return fmt.Errorf("--rules: %w", err)
	}
	return p.opts.Registry.PublishRules(ctx, config.RuleSources(files))
}

// rulesOf returns the rules in force for an app, or nil if it has none.
func (p *Proxy) rulesOf(ctx context.Context, app string) (*appRules, error) {
	published, err := p.publishedRulesOf(ctx, app)
	if published != nil || err != nil || p.opts.DefaultRules[app] == nil {
		return published, err
	}
	byDefault, err := p.opts.DefaultRules[app]()
	if err != nil {
		return nil, err
	}
	return &appRules{app: byDefault}, nil
}

func (p *Proxy) publishedRulesOf(ctx context.Context, app string) (*appRules, error) {
	published, err := p.opts.Registry.Rules(ctx)
	if published == nil {
		return nil, err
	}
	compiled := p.rules.Load()
	if compiled == nil || compiled.rev != published.StoreRev {
		if compiled, err = compileRules(published); err != nil {
			return nil, err
		}
		p.rules.Store(compiled)
	}
	return compiled.apps[app], nil
}

func compileRules(published *registry.Rules) (*compiledRules, error) {
	compiled := &compiledRules{rev: published.StoreRev, apps: map[string]*appRules{}}
	for _, name := range slices.AppendSeq(slices.Clone(published.Copied), maps.Keys(published.Apps)) {
		app, err := rules.Compile(published.Apps[name])
		if err != nil {
			return nil, apierr.Unavailable("this instance", fmt.Errorf("a newer couchgate has published rules for %s that this one cannot apply: %w", name, err))
		}
		compiled.apps[name] = &appRules{app, slices.Contains(published.Copied, name)}
	}
	return compiled, nil
}

// noRules is for a request that is under way when its app's rules are removed.
var noRules, _ = rules.Compile(rules.Source{})

// judgeOf returns the judge of a user's rights in a tenant's database as they are now, with the fingerprint of their copy.
func (p *Proxy) judgeOf(ctx context.Context, id ident.UserID, key databaseKey) (*rules.Judge, string, error) {
	app := noRules
	if inForce, err := p.rulesOf(ctx, key.name); err != nil {
		return nil, "", err
	} else if inForce != nil {
		app = inForce.app
	}
	user, tenant, err := p.memberOf(ctx, id, key.tenant)
	if err != nil {
		return nil, "", err
	}
	membership := tenant.Access(id)
	subject := rules.Subject{
		User: id, Role: membership.Role, Groups: membership.Groups, Attributes: string(user.BackOffice.Attributes),
		Tenant: tenant.ID, Metadata: string(tenant.Metadata),
	}
	if user.Email.Verified {
		subject.Email = registry.NormalEmail(user.Email.Address)
	}
	judge := app.For(subject)
	// A copy is erased when access ends, so what was known of it must not outlast that either.
	return judge, fmt.Sprint(judge.ReadFingerprint(), " ", membership.JoinedAt.UnixMilli(), user.Lifecycle, tenant.Lifecycle), nil
}

// ReadRule returns the test of whether a member may now read a document of a tenant's database, given its winning revision.
func (p *Proxy) ReadRule(ctx context.Context, user ident.UserID, tenant ident.TenantID, database string) (func(doc string) bool, error) {
	if err := p.opts.Registry.WaitForRevocations(ctx); err != nil {
		return nil, err
	}
	judge, _, err := p.judgeOf(ctx, user, databaseKey{tenant: tenant, name: database})
	return func(doc string) bool { return judge.Read(doc, nil) == nil }, err
}

// memberOf returns the records of a user and of a tenant that they have access to, or the refusal.
func (p *Proxy) memberOf(ctx context.Context, userID ident.UserID, tenantID ident.TenantID) (*registry.User, *registry.Tenant, error) {
	for confirmed := false; ; confirmed = true {
		user, err := p.opts.Registry.User(ctx, userID)
		if err != nil {
			return nil, nil, err
		}
		tenant, err := p.opts.Registry.Tenant(ctx, tenantID)
		if err != nil {
			return nil, nil, err
		}
		var role ident.Role
		if user.Active() {
			role = tenant.Access(userID).Role
		}
		if refusal := acl.CheckDatabaseAccess(role); refusal == nil || confirmed {
			return user, tenant, refusal
		}
		// A refusal ends a PouchDB sync, so it never rests on the cache.
		if err := p.opts.Registry.CatchUp(ctx); err != nil {
			return nil, nil, err
		}
	}
}
