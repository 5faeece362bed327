package rules

import (
	"context"
	"net/http"
	"time"

	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
)

// RecoveryPath is the document of an index's database that has its Recovery.
const RecoveryPath = "/" + headID

// Recovery tells whether a database is recovering to a caller who does not load its index. The zero value stands for no index.
type Recovery struct {
	Restored int64 `json:"restored"`
	Until    int64 `json:"recovering_until"`
}

// End is the zero time unless the database is recovering. It counts a restore that no round has noticed yet.
func (r Recovery) End(published *registry.Rules, tenant *registry.Tenant) time.Time {
	if tenant == nil {
		return time.Time{}
	}
	if restored := published.RestoreOf(tenant.ID); restored.UnixMilli() > r.Restored && tenant.CreatedAt.Before(restored) {
		r.Until = max(r.Until, restored.Add(RecoveryTime).UnixMilli())
	}
	if end := time.UnixMilli(r.Until); end.After(time.Now()) {
		return end
	}
	return time.Time{}
}

// RecoveryEnd reads a database's Recovery, and returns its End.
func RecoveryEnd(ctx context.Context, store *couch.Store, reg *registry.Registry, db Database) (time.Time, error) {
	published, err := reg.Rules(ctx)
	if published == nil {
		return time.Time{}, err
	} else if _, gated := published.Gated[db.App]; !gated {
		return time.Time{}, nil
	}
	var r Recovery
	name := store.UserDatabaseName(couch.UserDatabase{Kind: couch.Index, Tenant: db.Tenant, App: db.App})
	if _, err := store.Call(ctx, http.MethodGet, couch.Path(name)+RecoveryPath, nil, &r, http.StatusNotFound); err != nil {
		return time.Time{}, err
	}
	tenant, err := reg.Tenant(ctx, db.Tenant)
	return r.End(published, tenant), err
}
