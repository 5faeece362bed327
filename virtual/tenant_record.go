package virtual

import (
	"context"
	"encoding/json"
	"strconv"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
)

type tenantRecord struct {
	*registry.Tenant
	caller  *ident.Caller
	options *Options
}

func (r tenantRecord) id() string               { return string(r.ID) }
func (r tenantRecord) entity() *registry.Entity { return &r.Entity }
func (r tenantRecord) isReplicated() bool       { return r.Access(r.caller.User).Role != "" }
func (r tenantRecord) mayEdit() error           { return r.may(acl.EditTenant) }
func (tenantRecord) editable() []string         { return acl.EditableTenantFields() }

func (r tenantRecord) standing() acl.Standing {
	return acl.Standing{
		Role: r.Membership(r.caller.User).Role, Administrator: r.caller.Admin, Personal: r.Personal, Deleted: r.Deleted(),
	}
}

func (r tenantRecord) may(action acl.TenantAction) error {
	if err := acl.OnOrganization(r.caller, r.ID, action); err != nil {
		return err
	}
	standing := r.standing()
	if r.caller.Key != nil {
		return acl.OnTenantWithKey(r.caller.Key, r.ID, standing, action)
	}
	if action == acl.ExportTenant {
		standing.Role = acl.DatabaseRole(r.ID, standing.Role)
	}
	return acl.OnTenant(standing, action)
}

func (r tenantRecord) restorable() bool {
	return r.Deleted() && !r.Purged && r.may(acl.RestoreTenant) == nil
}

func (r tenantRecord) softDelete(ctx context.Context) error {
	if r.caller.Key != nil {
		err := r.may(acl.DeleteTenant)
		if err == nil {
			r.Delete()
		}
		return err
	}
	user, err := r.options.Registry.FreshUser(ctx, r.caller.User)
	if err != nil {
		return err
	}
	standing := r.standing()
	standing.Active = user != nil && user.ActiveTenant == r.ID
	if err := acl.OnTenant(standing, acl.DeleteTenant); err != nil {
		return err
	}
	r.Delete()
	return nil
}

func (r tenantRecord) set(field string, value json.RawMessage) error {
	if field == "metadata" {
		return r.setMetadata(value)
	}
	r.Name = ""
	if err := strictjson.Value(field, value, &r.Name); err != nil {
		return err
	}
	return registry.CheckName(field, r.Name)
}

func (r tenantRecord) setMetadata(value json.RawMessage) error {
	// The first parse refuses numbers that no device could hold. The second keeps the others as written.
	var metadata strictjson.Fields
	for _, into := range []any{new(map[string]any), &metadata} {
		if err := strictjson.Value("metadata", value, into); err != nil {
			return err
		}
	}
	for _, key := range registry.ServerMetadata() {
		if given, ok := metadata[key]; ok && string(given) != strconv.FormatBool(r.Personal) {
			return immutable("metadata." + key)
		}
		delete(metadata, key)
	}
	if metadata == nil {
		r.Metadata = ""
		return nil
	}
	compact, err := strictjson.Compact(metadata)
	if err != nil {
		return err
	}
	if limit := r.options.MaxMetadataSize; len(compact) > limit {
		return apierr.TooLarge(`field "metadata" is larger than %d bytes (--max-metadata-size)`, limit)
	}
	r.Metadata = registry.Verbatim(compact)
	return nil
}

// withoutServerMetadata drops what a team made offline claims about itself.
func withoutServerMetadata(value json.RawMessage) json.RawMessage {
	metadata, err := strictjson.Object(value)
	if err != nil {
		return value
	}
	for _, key := range registry.ServerMetadata() {
		delete(metadata, key)
	}
	if stripped, err := strictjson.Compact(metadata); err == nil {
		return stripped
	}
	return value
}
