package acl

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// CheckDatabaseAccess decides whether a role reaches a tenant's databases at all. Being an
// administrator is no role, and the refusal does not tell whether the tenant exists.
func CheckDatabaseAccess(role ident.Role) error {
	if !role.AtLeast(ident.Viewer) {
		return apierr.Forbidden("you are not a member of this tenant")
	}
	return nil
}

// TenantWithoutClaim is the tenant of a request that names none, in its URL or its token.
// Following the stored one would let a switch on one device redirect another's running sync.
func TenantWithoutClaim(personal, stored ident.TenantID) (ident.TenantID, error) {
	if stored != "" && stored != personal {
		return "", apierr.New(http.StatusUnauthorized, "missing_active_tenant_id",
			"missing_active_tenant_id: your active tenant is not your personal one, and the token has no such claim; "+
				"refresh the token, get one from POST /__token, or name the tenant in the URL as /t/{tenant}/{db}").
			WithHeader("X-Clerk-Refresh-Required", "true")
	}
	return personal, nil
}

// GuardsCheckpoint reports whether the name of a _local document is that of a PouchDB
// checkpoint: an MD5 sum in base64, with . and _ for / and +.
func GuardsCheckpoint(localID string) bool {
	sum, padded := strings.CutSuffix(localID, "==")
	return padded && len(sum) == 22 && !strings.ContainsFunc(sum, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '.' && r != '_' && r != '-'
	})
}

// UseCheckpoint decides whether a checkpoint, and so the local database behind it, may sync with a tenant.
func UseCheckpoint(first, now ident.TenantID) error {
	if first != now {
		return apierr.Forbidden("this local database has synced with another tenant, and syncing it here would mix their documents; " +
			"keep one local database for each user and tenant, and sync it with /t/{tenant}/{db}")
	}
	return nil
}

// UseServerEndpoint decides a request for a path that starts with _ where a database's name would be.
// rest is what follows the name.
func UseServerEndpoint(method, name, rest string) error {
	switch methods, listed := serverEndpoints[name]; {
	case !listed || strings.Trim(rest, "/") != "":
		return errUnlisted
	case !slices.Contains(methods, method):
		return onlyMethods(methods)
	}
	return nil
}

var serverEndpoints = map[string][]string{"_all_dbs": fetching, "_dbs_info": querying, "_session": fetching, "_up": fetching, "_uuids": fetching}

// NameDatabase decides whether a client may use a name, given whether it is one that couchgate uses upstream.
func NameDatabase(upstream bool) error {
	if upstream {
		return apierr.Forbidden("a database cannot be reached by its name in the store; use the app's name")
	}
	return nil
}

// UseWholeStore decides a request for an escaped path under /__couchdb/. The registry
// holds signing keys and password hashes, so it shows nothing but its own size.
func UseWholeStore(caller *ident.Caller, method, path, registry string) error {
	if caller == nil || !caller.Admin {
		return apierr.Forbidden("/__couchdb/ is for administrators")
	}
	meant, err := url.PathUnescape(path)
	if err != nil {
		return apierr.BadRequest("the path has a broken percent escape")
	}
	info := strings.Trim(meant, "/") == registry && slices.Contains(fetching, method)
	// Anywhere in the path, because a node also serves the registry's shards.
	if strings.Contains(meant, registry) && !info {
		return apierr.Forbidden("the registry is not open through /__couchdb/; use /__users and /__tenants")
	}
	return nil
}
