// Package leaves reads the leaf revisions of documents, picks the winner as CouchDB
// does, and makes and recognises the revisions that couchgate invents for users' copies.
package leaves

import (
	"encoding/json"
	"slices"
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
		_, hashes[i] = Split(rev)
	}
	start, _ := Split(h.Rev())
	encoded, _ := json.Marshal(map[string]any{"start": start, "ids": hashes}) // Numbers and strings always encode.
	return string(encoded)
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

// Leaf is a revision that has no child.
type Leaf struct {
	History
	Deleted bool
	// Doc is the revision's JSON, with stubs for its attachments.
	Doc string
}

// Winner returns the leaf that a read of the document gives. A document that never existed counts as deleted.
func Winner(all []Leaf) Leaf {
	if len(all) == 0 {
		return Leaf{Deleted: true}
	}
	return slices.MaxFunc(all, func(a, b Leaf) int {
		switch {
		case a.Deleted == b.Deleted:
			return Compare(a.Rev(), b.Rev())
		case a.Deleted:
			return -1
		}
		return 1
	})
}

// Contains reports whether a revision is one of the leaves, or an ancestor of one.
func Contains(all []Leaf, rev string) bool {
	return slices.ContainsFunc(all, func(leaf Leaf) bool { return slices.Contains(leaf.History, rev) })
}

// Add returns the leaves as they are once a new revision is stored.
func Add(all []Leaf, added Leaf) []Leaf {
	return append(slices.DeleteFunc(slices.Clone(all), func(leaf Leaf) bool { return slices.Contains(added.History, leaf.Rev()) }), added)
}

// IsDesign reports whether an id is that of a design document. Rules do not apply to those.
func IsDesign(id string) bool { return strings.HasPrefix(id, "_design/") }
