package proxy

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"couchgate/acl"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

// CouchDB's replicator keeps 50 sessions in a checkpoint, which can take 100 KB on a database with many shards.
const (
	maxAllowedLocalSize = 128 << 10
	maxAllowedLocalID   = 2 << 10
)

// replicationID matches the name that CouchDB's replicator gives a checkpoint.
var replicationID = regexp.MustCompile(`^[0-9a-f]{32}$`)

func isCheckpoint(localID string) bool {
	return acl.GuardsCheckpoint(localID) || replicationID.MatchString(localID)
}

// fitsAllowance reports whether a PUT of a _local document is small enough for exchangeWithinAllowance.
func fitsAllowance(dr *dbRequest, body *requestBody) bool {
	return body.stream == nil && body.size() <= maxAllowedLocalSize && len(dr.grant.LocalID) <= maxAllowedLocalID
}

// exchangeWithinAllowance stores a _local document that no quota holds back. Each cleared browser leaves its checkpoints
// behind, so the user's oldest make room for a new one: at worst a device compares its documents again. Other documents
// are the app's, and stay. If they have used up their allowance, the error is refusal.
func (p *Proxy) exchangeWithinAllowance(dr *dbRequest, call batchedCall, body *requestBody, refusal error) (*http.Response, error) {
	// A client that hung up midway could leave a document that nothing counts.
	ctx, reg := context.WithoutCancel(dr.r.Context()), p.opts.Registry
	call.req = call.req.WithContext(ctx)
	allowance := registry.Allowance{Tenant: call.db.tenant, User: dr.caller.User, Checkpoints: isCheckpoint(dr.grant.LocalID)}
	if call.db.shared() {
		allowance.Tenant = dr.caller.PersonalTenant
	}
	path := localPath(dr)
	doc := registry.AllowedLocal{Path: call.db.path + path, Size: body.size() + int64(len(path))}

	if allowance.Checkpoints {
		covered, err := reg.AllowanceCovers(ctx, allowance, doc)
		if err != nil {
			return nil, err
		}
		if covered {
			// While it is being written, others may push it out of the allowance. It is then counted again.
			defer func() {
				if covered, _ := reg.AllowanceCovers(ctx, allowance, doc); !covered {
					_ = p.useAllowance(ctx, allowance, doc) // Its next write tries again.
				}
			}()
			return p.exchange(dr, call, body)
		}
	}
	if _, err := p.localWrites.Acquire(dr.r.Context(), dr.caller.User); err != nil {
		return nil, queueError(err)
	}
	defer p.localWrites.Release(dr.caller.User)
	if err := p.useAllowance(ctx, allowance, doc); errors.Is(err, registry.ErrAllowanceUsed) {
		return nil, refusal
	} else if err != nil {
		return nil, err
	}
	return p.exchange(dr, call, body)
}

func (p *Proxy) useAllowance(ctx context.Context, allowance registry.Allowance, doc registry.AllowedLocal) error {
	return p.opts.Registry.UseAllowance(ctx, allowance, doc, func(path string) (gone bool, err error) {
		escaped, _, _ := strings.Cut(path[1:], "/")
		name, _ := url.PathUnescape(escaped) // We escaped it.
		if _, shared := p.opts.Shared[name]; !shared && !p.opts.Store.Owns(name) {
			return true, nil // The settings have changed, and the database may be another deployment's.
		}
		if allowance.Checkpoints {
			_, err := p.opts.Store.Call(ctx, http.MethodDelete, path, nil, nil, http.StatusNotFound)
			return err == nil, err
		}
		status, err := p.opts.Store.Call(ctx, http.MethodGet, path, nil, nil, http.StatusNotFound)
		return status == http.StatusNotFound, err
	})
}

// storeOwnLocal is the PUT of a _local document that is the caller's alone. A viewer may
// write nothing else, so these must not become a way to store data, with or without a quota.
func (p *Proxy) storeOwnLocal(dr *dbRequest, call batchedCall, body *requestBody) (*http.Response, error) {
	if !fitsAllowance(dr, body) {
		return nil, apierr.TooLarge("a _local document of your own may have %d bytes of JSON, and an id of %d", maxAllowedLocalSize, maxAllowedLocalID)
	}
	return p.exchangeWithinAllowance(dr, call, body, errOwnLocalsUsed)
}

var errOwnLocalsUsed = apierr.Forbidden("besides checkpoints, you may keep %d _local documents of your own in a tenant, of %d bytes together",
	registry.AllowanceDocuments, registry.AllowanceSize)

// localPath is where the store keeps the _local document that a request is for.
func localPath(dr *dbRequest) string {
	if dr.grant.Action == acl.UseOwnLocal {
		return ownLocalPath(dr.caller.User, dr.grant.LocalID)
	}
	return "/_local/" + url.QueryEscape(dr.grant.LocalID)
}
