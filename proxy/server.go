package proxy

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/keyrange"
)

const (
	// protocolVersion is the CouchDB whose API is served. Clients choose their features by it.
	protocolVersion = "3.5.0"
	maxUUIDs        = 1000 // as in CouchDB
)

// Root answers / and /t/{tenant}/ as CouchDB's root. It needs no token and asks no store, because
// PouchDB takes a failure here for another server, and starts its sync from nothing.
func (p *Proxy) Root(c echo.Context) error {
	r := c.Request()
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return apierr.New(http.StatusMethodNotAllowed, "method_not_allowed", "Only GET,HEAD allowed").WithHeader("Allow", "GET,HEAD")
	}
	uuid := p.opts.Registry.UUID()
	if tenant := parseAddress(r.URL.EscapedPath()).urlTenant; tenant != "" {
		// Devices' checkpoints depend on this value: it must not change.
		digest := sha256.Sum256([]byte(uuid + "/" + strings.TrimPrefix(tenant, ident.TenantPrefix)))
		uuid = hex.EncodeToString(digest[:16])
	}
	return writeJSON(c.Response(), http.StatusOK, map[string]any{
		"couchdb": "Welcome", "version": protocolVersion, "uuid": uuid, "features": []string{},
		"vendor": map[string]string{"name": "couchgate", "version": p.opts.Version},
	})
}

// serveEndpoint answers the server's endpoints for the caller, without forwarding them.
func (p *Proxy) serveEndpoint(dr *dbRequest) error {
	if err := acl.UseServerEndpoint(dr.r.Method, dr.name, dr.subpath); err != nil {
		return err
	}
	if dr.urlTenant != "" || dr.name == "_all_dbs" || dr.name == "_dbs_info" {
		if err := p.resolveTenant(dr); err != nil {
			return err
		}
	}
	var reply any
	var err error
	switch dr.name {
	case "_all_dbs":
		reply, err = p.allDatabases(dr)
	case "_dbs_info":
		reply, err = p.databasesInfo(dr)
	case "_session":
		reply, err = p.session(dr)
	case "_uuids":
		reply, err = newUUIDs(dr.r.URL.Query())
	case "_up":
		reply, err = map[string]string{"status": "ok"}, p.opts.Store.Ping(dr.r.Context())
	}
	if err != nil {
		return err
	}
	return writeJSON(dr.w, http.StatusOK, reply)
}

// session lists the caller's server roles, and their role in the tenant if the request reaches one.
func (p *Proxy) session(dr *dbRequest) (any, error) {
	if dr.tenant == "" {
		if err := p.resolveTenant(dr); err != nil && apierr.From(err).Status >= http.StatusInternalServerError {
			return nil, err
		}
	}
	roles := []string{}
	for _, role := range dr.caller.Roles {
		roles = append(roles, string(role))
	}
	if dr.caller.Admin && !slices.Contains(dr.caller.Roles, ident.ServerAdmin) {
		roles = append(roles, string(ident.ServerAdmin))
	}
	if dr.role != "" {
		roles = append(roles, string(dr.role))
	}
	name, err := p.sessionName(dr)
	return map[string]any{
		"ok":      true,
		"userCtx": map[string]any{"name": name, "roles": roles},
		"info":    map[string]any{"authenticated": "jwt", "authentication_handlers": []string{"jwt"}},
	}, err
}

func newUUIDs(query url.Values) (any, error) {
	count, err := countParameter(query, "count", 1)
	if err != nil {
		return nil, err
	}
	if count > maxUUIDs {
		return nil, apierr.BadRequest("count may be at most %d", maxUUIDs)
	}
	uuids := make([]string, count)
	for i := range uuids {
		var random [16]byte
		_, _ = rand.Read(random[:]) // It never fails.
		uuids[i] = hex.EncodeToString(random[:])
	}
	return map[string]any{"uuids": uuids}, nil
}

func (p *Proxy) allDatabases(dr *dbRequest) ([]string, error) {
	names, err := p.ownDatabases(dr)
	if err != nil {
		return nil, err
	}
	return page(names, dr.r.URL.Query())
}

// ownDatabases lists what the caller can open: the tenant's databases that are still offered, every named app, and the shared ones.
func (p *Proxy) ownDatabases(dr *dbRequest) ([]string, error) {
	names, err := p.opts.Store.TenantDatabases(dr.r.Context(), dr.tenant)
	if err != nil {
		return nil, err
	}
	names = slices.DeleteFunc(append(names, p.opts.Apps...), func(name string) bool { return !p.catalog.TenantsHave(name) })
	names = slices.AppendSeq(names, maps.Keys(p.opts.Shared))
	slices.Sort(names)
	return slices.Compact(names), nil
}

// page applies the parameters of _all_dbs to sorted names.
func page(names []string, query url.Values) ([]string, error) {
	asked := keyrange.Range{InclusiveEnd: query.Get("inclusive_end") != "false", Descending: query.Get("descending") == "true"}
	for bound, key := range map[string]**string{"start": &asked.Start, "end": &asked.End} {
		if given := cmp.Or(query.Get(bound+"key"), query.Get(bound+"_key")); given != "" {
			if json.Unmarshal([]byte(given), key) != nil || *key == nil {
				return nil, apierr.BadRequest("%s_key must be a JSON string", bound)
			}
		}
	}
	var err error
	if asked.Skip, err = countParameter(query, "skip", 0); err != nil {
		return nil, err
	}
	asked.Limit, err = countParameter(query, "limit", len(names))
	names, _ = asked.Pick(names)
	return names, err
}

func countParameter(query url.Values, name string, otherwise int) (int, error) {
	if !query.Has(name) {
		return otherwise, nil
	}
	n, err := strconv.Atoi(query.Get(name))
	if err != nil || n < 0 {
		return 0, apierr.BadRequest("%s must be a whole number, 0 or more", name)
	}
	return n, nil
}
