package merge

import (
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/tidwall/gjson"
)

const (
	attachmentsField = "_attachments"
	// maxDepth is how many objects deep keys are merged. An object below that is one value.
	maxDepth = 16
	// maxCanonicalDepth bounds the work, because each level reads its text again.
	maxCanonicalDepth = 32
)

// value is a part of a document, or of its digests. Nil is an absent one.
type value struct {
	// raw is the JSON as it was written. It is empty for an object that was put together here.
	raw string
	// members is set only for an object that is merged by key. names has their order.
	members map[string]*value
	names   []string
	// identity is equal for equal values. Use identify, which fills it.
	identity string
	// digester is set if the value is known only by digests: raw is then one, or the members' names are.
	digester *digester
}

func newObject() *value { return &value{members: map[string]*value{}} }

// add sets a member, unless it is absent. Of two with one name the last counts, as in CouchDB and JavaScript.
func (v *value) add(name string, member *value) {
	if member == nil {
		return
	}
	if v.members[name] == nil {
		v.names = append(v.names, name)
	}
	v.members[name] = member
}

// parseDocument always gives _attachments, so that a first or last file is a change to that file alone.
func parseDocument(doc string) *value {
	root := parse(gjson.Parse(doc), maxDepth)
	if !root.isObject() {
		root = newObject()
	}
	files := newObject()
	root.member(attachmentsField).parsed().ForEach(func(name, file gjson.Result) bool {
		files.add(name.Str, &value{raw: file.Raw, identity: Canonical(file.Get("[content_type,length,digest]"))})
		return true
	})
	root.add(attachmentsField, files)
	return root
}

func parse(json gjson.Result, depth int) *value {
	v := &value{raw: json.Raw}
	if json.IsObject() && depth > 0 {
		v.members = map[string]*value{}
		json.ForEach(func(name, member gjson.Result) bool {
			v.add(name.Str, parse(member, depth-1))
			return true
		})
	}
	return v
}

func (v *value) isObject() bool { return v != nil && v.members != nil }

func (v *value) memberNames() []string {
	if v == nil {
		return nil
	}
	return v.names
}

func (v *value) member(name string) *value {
	if !v.isObject() {
		return nil
	}
	if v.isDigested() {
		name = v.digester.digest(name)
	}
	return v.members[name]
}

func (v *value) parsed() gjson.Result {
	if v == nil {
		return gjson.Result{}
	}
	return gjson.Parse(v.raw)
}

func (v *value) identify() string {
	if v.identity == "" && v.isObject() {
		v.identity = string(appendObject(nil, slices.Sorted(maps.Keys(v.members)), func(out []byte, name string) []byte {
			return append(out, v.members[name].identify()...)
		}))
	} else if v.identity == "" {
		v.identity = Canonical(v.parsed())
	}
	return v.identity
}

// same reports whether two values are equal. Only the first may be digested.
func same(a, b *value) bool {
	switch {
	case a == nil || b == nil:
		return a == b
	case !a.isDigested():
		return a.raw != "" && a.raw == b.raw || a.identify() == b.identify()
	case !a.isObject():
		return a.raw == a.digester.digestValue(b)
	}
	return b.isObject() && len(a.names) == len(b.names) &&
		!slices.ContainsFunc(b.names, func(name string) bool { return !same(a.member(name), b.members[name]) })
}

// document gives the JSON of a whole document.
func (v *value) document() string {
	if v.raw == "" && len(v.member(attachmentsField).memberNames()) == 0 {
		v.names = slices.DeleteFunc(v.names, func(name string) bool { return name == attachmentsField })
	}
	return string(v.appendJSON(nil))
}

func (v *value) appendJSON(out []byte) []byte {
	if v.raw != "" {
		return append(out, v.raw...)
	}
	return appendObject(out, v.names, func(out []byte, name string) []byte { return v.members[name].appendJSON(out) })
}

func appendObject(out []byte, names []string, appendMember func(out []byte, name string) []byte) []byte {
	out = append(out, '{')
	for i, name := range names {
		if i > 0 {
			out = append(out, ',')
		}
		out = appendMember(append(gjson.AppendJSONString(out, name), ':'), name)
	}
	return append(out, '}')
}

// Canonical writes a JSON value so that equal values have equal text, whatever the order of
// their keys and the spelling of their numbers and strings. An absent value is null.
func Canonical(json gjson.Result) string {
	return string(appendCanonical(make([]byte, 0, len(json.Raw)), json, maxCanonicalDepth))
}

func appendCanonical(out []byte, json gjson.Result, depth int) []byte {
	switch {
	case json.Type == gjson.Null:
		return append(out, "null"...)
	case json.Type == gjson.String:
		return gjson.AppendJSONString(out, json.Str)
	case json.Type == gjson.Number && !math.IsInf(json.Num, 0):
		if whole, err := strconv.ParseInt(json.Raw, 10, 64); err == nil {
			return strconv.AppendInt(out, whole, 10)
		} else if json.Num == math.Trunc(json.Num) && math.Abs(json.Num) < 1<<63 {
			return strconv.AppendInt(out, int64(json.Num), 10)
		}
		return strconv.AppendFloat(out, json.Num, 'g', -1, 64)
	case json.IsArray() && depth > 0:
		out = append(out, '[')
		for i, item := range json.Array() {
			if i > 0 {
				out = append(out, ',')
			}
			out = appendCanonical(out, item, depth-1)
		}
		return append(out, ']')
	case json.IsObject() && depth > 0:
		members := map[string]gjson.Result{}
		json.ForEach(func(name, member gjson.Result) bool {
			members[name.Str] = member
			return true
		})
		return appendObject(out, slices.Sorted(maps.Keys(members)), func(out []byte, name string) []byte {
			return appendCanonical(out, members[name], depth-1)
		})
	}
	return append(out, json.Raw...)
}
