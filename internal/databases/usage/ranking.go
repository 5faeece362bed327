package usage

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
)

const (
	// databasesPerRequest is the most that CouchDB's _dbs_info takes by default.
	databasesPerRequest = 100
	// rankingWait is how long a request waits for a pass over all databases.
	rankingWait = 10 * time.Second
	// keptFor is how many times as long as a slow pass took its result is used. So asking all the time costs the store little.
	keptFor, slowPass = 10, time.Second
)

var errStillRanking = apierr.New(http.StatusServiceUnavailable, "service_unavailable",
	"the tenants' sizes are still being read from the store; try again shortly").WithHeader("Retry-After", "5")

// TenantSize is one tenant's place in a Ranking.
type TenantSize struct {
	Tenant ident.TenantID
	Size   int64
}

// Ranking is all tenants that are not purged, largest first. It is shared: do not change it.
type Ranking struct {
	Tenants    []TenantSize
	MeasuredAt time.Time
	goodUntil  time.Time
}

// Ranker reads the size of every tenant when it is asked to. It is safe for concurrent use.
type Ranker struct {
	Store    *couch.Store
	Registry *registry.Registry

	passes limit.SharedReads[Ranking]
	latest atomic.Pointer[Ranking]
}

// Ranking returns a recent ranking. If a new pass takes long, it returns the one before.
func (r *Ranker) Ranking(ctx context.Context) (Ranking, error) {
	latest := r.latest.Load()
	if latest != nil && time.Now().Before(latest.goodUntil) {
		return *latest, nil
	}
	waiting, cancel := context.WithTimeout(ctx, rankingWait)
	defer cancel()
	// The pass outlives the request, so that a later one can have its result.
	switch ranking, _, err := r.passes.Join(waiting, "", r.pass); {
	case err == nil || waiting.Err() == nil || ctx.Err() != nil:
		return ranking, err
	case latest == nil:
		return Ranking{}, errStillRanking
	}
	return *latest, nil
}

func (r *Ranker) pass(ctx context.Context) (ranking Ranking, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Hour)
	defer cancel()
	ranking.MeasuredAt = time.Now()
	if ranking.Tenants, err = r.rank(ctx); err != nil {
		return Ranking{}, err
	}
	if took := time.Since(ranking.MeasuredAt); took > slowPass {
		ranking.goodUntil = time.Now().Add(keptFor * took)
	}
	r.latest.Store(&ranking)
	return ranking, nil
}

func (r *Ranker) rank(ctx context.Context) (tenants []TenantSize, err error) {
	sizes, err := r.sizesByPrefix(ctx)
	if err != nil {
		return nil, err
	}
	err = r.Registry.EachTenant(ctx, func(t *registry.Tenant) error {
		if !t.Purged {
			tenants = append(tenants, TenantSize{t.ID, sizes[r.Store.TenantPrefix(t.ID)]})
		}
		return nil
	})
	slices.SortStableFunc(tenants, func(a, b TenantSize) int { return cmp.Compare(b.Size, a.Size) })
	return tenants, err
}

// sizesByPrefix adds up the tenants' databases, by how their upstream names begin.
func (r *Ranker) sizesByPrefix(ctx context.Context) (map[string]int64, error) {
	sizes, prefix := map[string]int64{}, r.Store.ServiceDatabaseName("")
	for after := prefix; ; {
		var names []string
		query := url.Values{"start_key": {`"` + after + ` "`}, "end_key": {`"` + prefix + `~"`}, "limit": {strconv.Itoa(databasesPerRequest)}}
		if _, err := r.Store.Call(ctx, http.MethodGet, "/_all_dbs?"+query.Encode(), nil, &names); err != nil || len(names) == 0 {
			return sizes, err
		}
		after = names[len(names)-1]
		names = slices.DeleteFunc(names, func(name string) bool { _, _, ok := r.Store.SplitDatabaseName(name); return !ok })
		var rows []struct {
			Key  string
			Info databaseInfo
		}
		if _, err := r.Store.Call(ctx, http.MethodPost, "/_dbs_info", map[string]any{"keys": names}, &rows); err != nil {
			return nil, err
		}
		for _, row := range rows {
			tenantPrefix, _, _ := r.Store.SplitDatabaseName(row.Key)
			sizes[tenantPrefix] += row.Info.size()
		}
	}
}
