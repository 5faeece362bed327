package rulefile

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"couchgate/acl/rules"
	"couchgate/internal/config/textfile"
	"couchgate/internal/config/yamlfile"
	"couchgate/internal/ident"
)

// Case is one case of an <app>.test.yaml: an operation, and whether the rules should allow it.
type Case struct {
	Name      string
	Line      int
	Subject   rules.Subject
	Operation rules.Operation
	// Old and Doc are JSON. Each is empty if the operation has no such document.
	Old, Doc string
	Now      time.Time
	Allowed  bool
	// Message, if set, is what a denial should say.
	Message string
	// Documents has the JSON of what lookups find, by id.
	Documents map[string]string
	// Base is set for a case of merging. That is an update whose Doc is an edit of Base, and whose Old is the current document.
	Base string
	// Result, if set, is the document that should be stored.
	Result string
}

// ReadCases reads a file of test cases.
func ReadCases(path string) ([]Case, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	parsed, err := yamlfile.Parse(path, text)
	if err != nil {
		return nil, err
	}
	f := &yamlFile{parsed}
	if f.Top.Kind != yaml.SequenceNode {
		return nil, fmt.Errorf(`%s, line %d: expected a list of cases, each beginning with "- name:"`, path, max(f.Top.Line, 1))
	}
	keepAsText(f.Top)
	cases := make([]Case, len(f.Top.Content))
	for i, node := range f.Top.Content {
		if cases[i], err = f.ruleCase(yamlfile.Target(node)); err != nil {
			return nil, err
		}
	}
	return cases, nil
}

var zeroPadded = regexp.MustCompile(`^0\d+$`)

// keepAsText stops YAML from turning 2030-01-01 into another string than a JSON document would hold, and the postcode 01234 into 668.
func keepAsText(node *yaml.Node) {
	if node.Kind == yaml.ScalarNode && (node.ShortTag() == "!!timestamp" || zeroPadded.MatchString(node.Value)) {
		node.Tag = "!!str"
	}
	for _, child := range node.Content {
		keepAsText(child)
	}
}

// parseTime reads a date, with or without a time. As in YAML, one that names no zone is in UTC.
func parseTime(text string) (time.Time, error) {
	text = strings.NewReplacer("T", "", " ", "", "UTC", "Z", "GMT", "Z").Replace(strings.ToUpper(text))
	for _, clock := range []string{"15:04:05", "15:04", ""} {
		for _, zone := range []string{"Z07:00", "Z0700", "Z07", ""} {
			if parsed, err := time.Parse(time.DateOnly+clock+zone, text); err == nil {
				return parsed, nil
			}
		}
	}
	return time.Time{}, errors.New("expected a time such as 2030-01-31T12:00:00Z")
}

// caseReader reads the values of one case, and keeps the first error.
type caseReader struct {
	*yamlFile
	err error
}

func (r *caseReader) fail(node *yaml.Node, key string, problem error) {
	if problem != nil {
		r.err = cmp.Or(r.err, r.errorAt(node, key, problem))
	}
}

func (r *caseReader) keys(node *yaml.Node, known ...string) map[string]yamlfile.Entry {
	if yamlfile.IsNull(node) {
		return nil
	}
	entries, err := r.Mapping(node, known)
	r.err = cmp.Or(r.err, err)
	return entries
}

func (r *caseReader) word(e yamlfile.Entry, allowed ...string) string {
	value, err := e.Text(false, false)
	if value != "" && len(allowed) > 0 && !slices.Contains(allowed, value) {
		err = fmt.Errorf("%q is not one of %q", value, allowed)
	}
	r.fail(e.Value, e.Key, err)
	return value
}

// object returns a mapping as JSON, or "" if it is not given.
func (r *caseReader) object(e yamlfile.Entry) string {
	if e.Value == nil {
		return ""
	}
	var value map[string]any
	var encoded []byte
	if e.Value.Kind == yaml.MappingNode && e.Value.Decode(&value) == nil {
		encoded, _ = json.Marshal(value) // It is empty after a failure.
	}
	if len(encoded) == 0 {
		r.fail(e.Value, e.Key, errors.New("expected what a JSON object can hold, such as {type: job}, with each key once"))
	}
	return string(encoded)
}

// documents reads a mapping of documents by id, and gives each its _id.
func (r *caseReader) documents(e yamlfile.Entry) map[string]string {
	entries, err := r.namedEntries(e)
	r.err = cmp.Or(r.err, err)
	byID := map[string]string{}
	for _, document := range entries {
		fields := map[string]json.RawMessage{}
		_ = json.Unmarshal([]byte(r.object(document)), &fields) // If it is no object, that has been noted.
		fields["_id"], _ = json.Marshal(document.Key)
		encoded, _ := json.Marshal(fields)
		byID[document.Key] = string(encoded)
	}
	return byID
}

// merging is the operation of a case with a base, an edit and the current document. It need not be named.
const merging rules.Operation = "merge"

func (f *yamlFile) ruleCase(node *yaml.Node) (Case, error) {
	r := &caseReader{yamlFile: f}
	given := r.keys(node, "name", "user", "tenant", "operation", "old", "doc", "now", "expect", "message",
		"documents", "base", "edit", "current", "result")
	user := r.keys(given["user"].Value, "id", "role", "groups", "email", "attributes")
	tenant := r.keys(given["tenant"].Value, "id", "metadata")
	role := r.word(user["role"], string(ident.Viewer), string(ident.Member), string(ident.Admin), string(ident.Owner))
	expect := r.word(given["expect"], "allow", "deny")
	c := Case{
		Name: r.word(given["name"]), Line: node.Line, Now: time.Now(), Allowed: expect != "deny", Message: r.word(given["message"]),
		Operation: rules.Operation(r.word(given["operation"], string(rules.Read), string(rules.Create), string(rules.Update), string(rules.Delete), string(merging))),
		Old:       r.object(given["old"]), Doc: r.object(given["doc"]), Result: r.object(given["result"]), Documents: r.documents(given["documents"]),
		Subject: rules.Subject{
			User: ident.UserID(cmp.Or(r.word(user["id"]), "user_test")), Role: cmp.Or(ident.Role(role), ident.Member),
			Email: strings.ToLower(r.word(user["email"])), Attributes: r.object(user["attributes"]),
			Tenant: ident.TenantID(cmp.Or(r.word(tenant["id"]), "tenant_test")), Metadata: r.object(tenant["metadata"]),
		},
	}
	if groups := user["groups"]; !yamlfile.IsNull(groups.Value) && groups.Value.Decode(&c.Subject.Groups) != nil {
		r.fail(groups.Value, groups.Key, errors.New("expected a list of names, such as [north]"))
	}
	if now := r.word(given["now"]); now != "" {
		var err error
		c.Now, err = parseTime(now)
		r.fail(given["now"].Value, "now", err)
	}
	isMerge := cmp.Or(given["base"].Value, given["edit"].Value, given["current"].Value) != nil
	if isMerge && (c.Operation == "" || c.Operation == rules.Update) {
		c.Operation = merging
	}
	isMerge = c.Operation == merging
	isStored := c.Operation != rules.Read && c.Operation != rules.Delete
	for _, part := range []struct {
		key             string
		needed, allowed bool
	}{
		{"operation", !isMerge, true},
		{"expect", c.Result == "", true},
		{"doc", c.Operation != rules.Delete && !isMerge, false},
		{"old", c.Operation == rules.Update || c.Operation == rules.Delete, false},
		{"base", isMerge, false}, {"edit", isMerge, false}, {"current", isMerge, false},
		{"result", false, isStored},
	} {
		if value := given[part.key].Value; part.needed && (yamlfile.IsNull(value) || value.Kind == yaml.ScalarNode && value.Value == "") {
			r.fail(node, part.key, errors.New("this case needs one"))
		} else if value != nil && !part.needed && !part.allowed {
			r.fail(node, part.key, fmt.Errorf("a case of %s has none", c.Operation))
		}
	}
	if c.Result != "" && !c.Allowed {
		r.fail(node, "result", errors.New("a write that is denied has none"))
	}
	if isMerge {
		c.Operation, c.Base, c.Doc, c.Old = rules.Update, r.object(given["base"]), r.object(given["edit"]), r.object(given["current"])
	}
	return c, r.err
}
