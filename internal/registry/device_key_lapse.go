package registry

import (
	"slices"
	"time"

	"couchgate/internal/ident"
)

// providerSeenSteps is how often in a key's lifetime User.ProviderSeenAt is written at most, since each write wakes
// the user's feeds. A key lasts one such step longer, so that it never lapses early.
const providerSeenSteps = 100

// fromProvider also recognises a key from before that mark was stored, by its having no other origin.
func (k DeviceKey) fromProvider() bool {
	return k.FromProvider || k.KeyGeneration == 0 && !k.Remembered && !k.Dev
}

// lapseOf returns when a key stops working unless its user shows a provider's token first. Zero is never, as a life of 0 is.
func (u *User) lapseOf(key DeviceKey, life time.Duration) time.Time {
	if life == 0 || !key.fromProvider() || u.ProviderSeenAt.IsZero() {
		return time.Time{}
	}
	return u.ProviderSeenAt.Add(life).Add(life / providerSeenSteps)
}

// RenewsDeviceKeys reports whether a request with this token should set ProviderSeenAt.
// Keys from before that time was kept start their life at their user's next request of any kind.
func (u *User) RenewsDeviceKeys(token *ident.Token, life time.Duration) bool {
	return life > 0 && slices.ContainsFunc(u.DeviceKeys, DeviceKey.fromProvider) &&
		(u.ProviderSeenAt.IsZero() || !token.Own() && time.Since(u.ProviderSeenAt) > life/providerSeenSteps)
}
