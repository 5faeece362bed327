package leaves

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

// Signer makes and recognises made-up revisions, of which there are two kinds. A tombstone
// takes a document from a device. A stand-in carries the content of a real revision
// that the device already knows, and so would not accept again.
//
// A made-up hash looks like any other. Its 32 hex digits are 8 for the parent, 8 for the
// real revision (zeros in a tombstone), and 16 that sign these with the document's id and
// the generation. Devices keep such revisions for ever, so this layout can never change.
type Signer struct{ key []byte }

const (
	digestLength = 8
	tombstone    = "00000000"
)

// NewSigner returns the signer of the deployment that has this secret.
func NewSigner(secret []byte) Signer {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("made-up revisions"))
	return Signer{mac.Sum(nil)}
}

func (s Signer) sign(length int, parts ...string) string {
	mac := hmac.New(sha256.New, s.key)
	for _, part := range parts {
		fmt.Fprintf(mac, "%d:%s", len(part), part)
	}
	return hex.EncodeToString(mac.Sum(nil)[:length/2])
}

// Digest is a hash that only this deployment can compute, and that looks like a revision's.
func (s Signer) Digest(purpose string, parts ...string) string {
	return s.sign(4*digestLength, append([]string{purpose, ""}, parts...)...)
}

func (s Signer) signature(id string, generation int64, payload string) string {
	return s.sign(2*digestLength, id, Join(generation, payload))
}

// realDigest never begins with a zero, so it cannot be taken for a tombstone's.
func (s Signer) realDigest(original string) string {
	return "f" + s.sign(digestLength, original)[1:]
}

func (s Signer) child(id, parent, kind string) string {
	generation, _ := Split(parent)
	payload := s.sign(digestLength, parent) + kind
	return Join(generation+1, payload+s.signature(id, generation+1, payload))
}

// Tombstone returns the made-up deleted child of a revision.
func (s Signer) Tombstone(id, parent string) string { return s.child(id, parent, tombstone) }

// StandIn returns the made-up child of parent that carries the content of the real revision original.
func (s Signer) StandIn(id, parent, original string) string {
	return s.child(id, parent, s.realDigest(original))
}

// IsMadeUp reports whether a revision of a document is a made-up one, of either kind.
func (s Signer) IsMadeUp(id, rev string) bool {
	generation, hash := Split(rev)
	return len(hash) == 4*digestLength &&
		hmac.Equal([]byte(hash[2*digestLength:]), []byte(s.signature(id, generation, hash[:2*digestLength])))
}

// IsTombstone reports whether a revision is a made-up tombstone.
func (s Signer) IsTombstone(id, rev string) bool { return s.isKind(id, rev, tombstone) }

// StandsFor reports whether a revision is a stand-in for the real revision original.
func (s Signer) StandsFor(id, rev, original string) bool {
	return s.isKind(id, rev, s.realDigest(original))
}

func (s Signer) isKind(id, rev, kind string) bool {
	_, hash := Split(rev)
	return len(hash) > digestLength && strings.HasPrefix(hash[digestLength:], kind) && s.IsMadeUp(id, rev)
}
