package rules

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"github.com/tidwall/gjson"
)

// The bounds of next: the bytes of a key, and the calls for one write.
const (
	maxCounterKey = 256
	maxNumbers    = 10
)

// HasStamps reports whether the server sets any field.
func (a *App) HasStamps() bool { return len(a.stamps[Create])+len(a.stamps[Update]) > 0 }

func (a *App) isStamped(field string) bool {
	return a.stamps[Create][field] != nil || a.stamps[Update][field] != nil
}

// CarriesStamps reports whether a document has a stamped field.
func (a *App) CarriesStamps(doc string) bool {
	return a.HasStamps() && len(fieldsOf(doc, a.isStamped)) > 0
}

// WithoutStamps returns a document without its stamped fields.
func (a *App) WithoutStamps(doc string) string {
	if !a.CarriesStamps(doc) {
		return doc
	}
	return string(append(openWithout(doc, a.isStamped), '}'))
}

// Changed lists, sorted, the top-level fields in which two versions differ, stamps aside.
func (a *App) Changed(old, doc string) []string {
	return slices.DeleteFunc(Changed(old, doc), a.isStamped)
}

// openWithout copies an object without some fields, and without its closing brace.
func openWithout(doc string, dropped func(field string) bool) []byte {
	out := append(make([]byte, 0, len(doc)+128), '{')
	gjson.Parse(doc).ForEach(func(name, value gjson.Result) bool {
		if !dropped(name.Str) {
			out = appendField(out, name.Str, value.Raw)
		}
		return true
	})
	return out
}

// Stamp sets the stamped fields of doc, whatever values it brings for them. old is empty for a creation, which gets
// the stamps of create and then those of update. An update keeps the fields of old that only create stamps.
// next gives the next number for a key.
func (j *Judge) Stamp(old, doc string, now time.Time, docs Documents, next func(key string) int64) (stamped string, denial *Denial) {
	a := j.app
	if !a.HasStamps() || doc == "" {
		return doc, nil
	}
	out := openWithout(doc, a.isStamped)
	kept := fieldsOf(old, func(field string) bool { return a.stamps[Create][field] != nil && a.stamps[Update][field] == nil })
	for _, field := range slices.Sorted(maps.Keys(kept)) {
		out = appendField(out, field, kept[field].Raw)
	}
	e := &evaluation{judge: j, uses: a.stamping, old: old, now: now, docs: docs, next: next}
	operations := []Operation{Update}
	if old == "" {
		operations = []Operation{Create, Update}
	}
	for _, op := range operations {
		e.doc, e.docValue = string(out)+"}", nil
		out = openWithout(e.doc, func(field string) bool { return a.stamps[op][field] != nil })
		for _, field := range slices.Sorted(maps.Keys(a.stamps[op])) {
			value, failure := e.stamp(a.stamps[op][field])
			if failure != nil {
				message := fmt.Sprintf("the app's rules cannot set %q for this document", field)
				return "", &Denial{Operation: operations[0], Require: a.stamps[op][field].text, Message: message, Failure: failure, Missing: e.missing()}
			}
			if value != "" {
				out = appendField(out, field, value)
			}
		}
	}
	return string(append(out, '}')), nil
}

// stamp gives a stamp's value as JSON. It is empty for an optional without a value, as user.?email can be.
func (e *evaluation) stamp(x *expression) (string, error) {
	value, err := e.value(x)
	if optional, ok := value.(*types.Optional); err != nil || ok && !optional.HasValue() {
		return "", err
	}
	return encode(value)
}

var errNotJSON = errors.New("its value is nothing that JSON can hold")

func encode(value ref.Val) (string, error) {
	encoded, err := json.Marshal(plain(value))
	if err != nil {
		return "", errNotJSON
	}
	return string(encoded), nil
}

// notJSON is a value that json.Marshal refuses.
type notJSON func()

// plain turns a value of CEL into one for json.Marshal.
func plain(value ref.Val) any {
	switch value := value.(type) {
	case types.String, types.Int, types.Uint, types.Double, types.Bool:
		return value.Value()
	case types.Null:
		return nil
	case types.Timestamp:
		return value.UTC().Format("2006-01-02T15:04:05.000Z")
	case *types.Optional:
		return plain(value.GetValue())
	case traits.Lister:
		items := []any{}
		for it := value.Iterator(); it.HasNext() == types.True; {
			items = append(items, plain(it.Next()))
		}
		return items
	case traits.Mapper:
		fields := map[string]any{}
		for it := value.Iterator(); it.HasNext() == types.True; {
			key := it.Next()
			fields[fmt.Sprint(key.Value())] = plain(value.Get(key))
		}
		return fields
	}
	return notJSON(nil)
}

// takeNumber is the function next.
func (e *evaluation) takeNumber(value ref.Val) ref.Val {
	encoded, _ := encode(value) // It is empty after a failure.
	key := gjson.Parse(encoded)
	switch e.numbersTaken++; {
	case !key.Exists() || key.Type == gjson.JSON:
		return types.NewErr("next takes a string, a number, a boolean or null, and got a %s", value.Type().TypeName())
	case len(key.String()) > maxCounterKey:
		return types.NewErr("the key of next is longer than %d bytes", maxCounterKey)
	case e.numbersTaken > maxNumbers:
		return types.NewErr("one write calls next more than %d times", maxNumbers)
	}
	return types.Int(e.next(key.String()))
}
