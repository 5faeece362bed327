package registry

import (
	"cmp"
	"context"
	"crypto/subtle"
	"slices"
	"time"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

// NewDeviceKey describes a key that is to be made.
type NewDeviceKey struct {
	Name string
	// Token is what the user proved themselves with.
	Token      *ident.Token
	Remembered bool
}

// CreateDeviceKey gives a user one more key, and returns its id and its text, which cannot be had again.
func (r *Registry) CreateDeviceKey(ctx context.Context, user ident.UserID, wanted NewDeviceKey) (id, text string, err error) {
	limit := r.options.Limits.DeviceKeys
	if err := cmp.Or(acl.CreateDeviceKey(wanted.Token, limit), CheckName("name", wanted.Name)); err != nil {
		return "", "", err
	}
	signing, err := r.SigningKeys(ctx, false)
	if err != nil {
		return "", "", err
	}
	text = r.newDeviceKeyText(user)
	key := DeviceKey{
		ID: records.NewID(), Name: wanted.Name, Hash: hashToken(text), CreatedAt: now(),
		Remembered: wanted.Remembered, KeyGeneration: wanted.Token.KeyGeneration, Dev: r.options.Dev,
		FromProvider: !wanted.Token.Own() || wanted.Token.Exchanged,
	}
	_, _, err = r.UpdateUser(ctx, user, func(u *User) error {
		// Checked inside the write, or a key could slip past a deletion or a change of password that ends all others.
		if err := acl.OnSignIn(wanted.Token, u.Account(wanted.Token)); err != nil {
			return err
		}
		u.revokeDeviceKeys(func(k DeviceKey) bool { return signing.Revoked(k.KeyGeneration) })
		if len(u.DeviceKeys) >= limit && wanted.Remembered {
			if err := r.revokeIdlestLogin(ctx, u); err != nil {
				return err
			}
		} else if len(u.DeviceKeys) >= limit {
			return tooManyDeviceKeys(limit)
		}
		if u.DeviceKeys = append(u.DeviceKeys, key); key.fromProvider() {
			u.ProviderSeenAt = key.CreatedAt
		}
		return nil
	})
	if err != nil {
		return "", "", err
	}
	return key.ID, text, nil
}

func tooManyDeviceKeys(limit int) error {
	return apierr.Forbidden("a user has at most %d device keys (--max-device-keys); revoke one first", limit)
}

// revokeIdlestLogin makes room for a login. People rarely sign out of a browser, so such keys pile up.
func (r *Registry) revokeIdlestLogin(ctx context.Context, u *User) error {
	logins := slices.DeleteFunc(slices.Clone(u.DeviceKeys), func(k DeviceKey) bool { return !k.Remembered })
	if len(logins) == 0 {
		return tooManyDeviceKeys(r.options.Limits.DeviceKeys)
	}
	seen, err := r.LastSeen(ctx, u.ID)
	if err != nil {
		return err
	}
	activeAt := func(k DeviceKey) time.Time { return later(k.CreatedAt, seen.DeviceKeys[k.ID]) }
	idlest := slices.MinFunc(logins, func(a, b DeviceKey) int { return activeAt(a).Compare(activeAt(b)) })
	u.revokeDeviceKeys(func(k DeviceKey) bool { return k.ID == idlest.ID })
	return nil
}

// DeviceKeys lists the keys of a user that have not ended, oldest first. It fails with ErrNoUser.
func (r *Registry) DeviceKeys(ctx context.Context, id ident.UserID) ([]DeviceKey, error) {
	user, err := r.FreshUser(ctx, id)
	if user == nil {
		return nil, cmp.Or[error](err, ErrNoUser)
	}
	signing, err := r.SigningKeys(ctx, false)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(user.DeviceKeys), func(k DeviceKey) bool { return signing.Revoked(k.KeyGeneration) }), nil
}

// RevokeDeviceKey removes one of a user's keys. An unknown one is a 404.
func (r *Registry) RevokeDeviceKey(ctx context.Context, user ident.UserID, id string) error {
	_, _, err := r.UpdateUser(ctx, user, func(u *User) error {
		if !u.revokeDeviceKeys(func(k DeviceKey) bool { return k.ID == id }) {
			return apierr.NotFound("device key not found")
		}
		return nil
	})
	return err
}

// DeviceKeyToken returns the token that a device key stands for, or nil if the key is unknown or has ended.
// The token expires when the key would lapse, which a key from a provider's token does after life. That is a 401.
func (r *Registry) DeviceKeyToken(ctx context.Context, text string, life time.Duration) (*ident.Token, error) {
	owner := r.deviceKeyOwner(text)
	if owner == "" {
		return nil, nil
	}
	hash := hashToken(text)
	var lapsed error
	// A refusal is confirmed in the store, since the key may just have been made through another instance.
	for _, read := range []reader[User]{r.users.Get, r.users.Fresh} {
		user, err := read(ctx, string(owner))
		if err != nil {
			return nil, err
		}
		if user == nil {
			continue
		}
		for _, key := range user.DeviceKeys {
			if subtle.ConstantTimeCompare(key.Hash, hash) != 1 {
				continue
			}
			if revoked, err := r.signingKeyRevoked(ctx, key.KeyGeneration); revoked || err != nil {
				return nil, err
			}
			lapse := user.lapseOf(key, life)
			if !lapse.IsZero() && time.Now().After(lapse) {
				lapsed = apierr.Unauthorized("the device key has lapsed (--device-key-days); it works again once its user signs in at the identity provider")
				break
			}
			return &ident.Token{
				Sub: owner.Sub(), DeviceKey: key.ID, KeyGeneration: key.KeyGeneration, Dev: key.Dev, Epoch: user.Credentials.TokenEpoch,
				ExpiresAt: lapse,
			}, nil
		}
	}
	return nil, lapsed
}

func (r *Registry) auditDeviceKeys(ctx context.Context, before, after *User) {
	for _, key := range before.deviceKeysMissingFrom(after) {
		audit.Record(ctx, r.log, "device_key_revoked", "user", after.ID, "key", key.ID)
	}
	for _, key := range after.deviceKeysMissingFrom(before) {
		audit.Record(ctx, r.log, "device_key_created", "user", after.ID, "key", key.ID)
	}
}
