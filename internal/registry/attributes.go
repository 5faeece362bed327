package registry

import (
	"context"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

// maxAttributes bounds what each write of attributes has to read.
const maxAttributes = 500

// Attribute defines one of the attributes that users can be given.
type Attribute struct {
	records.Meta
	Key  string `json:"key"`
	Type string `json:"type"`
}

// Attributes lists the definitions by key. It reads past the cache.
func (r *Registry) Attributes(ctx context.Context) ([]*Attribute, error) {
	var all []*Attribute
	err := r.attributes.Each(ctx, "", func(a *Attribute) error { all = append(all, a); return nil })
	return all, err
}

// DefineAttribute adds a definition, or changes its type, if check passes the type that it has, which is "" for none.
func (r *Registry) DefineAttribute(ctx context.Context, key, valueType string, check func(current string) error) error {
	defined, err := r.Attributes(ctx)
	if err != nil {
		return err
	}
	_, _, err = r.attributes.Update(ctx, key, func(a *Attribute) error {
		switch err := check(a.Type); {
		case err != nil:
			return err
		case a.Type == valueType:
			return records.ErrUnchanged
		case !a.Stored() && len(defined) >= maxAttributes:
			return apierr.BadRequest("at most %d attributes can be defined", maxAttributes)
		}
		a.Key, a.Type = key, valueType
		return nil
	})
	return err
}

// DeleteAttribute removes a definition. Users keep their values.
func (r *Registry) DeleteAttribute(ctx context.Context, key string) error {
	if found, err := r.attributes.Remove(ctx, key); err != nil {
		return err
	} else if !found {
		return apierr.NotFound("attribute definition not found")
	}
	audit.Record(ctx, r.log, "attribute_deleted", "key", key)
	return nil
}
