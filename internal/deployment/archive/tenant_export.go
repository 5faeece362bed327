package archive

import (
	"context"
	"io"
	"log/slog"

	"couchgate/internal/registry"
	"couchgate/internal/registry/audit"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// Export writes one tenant: its record, its members, and every leaf of its databases.
type Export struct {
	Store    *couch.Store
	Registry *registry.Registry
	Logger   *slog.Logger
	Tenant   *registry.Tenant

	// Readable, if set, makes it an owner's export, which has only what they can see anyway.
	// It returns the test of a document's winning revision in one of the databases.
	Readable func(ctx context.Context, database string) (func(winner string) bool, error)
	// Allowed, if set, is asked again and again. Its error ends the export.
	Allowed  func(context.Context) error
	Progress Progress
}

// WriteArchive streams the archive. Each database is as it was at the moment that its reading ended.
func (e Export) WriteArchive(ctx context.Context, out io.Writer) (Summary, error) {
	names, err := e.Store.TenantDatabases(ctx, e.Tenant.ID)
	if err != nil {
		return Summary{}, err
	}
	described, err := e.describeTenant(ctx, names)
	if err != nil {
		return Summary{}, err
	}
	// The line comes first, because an export that is broken off has given data away too.
	audit.Record(ctx, e.Logger, "tenant_exported", "tenant", e.Tenant.ID)
	w, err := newWriter(ctx, out, Manifest{Origin: e.Registry.UUID(), Tenant: described})
	if err != nil {
		return Summary{}, err
	}
	w.allowed = e.Allowed
	d := &dump{writer: w, store: e.Store, progress: e.Progress}
	upstream := make([]string, len(names))
	for i, name := range names {
		upstream[i] = e.Store.DatabaseName(e.Tenant.ID, name)
	}
	return d.all(upstream, func(i int) error {
		var currentFilter func(context.Context) (filter, error)
		if e.Readable != nil {
			currentFilter = func(ctx context.Context) (filter, error) { return e.Readable(ctx, names[i]) }
		}
		return d.database(upstream[i], database{Name: names[i]}, func(source transfer.Database) error { return d.documents(source, currentFilter) })
	})
}

func (e Export) describeTenant(ctx context.Context, databases []string) (*Tenant, error) {
	t := e.Tenant
	rules, err := e.Registry.Rules(ctx)
	if err != nil {
		return nil, err
	}
	users, err := e.Registry.MembersOf(ctx, t)
	if err != nil {
		return nil, err
	}
	described := &Tenant{
		ID: t.ID, Name: t.Name, Application: t.Application, Personal: t.Personal, Metadata: t.Metadata.JSON(),
		CreatedAt: t.CreatedAt, Members: []Member{}, HadRules: rules != nil && len(rules.Gated) > 0, UnderReadRule: []string{},
	}
	for _, name := range databases {
		if rules != nil && len(rules.Apps[name].Read) > 0 {
			described.UnderReadRule = append(described.UnderReadRule, name)
		}
	}
	for i, user := range users {
		// A deleted user is left out, as in the list of members. A deleted owner stays, as an id.
		if user == nil || user.Deleted() && user.ID != t.Owner {
			continue
		}
		membership := t.MembershipOf(&t.Members[i])
		member := Member{User: user.ID, Role: membership.Role, Groups: membership.Groups, Provisioned: user.Provisioned, Deleted: user.Deleted()}
		if !member.Deleted {
			member.Name = user.Name
		}
		if !member.Deleted && e.Readable == nil {
			member.Email, member.Alias, member.Suspended = user.Email.Address, user.SignIn.Alias, user.Suspended()
		}
		described.Members = append(described.Members, member)
	}
	return described, nil
}
