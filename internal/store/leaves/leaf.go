// Package leaves takes documents and their histories apart, and makes and recognises the revisions that couchgate invents.
package leaves

import (
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/revid"
)

// History is a revision, such as "3-abc", followed by its ancestors, the nearest first.
type History []string

// Rev is the revision that the history leads to, or "" if it is empty.
func (h History) Rev() string {
	if len(h) == 0 {
		return ""
	}
	return h[0]
}

// Child returns the history of a child of this revision.
func (h History) Child(rev string) History { return append(History{rev}, h...) }

// JSON is the history as a document's _revisions.
func (h History) JSON() string {
	hashes := make([]string, len(h))
	for i, rev := range h {
		_, hash := Split(rev)
		hashes[i] = Quote(hash)
	}
	start, _ := Split(h.Rev())
	return `{"ids":[` + strings.Join(hashes, ",") + `],"start":` + strconv.FormatInt(start, 10) + "}"
}

// HistoryOf reads a document's _revisions. It is empty if they are missing or malformed.
func HistoryOf(revisions gjson.Result) (history History) {
	start := revisions.Get("start").Int()
	for i, hash := range revisions.Get("ids").Array() {
		if hash.Type != gjson.String || start-int64(i) < 1 {
			return nil
		}
		history = append(history, Join(start-int64(i), hash.Str))
	}
	return history
}

// Split takes a revision apart. The generation is 0 if it is no revision.
func Split(rev string) (generation int64, hash string) {
	parts := revid.Split(rev)
	return parts.Gen, parts.Hash
}

// Join is the reverse of Split.
func Join(generation int64, hash string) string {
	return revid.Rev{Gen: generation, Hash: hash}.String()
}

// Compare orders revisions so that the greater one wins a conflict.
func Compare(a, b string) int { return revid.Compare(revid.Split(a), revid.Split(b)) }

// IsCanonicalRev reports whether no other text names the same revision.
func IsCanonicalRev(rev string) bool { return revid.IsCanonical(rev) }

// IsDesign reports whether an id is that of a design document. Rules do not apply to those.
func IsDesign(id string) bool { return strings.HasPrefix(id, "_design/") }
