// Package revs is the revision history that clients see on a user or a tenant.
//
// The server's own revisions form one branch without forks, its ServerHistory. Their hashes follow from a salt and the
// generation, so the whole ancestry can be listed without being stored. An edit that a device pushes is a second
// branch. The server copies the edit into a new revision of its own, and closes the device's branch with a deleted
// child, which leaves one live leaf:
//
//	1-a ── 2-b ── 3-c            the server's, where 3-c holds the edit
//	        └──── 3-x ── 4-y     the device's edit, and its deleted child
package revs

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"couchgate/internal/protocol/revid"
)

const (
	maxHashLength = 64
	maxGeneration = 1 << 40
	// closingPrefix starts the hash of every revision that ends a branch. A device pushes
	// those back, and they must never be taken for its user deleting the document.
	closingPrefix = "c105edc105ed"
)

// Rev is one revision. The zero value is none.
type Rev struct {
	Generation int
	Hash       string
}

// Parse reads "3-abc".
func Parse(text string) (Rev, error) {
	parts := revid.Split(text)
	if rev := (Rev{int(parts.Gen), parts.Hash}); rev.valid() && rev.String() == text {
		return rev, nil
	}
	return Rev{}, fmt.Errorf("%.80q is not a revision", text)
}

func (r Rev) valid() bool {
	return r.Generation >= 1 && r.Generation <= maxGeneration && r.Hash != "" && len(r.Hash) <= maxHashLength
}

func (r Rev) String() string { return revid.Rev{Gen: int64(r.Generation), Hash: r.Hash}.String() }

// MarshalText writes "3-abc".
func (r Rev) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads "3-abc".
func (r *Rev) UnmarshalText(text []byte) (err error) {
	*r, err = Parse(string(text))
	return err
}

// Closing is the deleted child that ends the branch whose tip is r.
func (r Rev) Closing() Rev {
	return Rev{r.Generation + 1, closingPrefix + hashOf(r.String())[len(closingPrefix):]}
}

// IsClosing reports whether r ends some branch.
func (r Rev) IsClosing() bool { return strings.HasPrefix(r.Hash, closingPrefix) }

func hashOf(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

// Path is a revision and its ancestors, newest first, as in CouchDB's _revisions.
type Path struct {
	Start int      `json:"start"`
	IDs   []string `json:"ids"`
}

// Revs lists the path's revisions, newest first.
func (p Path) Revs() ([]Rev, error) {
	if len(p.IDs) == 0 {
		return nil, fmt.Errorf("a path from generation %d has no ids", p.Start)
	}
	list := make([]Rev, len(p.IDs))
	for i, hash := range p.IDs {
		if list[i] = (Rev{p.Start - i, hash}); !list[i].valid() {
			return nil, fmt.Errorf("%.80q is not a revision", list[i])
		}
	}
	return list, nil
}
