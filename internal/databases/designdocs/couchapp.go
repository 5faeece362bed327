package designdocs

import (
	"cmp"
	"encoding/json"
	"fmt"
	"mime"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/config/textfile"
)

// A couchapp is a design document as a folder. Each folder in it is an object and each file a member,
// named without its extension: views/by-date/map.js is the map of the view by-date.

// marksCouchapp reports whether an entry makes its folder a couchapp.
// JSON alone does not, since views.json and lists/open.json can be documents in their own right.
func (l *loader) marksCouchapp(e entry) bool {
	isSource := func(e entry) bool { return e.extension != ".json" && !isProjectFile(e) && !l.imported[e.path] }
	if !e.isFolder {
		return isSource(e) && slices.Contains([]string{"_id", "language", validateField}, e.name)
	}
	found := false
	if slices.Contains(functionFields, e.name) {
		// Reading the folder in earnest reports any error.
		_ = l.eachFile(e.path, func(file entry) error { found = found || isSource(file); return nil })
	}
	return found
}

func (l *loader) eachFile(dir string, visit func(entry) error) error {
	entries, err := l.list(dir)
	for _, e := range entries {
		switch {
		case err != nil:
		case e.isFolder:
			err = l.eachFile(e.path, visit)
		default:
			err = visit(e)
		}
	}
	return err
}

type couchapp struct {
	*loader
	dir         string
	attachments map[string]any
}

// readCouchapp takes what the scripts among the folder's entries gave as modules.
func (l *loader) readCouchapp(dir string, entries []entry, modules map[string]outcome) outcome {
	for _, e := range entries {
		if !slices.Contains(designFields, e.name) && l.holdsDocument(e) {
			err := fmt.Errorf("%s is a design document inside another, since %s is a couchapp folder; give each a place of its own in the app's folder", e.path, dir)
			return outcome{path: dir, err: cmp.Or(modules[e.path].err, err)}
		}
	}
	app := &couchapp{loader: l, dir: dir, attachments: map[string]any{}}
	text, err := app.assemble(entries)
	if err != nil {
		return outcome{path: dir, err: err}
	}
	files, err := parse(filepath.Base(dir), text)
	if err != nil {
		return outcome{path: dir, err: fmt.Errorf("%s: %w", dir, err)}
	}
	return l.place(dir, l.appFolderOf(dir), files)
}

var setsDesignField = regexp.MustCompile(`\b(views|filters|validate_doc_update)['"]?\s*[:=(]`)

// holdsDocument reports whether an entry has functions that would never run as a couchapp's mere member.
func (l *loader) holdsDocument(e entry) bool {
	if e.isFolder {
		inside, _ := l.list(e.path) // Assembling the couchapp reports any error.
		return e.name != attachmentsField && slices.ContainsFunc(inside, l.marksCouchapp)
	}
	text, _ := textfile.Read(e.path)
	if e.extension == ".json" {
		return slices.ContainsFunc(gjson.GetManyBytes(text, "views.*.map", "filters", validateField, "index.fields"), gjson.Result.Exists)
	}
	return e.isScript() && setsDesignField.Match(text)
}

func (a *couchapp) assemble(entries []entry) ([]byte, error) {
	doc, err := a.object(entries, "")
	if err != nil {
		return nil, err
	}
	if len(a.attachments) > 0 {
		doc[attachmentsField] = a.attachments
	}
	if err := a.expandMacros(doc); err != nil {
		return nil, err
	}
	return json.Marshal(doc)
}

// object reads a folder's entries. field is the folder's place in the document, as in "views/by-date".
func (a *couchapp) object(entries []entry, field string) (map[string]any, error) {
	members := map[string]any{}
	for _, e := range entries {
		if isReadme(e) {
			continue
		}
		if e.isFolder && e.name == attachmentsField {
			if err := a.attach(e.path, field); err != nil {
				return nil, err
			}
			continue
		}
		value, err := a.member(e, path.Join(field, e.name))
		if err != nil {
			return nil, err
		}
		if members[e.name] != nil {
			return nil, fmt.Errorf("%s and another file of that name are both %s; keep one", e.path, path.Join(field, e.name))
		}
		members[e.name] = value
	}
	return members, nil
}

var (
	functionPlace = regexp.MustCompile(`^(validate_doc_update|(views|filters|lists|shows|updates)(/[^/]+)?|views/[^/]+/(map|reduce))$`)
	exportsValue  = regexp.MustCompile(`(?m)^\s*(module\.exports\b|exports\.\w+\s*=|export\s)`)
)

func holdsFunctions(field string) bool {
	return functionPlace.MatchString(field) && !strings.HasPrefix(field+"/", "views/lib/")
}

func (a *couchapp) member(e entry, field string) (any, error) {
	if e.isFolder {
		entries, err := a.list(e.path)
		if err != nil {
			return nil, err
		}
		return a.object(entries, field)
	}
	text, err := textfile.Read(e.path)
	switch {
	case err != nil:
		return nil, err
	case e.extension == ".json":
		if _, err := readTree(text); err != nil {
			return nil, fmt.Errorf("%s, %w", e.path, locate(text, err))
		}
		return json.RawMessage(text), nil
	case e.isScript() && holdsFunctions(field) && exportsValue.Match(text):
		if text, _, err = evaluate(e.path, field); err != nil {
			return nil, fmt.Errorf("%s: %w", e.path, err)
		}
		return json.RawMessage(text), nil
	}
	return strings.TrimSpace(string(text)), nil
}

// attach adds the files below an _attachments folder. Those of vendor/x/_attachments are named vendor/x/….
func (a *couchapp) attach(dir, field string) error {
	return a.eachFile(dir, func(e entry) error {
		name, _ := filepath.Rel(dir, e.path) // It was made from dir.
		data, err := os.ReadFile(e.path)
		contentType := cmp.Or(mime.TypeByExtension(e.extension), "application/octet-stream")
		a.attachments[path.Join(field, filepath.ToSlash(name))] = map[string]any{"content_type": contentType, "data": data}
		return err
	})
}

// macro is a comment that couchapp replaces with other files: "// !code lib/check.js", or "// !json limits.sizes".
var macro = regexp.MustCompile(`//[ \t]*!(code|json)[ \t]+(\S+)`)

func (a *couchapp) expandMacros(doc map[string]any) error {
	plain, err := json.Marshal(doc)
	if err != nil {
		return err
	}
	var visit func(members map[string]any, parent string)
	visit = func(members map[string]any, parent string) {
		for name, value := range members {
			field := path.Join(parent, name)
			if inner, isObject := value.(map[string]any); isObject {
				visit(inner, field)
			} else if source, isText := value.(string); isText && err == nil && holdsFunctions(field) {
				if members[name], err = a.expand(source, gjson.ParseBytes(plain), nil); err != nil {
					err = fmt.Errorf("%s: %w", filepath.Join(a.dir, field), err)
				}
			}
		}
	}
	visit(doc, "")
	return err
}

// expand replaces the macros in source. including has the files whose !code led here.
func (a *couchapp) expand(source string, doc gjson.Result, including []string) (string, error) {
	var failure error
	expanded := macro.ReplaceAllStringFunc(source, func(comment string) (code string) {
		var err error
		if parts := macro.FindStringSubmatch(comment); parts[1] == "json" {
			code, err = declare(parts[2], doc)
		} else {
			code, err = a.include(parts[2], doc, including)
		}
		failure = cmp.Or(failure, err)
		return code
	})
	return expanded, failure
}

func (a *couchapp) include(pattern string, doc gjson.Result, including []string) (string, error) {
	names, _ := filepath.Glob(filepath.Join(a.dir, pattern)) // A bad pattern finds nothing.
	if len(names) == 0 {
		return "", fmt.Errorf("!code %s finds no file in %s", pattern, a.dir)
	}
	var code strings.Builder
	for _, name := range names {
		if slices.Contains(including, name) {
			return "", fmt.Errorf("!code includes %s in itself", name)
		}
		text, err := textfile.Read(name)
		if err != nil {
			return "", err
		}
		expanded, err := a.expand(string(text), doc, append(including, name))
		if err != nil {
			return "", err
		}
		code.WriteString(expanded + "\n")
	}
	return code.String(), nil
}

// declare returns code that sets a.b.c to that member of the document, and keeps what other macros have put in a.
func declare(dotted string, doc gjson.Result) (string, error) {
	steps := strings.Split(dotted, ".")
	code, target := "var "+steps[0]+";", steps[0]
	for i, step := range steps {
		if doc = doc.Map()[step]; !doc.Exists() {
			return "", fmt.Errorf("!json %s finds no such member of the document", dotted)
		}
		if i > 0 {
			code += fmt.Sprintf(" %[1]s = %[1]s || {};", target)
			target += fmt.Sprintf("[%q]", step)
		}
	}
	return fmt.Sprintf("%s %s = %s;", code, target, doc.Raw), nil
}
