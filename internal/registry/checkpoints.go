package registry

import (
	"context"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// maxCheckpoints is how many bindings are kept for one user in one tenant. A device needs two for each database.
const maxCheckpoints = 200

// binding is the tenant that a replication checkpoint was first used with.
type binding struct {
	records.Meta
	Tenant ident.TenantID `json:"tenant"`
}

// BindCheckpoint ties a checkpoint id to a tenant unless it is tied already, and returns the tenant it is tied to.
func (r *Registry) BindCheckpoint(ctx context.Context, id string, user ident.UserID, tenant ident.TenantID) (ident.TenantID, error) {
	owner := checkpointOwner(tenant, user)
	if recent, err := r.bindings.isRecent(ctx, owner, id); err != nil || recent {
		return tenant, err
	}
	bound, err := r.bindings.Local(ctx, id)
	if err != nil {
		return "", err
	}
	if bound != nil && bound.Tenant != tenant {
		return bound.Tenant, nil
	}
	return tenant, r.bind(ctx, owner, id, tenant)
}

func (r *Registry) bind(ctx context.Context, owner, id string, tenant ident.TenantID) error {
	return r.bindings.add(ctx, owner, id, func(ctx context.Context) error {
		return r.bindings.PutLocal(ctx, id, &binding{Tenant: tenant})
	})
}

func checkpointOwner(tenant ident.TenantID, user ident.UserID) string {
	return digest(string(tenant)) + digest(string(user))
}

// forgetCheckpoints deletes the bindings of a purged tenant.
func (r *Registry) forgetCheckpoints(ctx context.Context, tenant ident.TenantID) error {
	return r.bindings.removeAll(ctx, digest(string(tenant)))
}

// moveBindingsToLocals turns format 1's bindings, which are ordinary records, into _local ones.
// They name no user, so each is listed under its own id, where no limit pushes it out and a purge of its tenant finds it.
func moveBindingsToLocals(ctx context.Context, r *Registry) error {
	return r.bindings.Each(ctx, "", func(old *binding) error {
		id := strings.TrimPrefix(old.DocID, r.bindings.DocID(""))
		if err := r.bind(ctx, checkpointOwner(old.Tenant, ident.UserID(old.DocID)), id, old.Tenant); err != nil {
			return err
		}
		return ignoreStale(r.bindings.Delete(ctx, old))
	})
}
