package leaves

import (
	"slices"

	"github.com/tidwall/gjson"

	"couchgate/internal/store/couch"
)

// Fields is a JSON object whose members keep their order and their spelling.
type Fields []Field

// Field is a member of an object. Value is JSON.
type Field struct{ Name, Value string }

// FieldsOf takes a valid JSON object apart. Of two members with one name the last counts, as in CouchDB.
func FieldsOf(object string) (fields Fields) {
	at := map[string]int{}
	const usual = 8
	fields = make(Fields, 0, usual)
	gjson.Parse(object).ForEach(func(name, value gjson.Result) bool {
		if i, repeated := at[name.Str]; repeated {
			fields[i].Value = value.Raw
		} else {
			at[name.Str], fields = len(fields), append(fields, Field{name.Str, value.Raw})
		}
		return true
	})
	return fields
}

func (f Fields) index(name string) int {
	return slices.IndexFunc(f, func(field Field) bool { return field.Name == name })
}

// Get returns a member's value.
func (f Fields) Get(name string) gjson.Result {
	if i := f.index(name); i >= 0 {
		return gjson.Parse(f[i].Value)
	}
	return gjson.Result{}
}

// With returns the object with a member set to a JSON value.
func (f Fields) With(name, value string) Fields {
	if i := f.index(name); i >= 0 {
		return slices.Replace(slices.Clone(f), i, i+1, Field{name, value})
	}
	return append(slices.Clip(f), Field{name, value})
}

// Without returns the object without these members.
func (f Fields) Without(names ...string) Fields {
	return slices.DeleteFunc(slices.Clone(f), func(field Field) bool { return slices.Contains(names, field.Name) })
}

// Renamed returns the object with a member, if it has that one, under another name.
func (f Fields) Renamed(from, to string) Fields {
	if i := f.index(from); i >= 0 {
		return f.Without(from).With(to, f[i].Value)
	}
	return f
}

// AppendJSON appends the object to out.
func (f Fields) AppendJSON(out []byte) []byte {
	size := len("{}")
	for _, field := range f {
		size += len(field.Name) + len(field.Value) + len(`"":,`)
	}
	out = append(slices.Grow(out, size), '{')
	for i, field := range f {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(gjson.AppendJSONString(out, field.Name), ':'), field.Value...)
	}
	return append(out, '}')
}

// JSON is the object as text.
func (f Fields) JSON() string { return string(f.AppendJSON(nil)) }

// Quote returns a string as a JSON value.
func Quote(text string) string { return couch.Quote(text) }
