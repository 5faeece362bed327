package auth

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwk"
	"github.com/tidwall/gjson"

	"couchgate/internal/ident"
)

// NewKey returns a new private key for own tokens or dev tokens, as a JWK.
func NewKey() ([]byte, error) {
	raw, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	private, err := jwk.FromRaw(raw)
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		jwk.AssignKeyID(private),
		private.Set(jwk.AlgorithmKey, jwa.ES256),
		private.Set(jwk.KeyUsageKey, jwk.ForSignature),
	)
	if err != nil {
		return nil, err
	}
	return json.Marshal(private)
}

// PublicHalf returns the public JWK of a private one.
func PublicHalf(privateJWK []byte) ([]byte, error) {
	private, err := jwk.ParseKey(privateJWK)
	if err != nil {
		return nil, err
	}
	public, err := private.PublicKey()
	if err != nil {
		return nil, err
	}
	return json.Marshal(public)
}

// KeyID returns the kid of a JWK, or "" if it cannot be read.
func KeyID(data []byte) string { return gjson.GetBytes(data, "kid").Str }

// KeySource returns the deployment's signing keys. With fresh, they are read from the store and not from a cache.
type KeySource func(ctx context.Context, fresh bool) (*ident.SigningKeys, error)

// keyRing is one state of the signing keys, parsed.
type keyRing struct {
	stored  *ident.SigningKeys
	private jwk.Key
	// public holds the key that signs, then the retired ones.
	public []*key
	jwks   []byte
}

func parseKeyRing(stored *ident.SigningKeys) (*keyRing, error) {
	private, err := jwk.ParseKey(stored.Key)
	if err != nil {
		return nil, err
	}
	current, err := PublicHalf(stored.Key)
	if err != nil {
		return nil, err
	}
	ring := &keyRing{stored: stored, private: private}
	var published []json.RawMessage
	for _, each := range slices.Concat([]ident.RetiredKey{{Generation: stored.Generation(), Public: current}}, stored.Retired) {
		k, err := parseKey(each.Public)
		if err != nil {
			return nil, err
		}
		k.generation = each.Generation
		ring.public, published = append(ring.public, k), append(published, each.Public)
	}
	ring.jwks, err = json.Marshal(map[string]any{"keys": published})
	return ring, err
}

// find returns the key with this id, or nil. A token that names no key is checked with the one that signs.
func (r *keyRing) find(id string) *key {
	for _, k := range r.public {
		if k.id == id || id == "" {
			return k
		}
	}
	return nil
}

// ownIssuer is couchgate as an issuer, of its own tokens or of dev tokens.
type ownIssuer struct {
	name string
	dev  bool
	// source is nil if the key never changes.
	source KeySource
	latest atomic.Pointer[keyRing]
}

func newOwnIssuer(name string, dev bool, privateJWK []byte, source KeySource) (*ownIssuer, error) {
	ring, err := parseKeyRing(&ident.SigningKeys{Key: privateJWK})
	if err != nil {
		return nil, err
	}
	issuer := &ownIssuer{name: name, dev: dev, source: source}
	issuer.latest.Store(ring)
	return issuer, nil
}

// keys returns the keys in force. They are parsed again only when the source has other ones.
func (o *ownIssuer) keys(ctx context.Context, fresh bool) (*keyRing, error) {
	ring := o.latest.Load()
	if o.source == nil {
		return ring, nil
	}
	stored, err := o.source(ctx, fresh)
	if err != nil {
		return nil, err
	}
	if stored.Rotations == ring.stored.Rotations && bytes.Equal(stored.Key, ring.stored.Key) {
		return ring, nil
	}
	if ring, err = parseKeyRing(stored); err != nil {
		return nil, fmt.Errorf("reading the signing keys: %w", err)
	}
	o.latest.Store(ring)
	return ring, nil
}

// signedBy looks for an unknown key in the store too, since another instance may have seen a rotation first.
func (o *ownIssuer) signedBy(ctx context.Context, token *unverified) (*key, *refusal) {
	for _, fresh := range []bool{false, true} {
		ring, err := o.keys(ctx, fresh)
		if err != nil {
			return nil, &refusal{label: storeUnavailable, cause: err}
		}
		if k := ring.find(token.keyID); k != nil {
			return k, k.verify(token)
		}
	}
	return nil, refuseRevokedKey()
}

func refuseRevokedKey() *refusal {
	return refuse(unknownKey, "the token's signature is by a key (kid) that this server has revoked, or never had; sign in again")
}

// stillHas reports whether a key that verified a token earlier is known to be still in force.
func (o *ownIssuer) stillHas(ctx context.Context, k *key) bool {
	ring, err := o.keys(ctx, false)
	return err == nil && ring.find(k.id) != nil
}

// JWKS is the key set that verifies own tokens. While the store is away, it is the last one known.
// The key of dev tokens is not in it, so that no other service that trusts this one can be reached with them.
func (a *Authority) JWKS(ctx context.Context) []byte {
	ring, err := a.own.keys(ctx, false)
	if err != nil {
		ring = a.own.latest.Load()
	}
	return slices.Clone(ring.jwks)
}
