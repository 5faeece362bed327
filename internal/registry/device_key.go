package registry

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
	"time"

	"couchgate/internal/ident"
)

// DeviceKeyPrefix begins every device key, and no JWT or API key.
const DeviceKeyPrefix = "cgd_"

// After the prefix, a key's text is base64url of: a tag, a version byte, a random secret, and the user's id. The id
// tells which record holds the key's hash. The tag is an HMAC of the rest, so a made-up key costs no read of the store.
const (
	deviceKeyVersion     = 1
	deviceKeyTagBytes    = 8
	deviceKeySecretBytes = 20
	longestDeviceKey     = 1024
	// revokedDeviceKeysKept bounds User.RevokedDeviceKeys. An entry is needed only until a cluster has merged the write that made it.
	revokedDeviceKeysKept = 100
)

// DeviceKey is what is kept of a key that stands for its user. It lives in the user's record, so
// checking one needs no further read, and revoking one wakes that user's feeds on every instance.
type DeviceKey struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"`
	Hash      []byte    `json:"hash"`
	CreatedAt time.Time `json:"createdAt"`
	// Remembered marks a key that a login made. At the limit, a later login replaces such a key.
	Remembered bool `json:"remembered,omitempty"`
	// KeyGeneration is that of the token that made the key. Whoever stole a signing key could have made
	// device keys with it, so they end when it is revoked.
	KeyGeneration int `json:"keyGeneration,omitempty"`
	// FromProvider marks a key that was made with a provider's token, or with one that was exchanged for such a token.
	FromProvider bool `json:"fromProvider,omitempty"`
	// Dev marks a key that was made under --dev, and works only then.
	Dev bool `json:"dev,omitempty"`
}

func (r *Registry) newDeviceKeyText(user ident.UserID) string {
	secret := make([]byte, deviceKeySecretBytes)
	_, _ = rand.Read(secret) // It never fails.
	content := slices.Concat([]byte{deviceKeyVersion}, secret, []byte(user.Sub()))
	return DeviceKeyPrefix + base64.RawURLEncoding.EncodeToString(slices.Concat(r.deviceKeyTag(content), content))
}

func (r *Registry) deviceKeyTag(content []byte) []byte {
	mac := hmac.New(sha256.New, r.Secret())
	mac.Write([]byte("device key:"))
	mac.Write(content)
	return mac.Sum(nil)[:deviceKeyTagBytes]
}

// deviceKeyOwner returns the user whom a key's text names, or "" if this deployment did not make it.
func (r *Registry) deviceKeyOwner(text string) ident.UserID {
	const userAt = deviceKeyTagBytes + 1 + deviceKeySecretBytes
	if len(text) > longestDeviceKey {
		return ""
	}
	raw, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(text, DeviceKeyPrefix))
	if err != nil || len(raw) <= userAt || !hmac.Equal(raw[:deviceKeyTagBytes], r.deviceKeyTag(raw[deviceKeyTagBytes:])) {
		return ""
	}
	return ident.UserIDOf(string(raw[userAt:]))
}

func (u *User) hasDeviceKey(id string) bool {
	return slices.ContainsFunc(u.DeviceKeys, func(k DeviceKey) bool { return k.ID == id })
}

// LacksDeviceKey reports whether the token stands for a device key that the user no longer has.
func (u *User) LacksDeviceKey(token *ident.Token) bool {
	return token.DeviceKey != "" && !u.hasDeviceKey(token.DeviceKey)
}

// revokeDeviceKeys removes the keys that match, and reports whether there were any.
func (u *User) revokeDeviceKeys(matches func(DeviceKey) bool) bool {
	had := len(u.DeviceKeys)
	u.DeviceKeys = slices.DeleteFunc(u.DeviceKeys, func(k DeviceKey) bool {
		if matches(k) {
			u.noteRevokedDeviceKey(k.ID)
		}
		return matches(k)
	})
	return len(u.DeviceKeys) < had
}

func (u *User) noteRevokedDeviceKey(id string) {
	if !slices.Contains(u.RevokedDeviceKeys, id) {
		u.RevokedDeviceKeys = append(u.RevokedDeviceKeys[max(0, len(u.RevokedDeviceKeys)+1-revokedDeviceKeysKept):], id)
	}
}

// deviceKeysMissingFrom lists the user's keys that another state of their record does not have.
func (u *User) deviceKeysMissingFrom(other *User) []DeviceKey {
	return slices.DeleteFunc(slices.Clone(u.DeviceKeys), func(k DeviceKey) bool { return other.hasDeviceKey(k.ID) })
}

// mergeDeviceKeys keeps each key that neither side revoked. A side that has missed a change of password or a
// deletion loses all its keys, as if it had seen the deletion. It must run before the other fields are merged.
func mergeDeviceKeys(winner, loser *User) {
	isBehind := func(a, b *User) bool {
		return a.Credentials.TokenEpoch < b.Credentials.TokenEpoch || a.Lifecycle < b.Lifecycle
	}
	if isBehind(winner, loser) {
		winner.DeviceKeys = nil
	}
	if !isBehind(loser, winner) {
		winner.DeviceKeys = append(winner.DeviceKeys, loser.deviceKeysMissingFrom(winner)...)
	}
	winner.DeviceKeys = slices.DeleteFunc(winner.DeviceKeys, func(k DeviceKey) bool {
		return slices.Contains(winner.RevokedDeviceKeys, k.ID) || slices.Contains(loser.RevokedDeviceKeys, k.ID)
	})
	for _, id := range loser.RevokedDeviceKeys {
		winner.noteRevokedDeviceKey(id)
	}
}
