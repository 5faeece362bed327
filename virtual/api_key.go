package virtual

import (
	"cmp"
	"context"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
)

// ownersTable creates teams for a user other than the caller.
type ownersTable struct {
	*tenantTable
	owner ident.UserID
}

func (t ownersTable) create(ctx context.Context, id string, fill func(record) error) (record, bool, error) {
	return t.createFor(ctx, t.owner, id, fill)
}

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
	return ownersTable{t, owner.ID}, nil
}
