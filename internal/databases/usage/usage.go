// Package usage measures how much tenants store, and keeps the running estimates that quotas are checked against.
package usage

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
)

// Owner is what has a quota: a tenant, or else a shared database.
type Owner struct {
	Tenant ident.TenantID
	Shared string
}

// Database is the size of one of a tenant's databases.
type Database struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
}

// Usage is what a tenant stores. A database's size includes its history and its gate's journal. Queries' indexes and copies, and refused edits, do not count.
type Usage struct {
	Size      int64      `json:"size"`
	Databases []Database `json:"databases"`
}

// databaseInfo is the part of the store's description of a database that is used here. It is zero for one that is gone.
type databaseInfo struct {
	Sizes      struct{ External, Active, File int64 }
	Seq        string `json:"update_seq"`
	Compacting bool   `json:"compact_running"`
	Documents  int64  `json:"doc_count"`
	isHistory  bool
}

// size takes the larger of CouchDB's two measures. The first leaves out ids and revision trees, and the second is compressed.
func (i databaseInfo) size() int64 { return max(i.Sizes.External, i.Sizes.Active) }

// updates is the count that the sequence begins with.
func (i databaseInfo) updates() string {
	count, _, _ := strings.Cut(i.Seq, "-")
	return count
}

// wasteful reports whether most of the file is what CouchDB does not count: old revisions, and uploads that failed.
func (i databaseInfo) wasteful() bool { return i.Sizes.File > 2*i.size()+leastMargin }

func describe(ctx context.Context, store *couch.Store, upstream string) (info databaseInfo, err error) {
	_, err = store.Call(ctx, http.MethodGet, couch.Path(upstream), nil, &info, http.StatusNotFound)
	return info, err
}

// measure returns an owner's usage, and the description of each of its databases by its upstream name.
func measure(ctx context.Context, store *couch.Store, owner Owner) (_ Usage, _ map[string]databaseInfo, err error) {
	names, beside := []string{owner.Shared}, []string(nil)
	if owner.Shared == "" {
		if names, err = store.TenantDatabases(ctx, owner.Tenant); err != nil {
			return Usage{}, nil, err
		}
		if beside, err = store.UserDatabases(ctx, owner.Tenant, ""); err != nil {
			return Usage{}, nil, err
		}
	}
	total, infos := Usage{Databases: []Database{}}, map[string]databaseInfo{}
	for _, name := range names {
		db := Database{Name: name}
		kept := func(kind couch.UserDatabaseKind) string {
			return store.UserDatabaseName(couch.UserDatabase{Kind: kind, Tenant: owner.Tenant, App: name})
		}
		for i, upstream := range []string{cmp.Or(owner.Shared, store.DatabaseName(owner.Tenant, name)), kept(couch.Index), kept(couch.History)} {
			if i > 0 && !slices.Contains(beside, upstream) {
				continue
			}
			info, err := describe(ctx, store, upstream)
			if err != nil {
				return Usage{}, nil, err
			}
			info.isHistory = upstream == kept(couch.History)
			infos[upstream], db.Size = info, db.Size+info.size()
		}
		total.Size, total.Databases = total.Size+db.Size, append(total.Databases, db)
	}
	return total, infos, nil
}
