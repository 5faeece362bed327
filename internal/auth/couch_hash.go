package auth

import (
	"crypto/pbkdf2"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"strings"
)

const (
	couchHashPrefix = "$couchdb$"
	// CouchDB's users can write their own hash, so its cost has a bound. This is five times CouchDB's default.
	maxIterations = 3_000_000
	maxSaltLength = 256
)

var pseudorandomFunctions = map[string]func() hash.Hash{
	"sha": sha1.New, "sha224": sha256.New224, "sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New,
}

// CouchHash is a password's hash in the fields of CouchDB's _users, which couch-auth and superlogin use too.
type CouchHash struct {
	Scheme      string `json:"password_scheme"`
	PRF         string `json:"pbkdf2_prf"`
	Iterations  int    `json:"iterations"`
	Salt        string `json:"salt"`
	DerivedKey  string `json:"derived_key,omitempty"`
	PasswordSHA string `json:"password_sha,omitempty"`
}

// Encode returns the hash as a user's record keeps it, or why no password can be checked against it.
func (h CouchHash) Encode() (string, error) {
	size := sha1.Size
	if h.Scheme != "simple" && pseudorandomFunctions[h.PRF] != nil {
		size = pseudorandomFunctions[h.PRF]().Size()
	}
	switch {
	case h.DerivedKey == "" && h.PasswordSHA == "":
		return "", errors.New("they have no password")
	case h.Scheme == "simple":
		h = CouchHash{Scheme: h.Scheme, Salt: h.Salt, PasswordSHA: h.PasswordSHA}
	case h.Scheme != "pbkdf2" && h.Scheme != "simple+pbkdf2" || pseudorandomFunctions[h.PRF] == nil:
		return "", fmt.Errorf("their password's scheme, %.40q with %.40q, is not known", h.Scheme, h.PRF)
	case h.Iterations < 1 || h.Iterations > maxIterations:
		return "", fmt.Errorf("their password's hash has %d iterations, where 1 to %d are allowed", h.Iterations, maxIterations)
	default:
		h.PasswordSHA = ""
	}
	if len(h.DerivedKey+h.PasswordSHA) != hex.EncodedLen(size) || len(h.Salt) > maxSaltLength {
		return "", errors.New("their password's hash or salt has the wrong length")
	}
	text, err := json.Marshal(h)
	return couchHashPrefix + string(text), err
}

// DecodeCouchHash reads what Encode returned. ok is false for any other hash.
func DecodeCouchHash(stored string) (h CouchHash, ok bool) {
	text, ok := strings.CutPrefix(stored, couchHashPrefix)
	ok = ok && json.Unmarshal([]byte(text), &h) == nil
	return h, ok
}

// Matches reports whether this is the password's hash. The salt counts as text, though it is written in hexadecimal.
func (h CouchHash) Matches(password string) bool {
	if strings.HasPrefix(h.Scheme, "simple") {
		password = fmt.Sprintf("%x", sha1.Sum([]byte(password+h.Salt)))
	}
	if h.Scheme == "simple" {
		return subtle.ConstantTimeCompare([]byte(password), []byte(h.PasswordSHA)) == 1
	}
	prf := pseudorandomFunctions[h.PRF]
	if prf == nil {
		return false
	}
	key, err := pbkdf2.Key(prf, password, []byte(h.Salt), h.Iterations, prf().Size())
	return err == nil && subtle.ConstantTimeCompare(hex.AppendEncode(nil, key), []byte(h.DerivedKey)) == 1
}
