package virtual

import (
	"cmp"
	"context"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
)

// forOwner takes userId out of the team that an API key or an administrator posts, and returns the table that creates
// it for that user. key is nil for an administrator.
func (t *tenantTable) forOwner(ctx context.Context, key *ident.Key, doc *document) (table, error) {
	if key != nil {
		if err := acl.ManageTenantWithKey(key, ident.TenantID(doc.id)); err != nil {
			return nil, err
		}
	}
	errNoOwner := apierr.BadRequest(`field "userId" must name the user who is to own the tenant`)
	var given string
	if strictjson.Value("userId", doc.fields["userId"], &given) != nil || given == "" || checkID(given) != nil {
		return nil, errNoOwner
	}
	delete(doc.fields, "userId")
	id, err := t.Registry.ResolveUser(ctx, given)
	if err != nil {
		return nil, err
	}
	owner, err := t.activeUser(ctx, string(id))
	if owner == nil {
		return nil, cmp.Or(err, error(errNoOwner))
	}
	return &tenantTable{t.Options, owner.ID}, nil
}

// listForKey answers one page of the teams that a key covers. The next begins after the last id of this one.
func (t *tenantTable) listForKey(c echo.Context, key *ident.Key) error {
	const mostTeams = 1000
	q, limit := query{c: c}, 100
	q.value(&limit, "limit")
	evenDeleted := q.flag("include_deleted")
	if err := cmp.Or(acl.ListTeams(key), q.err); err != nil {
		return err
	}
	if limit < 1 || limit > mostTeams {
		return apierr.BadRequest(`parameter "limit" must be from 1 to %d`, mostTeams)
	}
	var documents [][]byte
	err := t.Registry.TenantsAfter(c.Request().Context(), key.KeyScope, ident.TenantID(c.QueryParam("after")), func(tenant *registry.Tenant) bool {
		if !tenant.Personal && !tenant.Purged && (evenDeleted || !tenant.Deleted()) {
			documents = append(documents, tenant.DocumentJSON())
		}
		return len(documents) < limit
	})
	if err != nil {
		return err
	}
	return replyArray(c, documents)
}
