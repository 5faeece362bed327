package rules

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const attachmentsField = "_attachments"

// bookkeeping lists the fields that the store computes. It keeps any other that it accepts, such as _replication_state.
var bookkeeping = []string{"_rev", "_revisions", "_deleted", "_conflicts", "_deleted_conflicts", "_revs_info", "_local_seq"}

// isContent reports whether rules see a top-level field.
func isContent(name string) bool {
	return !strings.HasPrefix(name, "_") || !slices.Contains(bookkeeping, name)
}

// visibleOfAttachment is what rules see of an attachment.
var visibleOfAttachment = []string{"content_type", "length"}

// contentFields returns those of the wanted fields of a document that rules see.
func contentFields(doc string, wanted func(name string) bool) map[string]gjson.Result {
	return fieldsOf(doc, func(name string) bool { return wanted(name) && isContent(name) })
}

func anyField(string) bool { return true }

// fieldsOf returns the wanted top-level fields of a JSON object, undecoded.
// Of two with one name the last counts, as in CouchDB and JavaScript.
func fieldsOf(doc string, wanted func(name string) bool) map[string]gjson.Result {
	fields := map[string]gjson.Result{}
	gjson.Parse(doc).ForEach(func(name, value gjson.Result) bool {
		if wanted(name.Str) {
			fields[name.Str] = value
		}
		return true
	})
	return fields
}

// documentValue is a document as a variable. It decodes only the fields that
// are used, because a read rule runs on every document of a database.
func documentValue(doc string, used fieldSet) map[string]any {
	value := map[string]any{}
	gjson.Parse(doc).ForEach(func(name, field gjson.Result) bool {
		switch {
		case !used.has(name.Str) || !isContent(name.Str):
		case name.Str == attachmentsField:
			value[name.Str] = attachmentsValue(field, visibleOfAttachment...)
		default:
			value[name.Str] = decode(field)
		}
		return true
	})
	return value
}

// attachmentsValue keeps the named fields of each attachment.
func attachmentsValue(attachments gjson.Result, kept ...string) map[string]any {
	byName := map[string]any{}
	attachments.ForEach(func(name, attachment gjson.Result) bool {
		fields := map[string]any{}
		for _, field := range kept {
			fields[field] = decode(attachment.Get(field))
		}
		byName[name.Str] = fields
		return true
	})
	return byName
}

// Changed lists, sorted, the top-level fields in which two revisions of a document differ.
func Changed(old, doc string) []string {
	notID := func(name string) bool { return name != "_id" }
	before, after := contentFields(old, notID), contentFields(doc, notID)
	changed := []string{}
	compare := func(name string) {
		if !sameField(name, before[name], after[name]) {
			changed = append(changed, name)
		}
	}
	for name := range before {
		compare(name)
	}
	for name := range after {
		if _, compared := before[name]; !compared {
			compare(name)
		}
	}
	slices.Sort(changed)
	return changed
}

func sameField(name string, a, b gjson.Result) bool {
	if name == attachmentsField {
		identity := []string{"content_type", "length", "digest"}
		return reflect.DeepEqual(attachmentsValue(a, identity...), attachmentsValue(b, identity...))
	}
	return a.Raw == b.Raw || a.Exists() && b.Exists() && reflect.DeepEqual(decode(a), decode(b))
}

// decode turns JSON into the values that CEL works with.
func decode(value gjson.Result) any {
	switch value.Type {
	case gjson.Number:
		return withNumbers(json.Number(value.Raw))
	case gjson.Null, gjson.False, gjson.True, gjson.String:
		return value.Value()
	case gjson.JSON:
	}
	decoder := json.NewDecoder(strings.NewReader(value.Raw))
	decoder.UseNumber()
	var decoded any
	_ = decoder.Decode(&decoded) // The JSON is valid.
	return withNumbers(decoded)
}

// withNumbers makes each whole number an int, however it was written, and any other a double.
// JavaScript writes 1.0 as 1, and that must not count as a change.
func withNumbers(value any) any {
	switch value := value.(type) {
	case json.Number:
		if whole, err := value.Int64(); err == nil {
			return whole
		}
		number, _ := value.Float64() // One that is out of range becomes infinite.
		return wholeAsInt(number)
	case []any:
		for i := range value {
			value[i] = withNumbers(value[i])
		}
	case map[string]any:
		for key := range value {
			value[key] = withNumbers(value[key])
		}
	}
	return value
}
