package archive

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// Target is where an archive is restored to.
type Target struct {
	Store *couch.Store
	// Registry is needed only for a tenant.
	Registry *registry.Registry
	// Shards is for a deployment's tenant and shared databases.
	Shards int
	Logger *slog.Logger
	Report *transfer.Report
}

// check refuses a record that the registry's own routes would not take.
func (t *Tenant) check() error {
	if !strings.HasPrefix(string(t.ID), ident.TenantPrefix) {
		return fmt.Errorf("%.100q is no tenant's id", t.ID)
	}
	if t.Metadata != nil && json.Unmarshal(t.Metadata, new(map[string]json.RawMessage)) != nil {
		return errors.New("the tenant's metadata is not an object")
	}
	for _, m := range t.Members {
		if !strings.HasPrefix(string(m.User), ident.UserPrefix) || m.Role.Rank() == 0 {
			return fmt.Errorf("the member %.100q has no valid id and role", m.User)
		}
		if groups, err := registry.NormalGroups(m.Groups); err != nil || !slices.Equal(groups, m.Groups) {
			return fmt.Errorf("the member %.100q has groups that are not valid", m.User)
		}
	}
	return nil
}

// RestoreTenant restores a tenant's archive under its own id, or as a team under another. It makes the tenant if that is
// missing, and otherwise leaves its record alone.
func (c *Checked) RestoreTenant(ctx context.Context, to Target, as ident.TenantID) (outcome Outcome, err error) {
	id := cmp.Or(as, c.Tenant.ID)
	tenant, err := to.Registry.FreshTenant(ctx, id)
	existed := tenant != nil
	if err == nil && !existed {
		tenant, err = c.createTenant(ctx, to, id)
	} else if err == nil && !tenant.Purged {
		to.Report.Say("%s exists. Its name and members stay as they are, and its databases get the revisions that they lack.", id)
	}
	if err == nil {
		err = c.checkSameTenant(ctx, to.Registry, tenant)
	}
	if err != nil {
		return outcome, err
	}
	if tenant.Deleted() {
		to.Report.Say("%s is deleted. Its members reach the data once it is restored.", id)
	}
	if c.Tenant.HadRules && c.Origin != to.Registry.UUID() {
		to.Report.Say("The archive is from another deployment, which had rules. Devices that synced under those need new local databases.")
	}
	if id == c.Tenant.ID {
		if err := noteRestore(ctx, to.Registry, id); err != nil {
			return outcome, err
		}
	}
	audit.Record(ctx, to.Logger, "tenant_imported", "tenant", id)
	outcome, err = c.load(ctx, to.Store, to.Report, func(db database) (string, error) {
		return to.Store.DatabaseName(id, db.Name), to.Store.EnsureDatabase(ctx, id, db.Name)
	})
	outcome.Merged = existed
	return outcome, err
}

// checkSameTenant keeps the data from a stranger who has made a team under the same id, which clients can choose.
func (c *Checked) checkSameTenant(ctx context.Context, reg *registry.Registry, tenant *registry.Tenant) error {
	const remedy = "nothing was written; use --as to restore the archive as another team"
	if tenant.Purged {
		return fmt.Errorf("%s has been purged here, and its id is never used again: %s", tenant.ID, remedy)
	}
	if tenant.Owner == "" {
		return nil // It came from an import, and so from the operator.
	}
	for _, m := range c.Tenant.Members {
		if user, err := findUser(ctx, reg, m); err != nil || user != nil && user.ID == tenant.Owner {
			return err
		}
	}
	return fmt.Errorf("%s belongs to %s here, who is not among the archive's members: %s", tenant.ID, tenant.Owner, remedy)
}

// createTenant makes the members who are missing, and then the tenant. It returns whichever tenant then has the id.
func (c *Checked) createTenant(ctx context.Context, to Target, id ident.TenantID) (*registry.Tenant, error) {
	source := c.Tenant
	tenant := &registry.Tenant{ID: id, Name: source.Name, Application: source.Application, Metadata: registry.Verbatim(source.Metadata)}
	tenant.CreatedAt = source.CreatedAt
	var personal ident.TenantID
	if source.Personal && id == source.ID && len(source.Members) == 1 {
		personal = id
	}
	for _, m := range source.Members {
		user, err := findUser(ctx, to.Registry, m)
		if err == nil && user == nil {
			user, err = createUser(ctx, to, m, personal)
		}
		switch {
		case err != nil:
			return nil, err
		case user.Purged && m.Role != ident.Owner:
			to.Report.Finding("skipped", string(m.User), "this member has been erased here")
			continue
		case personal != "" && user.PersonalTenant == personal:
			tenant.Personal = true
		default:
			if err := to.Registry.LinkUser(ctx, user.ID, id); err != nil {
				return nil, err
			}
		}
		if m.Role == ident.Owner {
			tenant.SetOwner(user.ID)
		} else {
			tenant.SetRole(user.ID, m.Role)
		}
		tenant.SetGroups(user.ID, m.Groups)
	}
	if personal != "" && !tenant.Personal {
		to.Report.Finding("adjusted", string(id), "it becomes a team, since its owner has another personal tenant here")
	}
	if _, err := to.Registry.ImportTenants(ctx, []*registry.Tenant{tenant}); err != nil {
		return nil, err
	}
	created, err := to.Registry.FreshTenant(ctx, id)
	if err == nil && created == nil {
		err = registry.ErrNoTenant
	}
	return created, err
}

// findUser returns the member's user, under their id or under the one that their tokens map to, or nil.
func findUser(ctx context.Context, reg *registry.Registry, m Member) (*registry.User, error) {
	user, err := reg.UserSigningInAs(ctx, m.User)
	if err != nil || user != nil || m.Alias == "" {
		return user, err
	}
	return reg.UserSigningInAs(ctx, m.Alias)
}

// createUser makes a member's user. Their address counts as unverified until a token verifies it.
func createUser(ctx context.Context, to Target, m Member, personal ident.TenantID) (*registry.User, error) {
	// The alias comes first, since a later run would find the user and go no further.
	if m.Alias != "" {
		if err := to.Registry.CreateAlias(ctx, m.Alias, m.User); err != nil {
			return nil, err
		}
	}
	create := func(address string) (*registry.User, error) {
		user, _, err := to.Registry.CreateUser(ctx, m.User, func(u *registry.User) {
			u.Name, u.Email.Address, u.Provisioned, u.SignIn.Alias, u.PersonalTenant = m.Name, address, m.Provisioned, m.Alias, personal
			if u.SetSuspended(m.Suspended); m.Deleted {
				u.Delete()
			}
		})
		return user, err
	}
	user, err := create(m.Email)
	if errors.Is(err, registry.ErrEmailTaken) {
		to.Report.Finding("adjusted", string(m.User), "another user has their address here, so they come without it")
		return create("")
	}
	return user, err
}
