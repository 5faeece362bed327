// Package rulefile reads an app's rules file, and the test cases beside it.
package rulefile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"couchgate/acl/rules"
	"couchgate/acl/rules/merge"
	"couchgate/internal/config/textfile"
	"couchgate/internal/config/yamlfile"
)

// File is an app's file in the folder of --rules.
type File struct {
	App, Path string
	Source    rules.Source
	// CasesPath is the file of test cases beside it, or "".
	CasesPath string
}

// casesSuffix ends the name of a file of test cases, before its extension. An app's name has no dot.
const casesSuffix = ".test"

// Read reads and checks each <app>.yaml in dir. served reports whether tenants can have a database of that name.
// A mistake is an error that names the file and the line, because a rule that is passed over would leave an app open.
func Read(dir string, served func(app string) bool) ([]File, error) {
	byName, others := map[string]string{}, []string{}
	err := textfile.Walk(dir, func(path, folder string) error {
		extension := filepath.Ext(path)
		name := strings.TrimPrefix(folder+"/"+strings.TrimSuffix(filepath.Base(path), extension), "/")
		switch {
		case !strings.EqualFold(extension, ".yaml") && !strings.EqualFold(extension, ".yml"):
			others = append(others, path)
		case byName[name] != "":
			return fmt.Errorf("%s and %s are both for %s; keep one", byName[name], path, name)
		default:
			byName[name] = path
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	var files []File
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		path := byName[name]
		if app, isCases := strings.CutSuffix(name, casesSuffix); isCases {
			if byName[app] == "" {
				return nil, fmt.Errorf("%s has cases for %s.yaml, which is not there", path, app)
			}
			continue
		}
		if !served(name) {
			return nil, fmt.Errorf("%s is for the database %q, which no --app or --self-service names", path, name)
		}
		source, err := readRulesFile(path)
		if err != nil {
			return nil, err
		}
		files = append(files, File{App: name, Path: path, Source: source, CasesPath: byName[name+casesSuffix]})
	}
	// Notepad saves jobs.yaml as jobs.yaml.txt, and hides the last part.
	for _, path := range others {
		relative, _ := filepath.Rel(dir, path) // Walk made it from dir.
		app, _, _ := strings.Cut(filepath.ToSlash(relative), ".")
		if served(app) && byName[app] == "" && !strings.EqualFold(filepath.Ext(path), ".md") {
			return nil, fmt.Errorf("%s would be passed over: the rules of %s must be in %s.yaml", path, app, app)
		}
	}
	return files, nil
}

// Sources returns the rules of these files by app, leaving out the apps that have none.
func Sources(files []File) map[string]rules.Source {
	apps := map[string]rules.Source{}
	for _, file := range files {
		if !file.Source.Equal(rules.Source{}) {
			apps[file.App] = file.Source
		}
	}
	return apps
}

// yamlFile is a rules file, or a file of cases.
type yamlFile struct{ *yamlfile.File }

func (f *yamlFile) errorAt(node *yaml.Node, key string, problem error) error {
	return fmt.Errorf("%s: %w", f.Label(yamlfile.Entry{Key: key, Line: node.Line}), problem)
}

func readRulesFile(path string) (rules.Source, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return rules.Source{}, err
	}
	// A failed save or download leaves such a file, and taking it for "no rules" would show everybody every document.
	if len(bytes.TrimSpace(text)) == 0 {
		return rules.Source{}, fmt.Errorf("%s is empty; if the app is to have no rules, delete the file", path)
	}
	return Parse(path, text)
}

// Parse checks the text of one rules file. path names it in errors.
func Parse(path string, text []byte) (rules.Source, error) {
	source, err := parseRules(path, text)
	if err != nil {
		return parseRules(path, ruleLine.ReplaceAllFunc(text, quoteExpression))
	}
	return source, nil
}

// ruleLine matches a line that begins an expression. The second group is the rest of the line.
var ruleLine = regexp.MustCompile(`(?m)^( *(?:(?:- +)?[\pL\pN_-]+:|-)[ \t]+(?:&[\w-]+ +)?)(.+)$`)

// quoteExpression puts quotes around a whole expression that YAML would misread, such as
// !has(doc.x), 'north' in user.groups or a ? b : c. It leaves any other line as it is.
func quoteExpression(line []byte) []byte {
	parts := ruleLine.FindStringSubmatch(string(line))
	key, value := parts[1], strings.TrimSpace(parts[2])
	// What follows " #" is a comment, unless it is inside one of the expression's strings.
	for !rules.IsExpression(value) {
		comment := strings.LastIndex(value, " #")
		if comment < 0 {
			return line
		}
		value = strings.TrimSpace(value[:comment])
	}
	var read struct{ Value yaml.Node }
	err := yaml.Unmarshal([]byte("value: "+value), &read)
	if isCut := read.Value.Style == 0 && read.Value.Value != value; err != nil || isCut || value[0] == '!' {
		return []byte(key + strconv.Quote(value))
	}
	return line
}

func parseRules(path string, text []byte) (source rules.Source, err error) {
	parsed, err := yamlfile.Parse(path, text)
	if err != nil {
		return source, fmt.Errorf(`%w; below "read: >-", an expression of several lines needs no quotes, but '*' does`, err)
	}
	f := &yamlFile{parsed}
	entries, err := f.Mapping(f.Top, []string{"read", "create", "update", "delete", "merge", "stamp", "history", "subsets"})
	if err != nil {
		return source, err
	}
	for _, op := range rules.Operations {
		e, given := entries[string(op)]
		if !given {
			continue
		}
		items := []*yaml.Node{e.Value}
		if e.Value.Kind == yaml.SequenceNode && len(e.Value.Content) > 0 {
			items = e.Value.Content
		}
		for _, item := range items {
			requirement, err := f.requirement(op, yamlfile.Target(item))
			if err != nil {
				return source, err
			}
			*source.Rule(op) = append(*source.Rule(op), requirement)
		}
	}
	err = cmp.Or(f.readMerge(entries["merge"], &source), f.readStamps(entries["stamp"], &source),
		f.readHistory(entries["history"], &source), f.readSubsets(entries["subsets"], &source))
	// Any key makes a rules file, even an empty one, and so has edits merged.
	if len(entries) > 0 && source.Equal(rules.Source{}) {
		source.Merge = merge.Strategies{}
	}
	return source, err
}

// requirement reads an expression alone, or with require and message.
func (f *yamlFile) requirement(op rules.Operation, node *yaml.Node) (requirement rules.Requirement, err error) {
	expression := node
	if node.Kind == yaml.MappingNode {
		parts, err := f.Mapping(node, []string{"require", "message"})
		if err != nil {
			return requirement, err
		}
		if expression = parts["require"].Value; expression == nil {
			return requirement, f.errorAt(node, string(op), errors.New("this item has no require"))
		}
		if requirement.Message, err = parts["message"].Text(false, false); err != nil {
			return requirement, f.errorAt(parts["message"].Value, "message", err)
		}
	}
	requirement.Line = expression.Line
	if requirement.Require, err = f.expression(expression, "the rule is empty; write true to allow all, or false to allow nothing"); err == nil {
		err = rules.Check(op, requirement.Require)
	}
	if err != nil {
		return requirement, f.errorAt(expression, string(op), err)
	}
	return requirement, nil
}

// expression returns the text of an expression. ifEmpty is the error if there is none.
func (f *yamlFile) expression(node *yaml.Node, ifEmpty string) (string, error) {
	switch {
	case f.beginsWithTag(node):
		return "", errors.New("put an expression that begins with ! in quotes")
	case yamlfile.IsNull(node) || node.Kind == yaml.SequenceNode && len(node.Content) == 0:
		return "", errors.New(ifEmpty)
	}
	text, err := yamlfile.Entry{Value: node}.Text(false, false)
	text = strings.TrimSpace(text)
	if word := strings.ToLower(text); word == "true" || word == "false" {
		text = word
	}
	return text, err
}

// beginsWithTag looks at the text, because YAML drops a lone ! without a word, and with it the negation.
func (f *yamlFile) beginsWithTag(node *yaml.Node) bool {
	lines := bytes.Split(f.Source, []byte("\n"))
	if node.Line < 1 || node.Line > len(lines) {
		return false
	}
	line := []rune(string(lines[node.Line-1]))
	value := string(line[min(node.Column-1, len(line)):])
	return strings.HasPrefix(strings.TrimSpace(strings.TrimPrefix(value, "&"+node.Anchor)), "!")
}
