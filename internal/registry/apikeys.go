package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"regexp"
	"slices"
	"time"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

// APIKeyPrefix begins every API key, and no JWT.
const APIKeyPrefix = "cgk_"

// ErrNoAPIKey is the 404 for an API key.
var ErrNoAPIKey = apierr.NotFound("API key not found")

// ErrBadAPIKey is the 401 for a key that a caller presents.
var ErrBadAPIKey = apierr.Unauthorized("the API key is not known, or has been revoked").
	WithHeader("WWW-Authenticate", `Bearer error="invalid_token"`)

var apiKeyForm = regexp.MustCompile(`^` + APIKeyPrefix + `([a-z2-7]{16})_[A-Z2-7]+$`)

// APIKey is what is kept of a key. It never changes: revoking removes it.
type APIKey struct {
	records.Meta
	ID          string    `json:"id"`
	Name        string    `json:"name"`
	Hash        []byte    `json:"hash"`
	Permissions []string  `json:"permissions"`
	CreatedBy   string    `json:"createdBy"`
	CreatedAt   time.Time `json:"createdAt"`
	// Dev marks a key that was made under --dev.
	Dev bool `json:"dev,omitempty"`
	ident.KeyScope
}

// Key is what the key may do.
func (k *APIKey) Key() *ident.Key {
	return &ident.Key{ID: k.ID, Permissions: k.Permissions, KeyScope: k.KeyScope}
}

// CreateAPIKey stores a new key, and returns its text, which cannot be had again.
func (r *Registry) CreateAPIKey(ctx context.Context, name, createdBy string, permissions []string, scope ident.KeyScope) (*APIKey, string, error) {
	if err := cmp.Or(CheckName("name", name), acl.ScopeAPIKey(permissions, scope)); err != nil {
		return nil, "", err
	}
	scope.Tenants = slices.Clone(scope.Tenants)
	for i, given := range scope.Tenants {
		var err error
		if scope.Tenants[i], err = r.ResolveTenant(ctx, string(given)); err != nil {
			return nil, "", err
		}
		tenant, err := r.FreshTenant(ctx, scope.Tenants[i])
		if err != nil {
			return nil, "", err
		}
		if tenant == nil || tenant.Deleted() {
			return nil, "", apierr.BadRequest("the key cannot be limited to %.100q: no tenant has this id, or it is deleted", given)
		}
	}
	id := records.NewID()
	if acl.ReadsEvents(permissions) {
		if err := r.setEventReader(ctx, id, true); err != nil {
			return nil, "", err
		}
	}
	text := APIKeyPrefix + id + "_" + rand.Text()
	key, _, err := r.apiKeys.Update(ctx, id, func(k *APIKey) error {
		k.ID, k.Name, k.Hash, k.Permissions, k.CreatedBy, k.CreatedAt = id, name, hashToken(text), permissions, createdBy, now()
		k.KeyScope, k.Dev = scope, r.options.Dev
		return nil
	})
	if err != nil {
		return nil, "", err
	}
	audit.Record(ctx, r.log, "api_key_created", "key", id, "name", name, "permissions", permissions, "apps", scope.Apps, "tenants", scope.Tenants)
	return key, text, nil
}

// APIKeyByText returns the key that a caller presents, or nil. It reads past the cache, so revoking takes effect at once.
func (r *Registry) APIKeyByText(ctx context.Context, text string) (*APIKey, error) {
	match := apiKeyForm.FindStringSubmatch(text)
	if match == nil {
		return nil, nil
	}
	key, err := r.apiKeys.Load(ctx, match[1])
	if err != nil || key == nil || subtle.ConstantTimeCompare(key.Hash, hashToken(text)) != 1 {
		return nil, err
	}
	if key.Dev && !r.options.Dev {
		return nil, errDevKey
	}
	return key, nil
}

// ConfirmAPIKey fails with ErrBadAPIKey if a key has been revoked, through any instance, since its request began.
func (r *Registry) ConfirmAPIKey(ctx context.Context, id string) error {
	key, err := r.apiKeys.Fresh(ctx, id)
	if err == nil && key == nil {
		return ErrBadAPIKey
	}
	return err
}

// roleOfKey is RoleOf for an API key.
func roleOfKey(ctx context.Context, key *ident.Key, id ident.TenantID, keys reader[APIKey], tenants reader[Tenant]) (ident.Role, error) {
	tenant, err := tenants(ctx, string(id))
	if err != nil || tenant == nil || tenant.Deleted() || !key.CoversTenant(id) {
		return "", err
	}
	stored, err := keys(ctx, key.ID)
	if err != nil {
		return "", err
	}
	if stored == nil {
		return "", ErrBadAPIKey
	}
	return acl.KeyRole(key), nil
}

// APIKeys lists the keys, oldest first.
func (r *Registry) APIKeys(ctx context.Context) ([]*APIKey, error) {
	var keys []*APIKey
	err := r.apiKeys.Each(ctx, "", func(k *APIKey) error { keys = append(keys, k); return nil })
	slices.SortStableFunc(keys, func(a, b *APIKey) int { return a.CreatedAt.Compare(b.CreatedAt) })
	return keys, err
}

// RevokeAPIKey removes a key, or fails with ErrNoAPIKey.
func (r *Registry) RevokeAPIKey(ctx context.Context, id string) error {
	key, err := r.apiKeys.Load(ctx, id)
	if err != nil {
		return err
	}
	if key == nil {
		return ErrNoAPIKey
	}
	// A key never changes, so whoever came first revoked it too.
	if err := ignoreStale(r.apiKeys.Delete(ctx, key)); err != nil {
		return err
	}
	defer delayRevocationReply(time.Now())
	audit.Record(ctx, r.log, "api_key_revoked", "key", id, "name", key.Name)
	if acl.ReadsEvents(key.Permissions) {
		return r.setEventReader(ctx, id, false)
	}
	return nil
}
