// Package designdocs keeps the operator's design documents in every tenant's databases.
package designdocs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"couchgate/internal/config/textfile"
)

// file is one design document, ready to be stored. Its path may be a folder's.
type file struct {
	path, app, id string
	hasOwnID      bool
	body          json.RawMessage
	// selector is an index's partial_filter_selector, if it has one.
	selector json.RawMessage
}

// entry is a file or a folder.
type entry struct {
	path string
	// name is without the extension, which is in lower case.
	name, extension string
	isFolder        bool
}

func (e entry) isScript() bool { return slices.Contains([]string{".js", ".cjs", ".mjs"}, e.extension) }

// outcome is what one file or couchapp folder gave.
type outcome struct {
	path  string
	files []file
	err   error
}

type loader struct {
	root     string
	outcomes []outcome
	// imported has the files that are part of a module's document, and so need not be documents themselves.
	imported map[string]bool
	// ignored has the patterns of each folder's .couchappignore.
	ignored map[string][]*regexp.Regexp
}

// load reads dir/<app>/<name>, which is a JSON file, a JavaScript module or a couchapp folder.
// Anything else is an error, because a validation function that is passed over leaves an app open.
func load(dir string) ([]file, error) {
	l := &loader{root: filepath.Clean(dir), imported: map[string]bool{}, ignored: map[string][]*regexp.Regexp{}}
	faults := []error{l.readFolder(l.root)}
	var files, imported []file
	for _, o := range l.outcomes {
		if l.imported[o.path] {
			imported = append(imported, o.files...)
			continue
		}
		faults = append(faults, o.err)
		for _, f := range o.files {
			if i := slices.IndexFunc(files, func(other file) bool { return other.app == f.app && other.id == f.id }); i >= 0 {
				faults = append(faults, fmt.Errorf("%s and %s are both %s; keep one", files[i].path, f.path, f.id))
			}
			files = append(files, f)
		}
	}
	// A module may only borrow from a document, which is then still one in its own right.
	for _, f := range imported {
		if f.hasOwnID && !slices.ContainsFunc(files, func(other file) bool { return other.id == f.id && strings.HasPrefix(f.app+"/", other.app+"/") }) {
			files = append(files, f)
		}
	}
	if err := errors.Join(faults...); err != nil {
		return nil, fmt.Errorf("--design-docs: %w", err)
	}
	return files, nil
}

// readFolder reads a folder that is a couchapp, or else holds documents. An app's name may have slashes, so such folders may nest.
func (l *loader) readFolder(dir string) error {
	entries, err := l.list(dir)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, isProjectFile)
	// Modules go first, because a views folder that one of them imports makes no couchapp.
	modules := map[string]outcome{}
	for _, e := range entries {
		if e.isScript() && !l.imported[e.path] {
			modules[e.path] = l.readModule(e)
		}
	}
	if slices.ContainsFunc(entries, l.marksCouchapp) {
		l.outcomes = append(l.outcomes, l.readCouchapp(dir, entries, modules))
		return nil
	}
	for _, e := range entries {
		switch {
		case e.isFolder:
			if err := l.readFolder(e.path); err != nil {
				return err
			}
		case e.isScript():
			l.outcomes = append(l.outcomes, modules[e.path])
		case e.extension == ".json":
			l.outcomes = append(l.outcomes, l.readJSON(e))
		default:
			err := fmt.Errorf("%s is no design document: that is a .json file, a .js module, or a folder with views/NAME/map.js or validate_doc_update.js", e.path)
			l.outcomes = append(l.outcomes, outcome{path: e.path, err: err})
		}
	}
	return nil
}

func (l *loader) readJSON(e entry) outcome {
	text, err := textfile.Read(e.path)
	if err != nil {
		return outcome{path: e.path, err: err}
	}
	files, err := parse(e.name, text)
	if err != nil {
		return outcome{path: e.path, err: fmt.Errorf("%s, %w", e.path, locate(text, err))}
	}
	return l.place(e.path, filepath.Dir(e.path), files)
}

func (l *loader) readModule(e entry) outcome {
	name, folder := e.name, filepath.Dir(e.path)
	if name == "index" {
		name, folder = filepath.Base(folder), l.appFolderOf(folder)
	}
	text, imports, err := evaluate(e.path, "")
	var files []file
	if err == nil {
		files, err = parse(name, text)
	}
	if err != nil {
		return outcome{path: e.path, err: fmt.Errorf("%s: %w", e.path, err)}
	}
	for _, path := range imports {
		l.imported[path] = true
	}
	return l.place(e.path, folder, files)
}

// appFolderOf is for a folder that is one document. That is in an app's folder, or is the app's folder itself.
func (l *loader) appFolderOf(dir string) string {
	if dir == l.root || filepath.Dir(dir) == l.root {
		return dir
	}
	return filepath.Dir(dir)
}

// place gives documents the app that their folder is named for.
func (l *loader) place(path, folder string, files []file) outcome {
	app, err := filepath.Rel(l.root, folder)
	if err != nil || app == "." {
		return outcome{path: path, err: fmt.Errorf("%s is not in an app's folder; design documents go in %s", path, filepath.Join(l.root, "<app>"))}
	}
	for i := range files {
		files[i].path, files[i].app = path, strings.TrimSuffix(filepath.ToSlash(app), "/_design")
	}
	return outcome{path: path, files: files}
}

// clutter is what editors and desktops leave in a folder.
var clutter = regexp.MustCompile(`^\.|~$|^(Thumbs\.db|desktop\.ini|__MACOSX)$`)

// isProjectFile reports whether an entry beside design documents is plainly no part of them.
func isProjectFile(e entry) bool {
	return e.extension == ".md" || isReadme(e) || slices.Contains([]string{"node_modules", "package.json", "package-lock.json"}, filepath.Base(e.path))
}

func isReadme(e entry) bool {
	isProse := !e.isFolder && !e.isScript() && e.extension != ".json"
	return isProse && slices.Contains([]string{"README", "LICENSE", "LICENCE"}, strings.ToUpper(e.name))
}

// list follows links and skips hidden names, as a mounted Kubernetes volume needs.
func (l *loader) list(dir string) (entries []entry, err error) {
	found, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	if l.ignored[dir], err = readIgnoreFile(filepath.Join(dir, ".couchappignore")); err != nil {
		return nil, err
	}
	for _, one := range found {
		e := entry{path: filepath.Join(dir, one.Name()), name: one.Name()}
		if clutter.MatchString(e.name) || l.isIgnored(e.path) {
			continue
		}
		info, err := os.Stat(e.path)
		if err != nil {
			return nil, err
		}
		if e.isFolder = info.IsDir(); !e.isFolder {
			extension := filepath.Ext(e.name)
			e.name, e.extension = strings.TrimSuffix(e.name, extension), strings.ToLower(extension)
		}
		entries = append(entries, e)
	}
	return entries, nil
}

func (l *loader) isIgnored(path string) bool {
	for dir, patterns := range l.ignored {
		for _, pattern := range patterns {
			below, _ := filepath.Rel(dir, path) // Both are below the root.
			if filepath.IsLocal(below) && (pattern.MatchString(filepath.ToSlash(below)) || pattern.MatchString(filepath.Base(path))) {
				return true
			}
		}
	}
	return false
}

var commentLine = regexp.MustCompile(`(?m)^\s*//.*$`)

// readIgnoreFile reads a JSON list of regular expressions, which may have lines of comment.
func readIgnoreFile(path string) (patterns []*regexp.Regexp, err error) {
	text, err := textfile.Read(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var sources []string
	if text = bytes.TrimSpace(commentLine.ReplaceAll(text, nil)); len(text) > 0 && json.Unmarshal(text, &sources) != nil {
		return nil, fmt.Errorf(`%s must be a list of regular expressions, such as ["tests", ".*\\.bak"]`, path)
	}
	for _, source := range sources {
		pattern, err := regexp.Compile("^(?:" + source + ")$")
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		patterns = append(patterns, pattern)
	}
	return patterns, nil
}
