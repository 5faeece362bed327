package backoffice

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"runtime"
	"strings"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"couchgate/internal/auth"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
)

// Each hash records its own costs, so these can be raised.
const (
	hashKiB    = 19 << 10
	hashPasses = 2
	hashBytes  = 32
	saltBytes  = 16
	hashCosts  = "m=%d,t=%d,p=1"

	maxHashSlots = 4
	// maxWaitingHashes is five to ten seconds of work.
	maxWaitingHashes = 500
)

// hasher bounds how many hashes run at once, and so their memory and their share of the processors.
type hasher struct {
	slots *limit.KeyedSemaphore[struct{}]
}

func hashSlots() int { return min(runtime.GOMAXPROCS(0), maxHashSlots) }

func newHasher() *hasher {
	return &hasher{limit.NewKeyedSemaphore[struct{}](hashSlots(), maxWaitingHashes)}
}

// withSlot runs work that hashes, as soon as a slot is free.
func (h *hasher) withSlot(ctx context.Context, work func() error) error {
	if _, err := h.slots.Acquire(ctx, struct{}{}); err != nil {
		return apierr.Unavailable("password hashing", err)
	}
	defer h.slots.Release(struct{}{})
	return work()
}

// hash returns an argon2id hash in the PHC string format.
func (h *hasher) hash(ctx context.Context, password string) (hash string, err error) {
	salt := make([]byte, saltBytes)
	_, _ = rand.Read(salt) // It never fails.
	err = h.withSlot(ctx, func() error {
		hash = hashWith(password, salt, hashKiB, hashPasses)
		return nil
	})
	return hash, err
}

// hashWith normalises the password, since keyboards differ in how they compose accents.
func hashWith(password string, salt []byte, kib, passes uint32) string {
	sum := argon2.IDKey([]byte(norm.NFC.String(password)), salt, passes, kib, 1, hashBytes)
	text := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("$argon2id$v=%d$"+hashCosts+"$%s$%s", argon2.Version, kib, passes, text(salt), text(sum))
}

// passwordMatches does the same work when there is no hash, so that the time tells nothing.
func passwordMatches(password, hash string) bool {
	if imported, ok := auth.DecodeCouchHash(hash); ok {
		passwordMatches(password, "") // An imported hash can be so quick that the time would tell who has an account.
		return imported.Matches(password)
	}
	salt, kib, passes := make([]byte, saltBytes), uint32(hashKiB), uint32(hashPasses)
	if parts := strings.Split(hash, "$"); len(parts) == 6 {
		// A damaged hash is not reproduced, and so matches nothing.
		_, _ = fmt.Sscanf(parts[3], hashCosts, &kib, &passes)
		salt, _ = base64.RawStdEncoding.DecodeString(parts[4])
	}
	return subtle.ConstantTimeCompare([]byte(hashWith(password, salt, kib, max(passes, 1))), []byte(hash)) == 1
}
