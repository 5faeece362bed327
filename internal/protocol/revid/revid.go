// Package revid parses and orders the names of revisions, by CouchDB's rules.
package revid

import (
	"cmp"
	"encoding/hex"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	// MaxGeneration is the largest integer that JavaScript clients can hold.
	MaxGeneration = 1<<53 - 1
	// HexLength is the length of the usual hash, which CouchDB keeps as 16 bytes.
	HexLength     = 32
	maxHashLength = 1024
)

// ErrFormat is the error for text that is not a revision.
var ErrFormat = errors.New("invalid rev format")

// Rev names one revision. The zero value is no revision.
type Rev struct {
	Gen  int64
	Hash string
}

// Parse reads a revision such as "2-7051cbe5c8faecd085a3fa619e6e6337".
func Parse(s string) (Rev, error) {
	number, hash, found := strings.Cut(s, "-")
	gen, err := strconv.ParseInt(number, 10, 64)
	if !found || err != nil {
		return Rev{}, ErrFormat
	}
	return New(gen, hash)
}

// New checks the two halves of a revision.
func New(gen int64, hash string) (Rev, error) {
	if gen < 0 || gen > MaxGeneration || len(hash) > maxHashLength || !utf8.ValidString(hash) {
		return Rev{}, ErrFormat
	}
	if len(hash) == HexLength {
		hash = strings.ToLower(hash)
		if !isHex(hash) {
			return Rev{}, ErrFormat
		}
	}
	return Rev{gen, hash}, nil
}

func (r Rev) String() string { return strconv.FormatInt(r.Gen, 10) + "-" + r.Hash }

// Split takes apart a revision that needs no checking, such as one from the store. Gen is 0 if it is no revision.
func Split(text string) Rev {
	number, hash, _ := strings.Cut(text, "-")
	gen, _ := strconv.ParseInt(number, 10, 64)
	return Rev{gen, hash}
}

var plainForm = regexp.MustCompile(`^[1-9][0-9]{0,14}-[!-~]{1,200}$`)

// IsCanonical reports whether no other text names the same revision. CouchDB reads 32 characters as hex digits
// in either case, and 16 as those same bytes. Another spelling could replace a leaf without our seeing it.
func IsCanonical(text string) bool {
	hash := Split(text).Hash
	return plainForm.MatchString(text) && len(hash) != HexLength/2 && (len(hash) != HexLength || isHex(hash))
}

// Compare orders revisions by generation, then by hash.
func Compare(a, b Rev) int {
	if a.Gen != b.Gen {
		return cmp.Compare(a.Gen, b.Gen)
	}
	if (len(a.Hash) == HexLength) == (len(b.Hash) == HexLength) {
		return strings.Compare(a.Hash, b.Hash)
	}
	return cmp.Or(strings.Compare(packed(a.Hash), packed(b.Hash)), strings.Compare(a.Hash, b.Hash))
}

// packed is the form that CouchDB compares: the usual hash as its 16 bytes, any other as written.
func packed(hash string) string {
	if raw, err := hex.DecodeString(hash); err == nil && len(hash) == HexLength {
		return string(raw)
	}
	return hash
}

func isHex(s string) bool { return strings.Trim(s, "0123456789abcdef") == "" }
