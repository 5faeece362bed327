package rules

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/acl/rules/merge"
)

// This file reduces documents and subjects to what the rules can see of them, so that those which agree on it share a verdict.

// Project returns the fields of a document that the read rule and the subsets read, and that any expression reads
// of what it looks up. Equal values give equal text, and judging the projection is the same as judging the document.
func (a *App) Project(doc string) string {
	if len(a.projected) == 0 {
		return "{}"
	}
	fields := contentFields(doc, a.projected.has)
	if attachments, ok := fields[attachmentsField]; ok {
		visible, _ := json.Marshal(attachmentsValue(attachments, visibleOfAttachment...)) // It was JSON.
		fields[attachmentsField] = gjson.ParseBytes(visible)
	}
	return canonicalObject(fields)
}

// Projection names the fields that Project keeps. It is empty if there are none.
func (a *App) Projection() string {
	switch {
	case len(a.projected) == 0:
		return ""
	case a.projected[wholeVariable]:
		return "*"
	}
	return fmt.Sprintf("%q", slices.Sorted(maps.Keys(a.projected)))
}

func canonicalObject(fields map[string]gjson.Result) string {
	names := slices.AppendSeq(make([]string, 0, 8), maps.Keys(fields))
	slices.Sort(names)
	out := append(make([]byte, 0, 128), '{')
	for _, name := range names {
		out = appendField(out, name, merge.Canonical(fields[name]))
	}
	return string(append(out, '}'))
}

// appendField adds a field to a JSON object that has been opened.
func appendField(object []byte, name, value string) []byte {
	if len(object) > 1 {
		object = append(object, ',')
	}
	return append(append(gjson.AppendJSONString(object, name), ':'), value...)
}

// Narrow returns a subject's user and tenant, and of the rest only what the read rule and the subsets use.
func (a *App) Narrow(s Subject) Subject {
	narrow := Subject{
		User: s.User, Tenant: s.Tenant,
		Attributes: keepKeys(s.Attributes, a.reading["user.attributes"]), Metadata: keepKeys(s.Metadata, a.reading["tenant.metadata"]),
	}
	user := a.reading["user"]
	if user.has("role") {
		narrow.Role = s.Role
	}
	if user.has("groups") {
		narrow.Groups = s.Groups
	}
	if user.has("email") {
		narrow.Email = s.Email
	}
	return narrow
}

// keepKeys gives "" in place of an empty object.
func keepKeys(object string, keys fieldSet) string {
	kept := fieldsOf(cmp.Or(object, "{}"), keys.has)
	if len(kept) == 0 {
		return ""
	}
	return canonicalObject(kept)
}

// subjectField is a field of user or tenant.
type subjectField struct{ variable, field string }

var subjectFields = []subjectField{
	{"user", "id"}, {"user", "role"}, {"user", "groups"}, {"user", "email"}, {"user", "attributes"}, {"tenant", "id"}, {"tenant", "metadata"},
}

// readInputs has a text for each of subjectFields, which is equal for two subjects if reading cannot tell them apart by it.
func (j *Judge) readInputs() []string {
	s := j.app.Narrow(j.subject)
	return []string{string(s.User), string(s.Role), fmt.Sprintf("%q", s.Groups), s.Email, s.Attributes, string(s.Tenant), s.Metadata}
}

// ReadFingerprint is equal for two judges only if they let the same documents be read and selected.
// It covers the read rule, the subsets, and what those use of the subject.
func (j *Judge) ReadFingerprint() string {
	sum := sha256.New()
	for _, requirement := range j.app.source.Read {
		fmt.Fprintf(sum, "%q", requirement.Require)
	}
	if subsets := j.app.source.Subsets; len(subsets) > 0 {
		fmt.Fprintf(sum, "%q", subsets) // The keys come out sorted.
	}
	for i, input := range subjectFields {
		if j.app.reading[input.variable].has(input.field) {
			fmt.Fprintf(sum, " %q", j.inputs()[i])
		}
	}
	return hex.EncodeToString(sum.Sum(nil)[:16])
}

// Projecting returns an App without rules whose Project keeps these fields.
func Projecting(fields []string) *App {
	app := &App{projected: fieldSet{}}
	for _, field := range fields {
		app.projected[field] = true
	}
	return app
}

// Fields lists, sorted, the fields of documents that any part of the rules uses, but for the stamped ones and CouchDB's own.
func (a *App) Fields() []string {
	all := usage{}
	all.include(a.reading)
	all.include(a.stamping)
	for _, rule := range a.rules {
		all.include(rule.uses)
	}
	for path := range a.source.Merge {
		field, _, _ := strings.Cut(path, ".")
		all.add("doc", field)
	}
	fields := fieldSet{}
	for _, variable := range []string{"doc", "old", getFunction} {
		maps.Copy(fields, all[variable])
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(fields)), func(field string) bool {
		return field == wholeVariable || strings.HasPrefix(field, "_") || a.isStamped(field)
	})
}
