package importer

import (
	"context"
	"fmt"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/ops/importer/mycouch"
	"couchgate/internal/registry"
)

// whyTenantIsUnusable returns why a tenant cannot take documents, or "". With CreateTenants, it creates one that is missing.
func (r *run) whyTenantIsUnusable(ctx context.Context, id ident.TenantID) (string, error) {
	fault, known := r.tenants[id]
	if fault != "" {
		return fault, nil
	}
	if r.Registry != nil {
		switch stored, err := r.Registry.Tenant(ctx, id); {
		case err != nil:
			return "", err
		case stored != nil && stored.Purged:
			return fmt.Sprintf("its tenant %q has been purged", id), nil
		case stored != nil && (known || stored.Personal || stored.Owner == "" || r.IntoExistingTeams):
			return "", nil
		case stored != nil:
			// Users can choose the id of a new team, so the id alone does not show that the documents are this team's.
			if imported, err := r.Registry.WasImported(ctx, id); err != nil || imported {
				return "", err
			}
			return fmt.Sprintf("its tenant %q is not in the source, and here is a team of %q; see --into-existing-teams", id, stored.Owner), nil
		}
	}
	if known {
		return "", nil
	}
	if !r.CreateTenants {
		return fmt.Sprintf("there is no tenant %q; see --users-from and --create-tenants", id), nil
	}
	if err := r.createTenant(ctx, id); err != nil {
		return "", err
	}
	r.tenants[id] = ""
	r.summary.Tenants++
	return "", nil
}

// createTenant stores a team without members. Left free, the id could be taken by any user, who would then get its documents.
// Only a personal tenant is left for its user's first sign-in to make.
func (r *run) createTenant(ctx context.Context, id ident.TenantID) error {
	if r.DryRun {
		return nil
	}
	if sub, named := mycouch.PersonalSub(id); named && sub != "" {
		user, err := r.Registry.UserSigningInAs(ctx, ident.UserIDOf(sub))
		if err != nil || user == nil || user.PersonalTenant == id {
			return err
		}
	}
	team := &registry.Tenant{ID: id, Name: strings.TrimPrefix(string(id), ident.TenantPrefix), Application: r.Database}
	if _, err := r.Registry.ImportTenants(ctx, []*registry.Tenant{team}); err != nil {
		return err
	}
	r.summary.NewTenants++
	return nil
}
