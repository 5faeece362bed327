package merge

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"hash"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	// maxDigests bounds the fields of one document that have a digest of their own. Each takes about 30 bytes.
	maxDigests = 2000
	// objectMark begins the one digest of an object whose keys did not fit.
	objectMark = "~"
)

// Digests returns JSON by which Merge can tell which fields of doc an edit changed, when doc itself has been erased.
// Names are digested too, since a key or a file's name can be somebody's text.
func Digests(key []byte, doc string) string {
	room := maxDigests
	return string(newDigester(key).digestTree(parseDocument(doc), &room).appendJSON(nil))
}

type digester struct{ mac hash.Hash }

func newDigester(key []byte) *digester { return &digester{hmac.New(sha256.New, key)} }

func (d *digester) digest(text string) string {
	d.mac.Reset()
	d.mac.Write([]byte(text))
	return base64.RawURLEncoding.EncodeToString(d.mac.Sum(nil)[:9])
}

// digestValue gives a JSON string.
func (d *digester) digestValue(v *value) string {
	if v.isObject() {
		return `"` + objectMark + d.digest(v.identify()) + `"`
	}
	return `"` + d.digest(v.identify()) + `"`
}

func (d *digester) digestTree(v *value, room *int) *value {
	if !v.isObject() || len(v.names) > *room {
		return &value{raw: d.digestValue(v)}
	}
	*room -= len(v.names)
	tree := newObject()
	for _, name := range v.names {
		tree.add(d.digest(name), d.digestTree(v.members[name], room))
	}
	return tree
}

func parseDigests(json gjson.Result, d *digester) *value {
	root := parse(json, maxDepth)
	root.markDigested(d)
	return root
}

func (v *value) markDigested(d *digester) {
	v.digester = d
	for _, member := range v.members {
		member.markDigested(d)
	}
}

func (v *value) isDigested() bool { return v != nil && v.digester != nil }

// hidesMembers reports whether the value is an object of which only one digest is known.
func (v *value) hidesMembers() bool {
	return v.isDigested() && strings.HasPrefix(v.raw, `"`+objectMark)
}
