package designdocs

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"couchgate/internal/store/couch"
)

// markField is in each design document that came from a file, so that it can go when its file does.
const markField = "couchgate"

type mark struct {
	Format int `json:"format"`
	// Digest notices a new order of members, which matters in an index.
	Digest string `json:"digest"`
}

const (
	validateField    = "validate_doc_update"
	attachmentsField = "_attachments"
)

var (
	functionFields = []string{"views", "filters", validateField, "lists", "shows", "updates"}
	// designFields have a meaning in any design document. An app may add fields of its own.
	designFields = append([]string{"_id", "autoupdate", "description", "language", "lib", "options", "rewrites", "version"}, functionFields...)
	// savedFields come with a document that was saved from a database, and are no part of it.
	savedFields = []string{"_rev", "_revisions", "_revs_info", "_conflicts", "_deleted_conflicts", "_local_seq", markField}
)

// parse checks JSON that is a design document, several of them, or the body of a POST to _index.
// name is for a document that does not give its own. An error may be a fault, whose place locate can add.
func parse(name string, text []byte) (files []file, err error) {
	root, err := readTree(text)
	if err != nil {
		return nil, err
	}
	for _, doc := range documentsIn(root) {
		f, err := parseDocument(name, doc)
		if err != nil {
			return nil, err
		}
		files = append(files, f)
	}
	return files, nil
}

// documentsIn unpacks a list or an object of documents, the body for _bulk_docs, and the reply of _design_docs.
func documentsIn(root *node) []*node {
	list := root
	if root.child("_id") == nil {
		list = cmp.Or(root.child("docs"), root.child("rows"), root)
	}
	var docs []*node
	for _, item := range list.children {
		if item.child("_id") == nil {
			item = cmp.Or(item.child("doc"), item)
		}
		if item.child("_id") == nil {
			return []*node{root}
		}
		docs = append(docs, item)
	}
	if len(docs) == 0 {
		return []*node{root}
	}
	return docs
}

func parseDocument(name string, root *node) (f file, err error) {
	f.id, f.hasOwnID = "_design/"+name, root.child("_id") != nil
	var members map[string]any
	switch {
	case !root.isObject():
		err = root.faultf("a design document must be a JSON object, and each in a list needs an _id")
	case root.child("index") != nil && !isDesignDocument(root):
		members, err = f.indexDocument(name, root)
	default:
		members, err = f.designDocument(root)
	}
	if err != nil {
		return f, err
	}
	unmarked, err := json.Marshal(members)
	if err != nil {
		return f, err
	}
	digest := sha256.Sum256(unmarked)
	members[markField] = mark{Format: format, Digest: hex.EncodeToString(digest[:16])}
	f.body, err = json.Marshal(members)
	return f, err
}

func isDesignDocument(root *node) bool {
	return root.child("_id") != nil || slices.ContainsFunc(functionFields, func(field string) bool { return root.child(field) != nil })
}

func (f *file) designDocument(root *node) (map[string]any, error) {
	mango := root.child("language").text() == "query"
	members := map[string]any{}
	for _, field := range root.children {
		var err error
		switch {
		case field.key == "_id":
			if f.id = field.text(); !strings.HasPrefix(f.id, "_design/") || f.id == "_design/" {
				return nil, field.faultf(`_id must be "_design/" and a name; only design documents are installed`)
			}
			continue
		case slices.Contains(savedFields, field.key):
			continue
		case field.key == "language":
			if !mango && field.text() != "javascript" {
				err = field.faultf(`language must be "javascript" or "query"`)
			}
		case field.key == "views":
			err = checkEach(field, func(view *node) error { return checkView(view, mango) })
		case field.key == "filters":
			err = checkEach(field, checkFunction)
		case field.key == validateField:
			err = checkFunction(field)
		case field.key == "options":
			err = checkEach(field, func(*node) error { return nil })
		case field.key == attachmentsField:
			err = checkEach(field, checkAttachment)
		case !slices.Contains(designFields, field.key):
			err = checkOwnField(root, field)
		}
		if err != nil {
			return nil, err
		}
		members[field.key] = field.raw
	}
	return members, nil
}

func checkAttachment(attachment *node) error {
	if attachment.child("data") == nil {
		return attachment.faultf("the attachment %q has no data; save the document with ?attachments=true", attachment.key)
	}
	return nil
}

var (
	likeValidate = regexp.MustCompile(`(?i)valid|doc.?update|^vdu$`)
	likeReduce   = regexp.MustCompile(`^_\w+$|\bfunction\s*\(|=>`)
	likeFunction = regexp.MustCompile(`\bfunction\b|=>`)
)

// checkOwnField lets an app keep what it likes, except a misspelling that would leave a function out of force.
func checkOwnField(root, field *node) error {
	var meant string
	switch key := strings.ToLower(field.key); {
	case strings.HasPrefix(key, "_"):
		return field.faultf("%q cannot be installed: names that begin with _ are the store's own", field.key)
	case likeValidate.MatchString(key) && likeFunction.MatchString(field.text()):
		meant = validateField
	case key == "filter" || key == "filters":
		meant = "filters"
	case key == "map" && likeFunction.MatchString(field.text()),
		slices.ContainsFunc(field.children, func(view *node) bool { return likeFunction.MatchString(view.child("map").text()) }):
		meant = "views"
	}
	switch {
	case meant != "" && root.child(meant) == nil:
		return field.faultf("%q would never run; did you mean %q?", field.key, meant)
	case !isDesignDocument(root):
		return field.faultf("unknown field %q, in what has no _id and none of %s; is this a design document?", field.key, strings.Join(functionFields, ", "))
	}
	return nil
}

func checkKnown(field *node, known []string) error {
	if !slices.Contains(known, field.key) {
		return field.faultf("unknown field %q; the fields here are %s", field.key, strings.Join(known, ", "))
	}
	return nil
}

func checkEach(object *node, check func(*node) error) error {
	if !object.isObject() {
		return object.faultf("%q must be an object", object.key)
	}
	for _, member := range object.children {
		if err := check(member); err != nil {
			return err
		}
	}
	return nil
}

func checkFunction(n *node) error {
	if strings.TrimSpace(n.text()) == "" {
		return n.faultf("%q must be a string that holds a function", n.key)
	}
	return nil
}

func checkView(view *node, mango bool) error {
	switch {
	case view.key == "lib" && !mango: // CommonJS modules for the map functions
		return nil
	case view.child("map") == nil:
		return view.faultf("the view %q must be an object with a map", view.key)
	case mango && !view.child("map").child("fields").isObject():
		return view.faultf("the map of the index %q must be an object with fields", view.key)
	case mango:
		return nil
	}
	return checkEach(view, func(part *node) error {
		switch {
		case part.key == "map" || part.key == "reduce":
			if checkFunction(part) != nil {
				return part.faultf("%q of the view %q must be a string that holds a function", part.key, view.key)
			}
		case likeReduce.MatchString(part.text()) && view.child("reduce") == nil:
			return part.faultf(`%q of the view %q would never run; did you mean "reduce"?`, part.key, view.key)
		}
		return nil
	})
}

// indexDocument makes the design document that CouchDB would make for a POST to _index.
func (f *file) indexDocument(name string, root *node) (map[string]any, error) {
	err := checkEach(root, func(field *node) error {
		switch {
		case field.key == "type" && field.text() != "json":
			return field.faultf(`type must be "json"`)
		case (field.key == "name" || field.key == "ddoc") && strings.TrimPrefix(field.text(), "_design/") == "":
			return field.faultf("%s must be a name", field.key)
		case field.key == "ddoc":
			f.id = "_design/" + strings.TrimPrefix(field.text(), "_design/")
		case field.key == "index":
			return checkEach(field, func(part *node) error { return checkKnown(part, []string{"fields", "partial_filter_selector"}) })
		}
		return checkKnown(field, []string{"ddoc", "index", "name", "type"})
	})
	if err != nil {
		return nil, err
	}
	index := root.child("index")
	fields, err := indexFields(index)
	if err != nil {
		return nil, err
	}
	selector := json.RawMessage("{}")
	if given := index.child("partial_filter_selector"); given != nil {
		if selector = given.raw; !given.isObject() {
			return nil, given.faultf("partial_filter_selector must be an object")
		}
		f.selector = selector
	}
	if given := root.child("name"); given != nil {
		name = given.text()
	}
	return map[string]any{"language": "query", "views": map[string]any{name: map[string]any{
		"map":     map[string]any{"fields": fields, "partial_filter_selector": selector},
		"reduce":  "_count",
		"options": map[string]any{"def": index.raw},
	}}}, nil
}

// indexFields turns ["a", {"b": "desc"}] into {"a": "asc", "b": "desc"}, in that order.
func indexFields(index *node) (json.RawMessage, error) {
	list := index.child("fields")
	if !list.isArray() || len(list.children) == 0 {
		return nil, index.faultf("an index needs fields, a list of at least one")
	}
	var pairs []string
	for _, item := range list.children {
		name, direction := item.text(), "asc"
		if item.isObject() && len(item.children) == 1 {
			name, direction = item.children[0].key, item.children[0].text()
		}
		if name == "" || direction != "asc" && direction != "desc" {
			return nil, item.faultf(`a field of an index is a name, or {"name": "asc"} or {"name": "desc"}`)
		}
		pairs = append(pairs, couch.Quote(name)+":"+couch.Quote(direction))
	}
	return fmt.Appendf(nil, "{%s}", strings.Join(pairs, ",")), nil
}
