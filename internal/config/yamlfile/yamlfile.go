// Package yamlfile reads YAML that people write, with errors that name the line and quote no secret.
package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
	"go.yaml.in/yaml/v3"
)

// File is a parsed file with its text.
type File struct {
	Path   string
	Source []byte
	Top    *yaml.Node
}

// Entry is a key of a mapping. Its Value is nil if the key is not given.
type Entry struct {
	Key   string
	Line  int
	Value *yaml.Node
}

// Label says where an entry is, for errors.
func (f *File) Label(e Entry) string { return fmt.Sprintf("%s, line %d: %s", f.Path, e.Line, e.Key) }

// Parse reads text that holds one YAML document, or none. path names it in errors.
func Parse(path string, text []byte) (*File, error) {
	f := &File{Path: path, Source: text, Top: &yaml.Node{Kind: yaml.MappingNode}}
	for decoder, found := yaml.NewDecoder(bytes.NewReader(text)), false; ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return f, nil
		case err != nil:
			return nil, f.syntaxError(err, text)
		case IsNull(document.Content[0]):
		case found:
			return nil, fmt.Errorf("%s, line %d: a second YAML document begins; keep all settings in one", f.Path, document.Line)
		default:
			f.Top, found = document.Content[0], true
		}
	}
}

var unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)

func (f *File) syntaxError(err error, text []byte) error {
	at := func(culprit, problem string) error {
		before, _, _ := bytes.Cut(text, []byte(culprit))
		return fmt.Errorf("%s, line %d: %s", f.Path, 1+bytes.Count(before, []byte("\n")), problem)
	}
	// The library quotes the anchor, which may be a secret that begins with a star.
	if anchor := unknownAnchor.FindStringSubmatch(err.Error()); anchor != nil {
		return at("*"+anchor[1], "put a value that begins with * in quotes")
	}
	// It comes with text that is pasted from a web page, and cannot be seen.
	if bytes.Contains(text, []byte(":\u00a0")) {
		return at(":\u00a0", "a no-break space follows the colon; type a plain space")
	}
	problem := strings.TrimPrefix(err.Error(), "yaml: ")
	if !strings.HasPrefix(problem, "line ") {
		problem = "line 1: " + problem
	}
	return fmt.Errorf("%s, %s (the file must be YAML: indent with spaces, and put values such as * in quotes)", f.Path, problem)
}

// Mapping returns the node's entries, and refuses a key that is unknown or repeated.
func (f *File) Mapping(node *yaml.Node, known []string) (map[string]Entry, error) {
	if node.Kind != yaml.MappingNode {
		return nil, fmt.Errorf(`%s, line %d: expected "key: value"`, f.Path, node.Line)
	}
	entries := map[string]Entry{}
	for pair := range slices.Chunk(node.Content, 2) {
		e := Entry{Key: pair[0].Value, Line: pair[0].Line, Value: Target(pair[1])}
		if !slices.Contains(known, e.Key) {
			// Without its space, "key:value" is one word, and the value may be a secret.
			if end := strings.IndexAny(e.Key, ":= "); end >= 0 {
				e.Key = e.Key[:end+1] + "…"
			}
			return nil, fmt.Errorf("%s, line %d: unknown key %q%s", f.Path, e.Line, e.Key, suggest(e.Key, known))
		}
		if first, repeated := entries[e.Key]; repeated {
			return nil, fmt.Errorf("%s is already set on line %d", f.Label(e), first.Line)
		}
		entries[e.Key] = e
	}
	return entries, nil
}

// suggest finds the key that differs only in case, separators or a plural.
func suggest(key string, known []string) string {
	fold := func(s string) string {
		return strings.TrimSuffix(strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(s)), "s")
	}
	for _, candidate := range known {
		if fold(candidate) == fold(key) {
			return fmt.Sprintf("; did you mean %q?", candidate)
		}
	}
	return ""
}

// Text writes the value as a flag would be written. Scalars are taken as
// typed, so that a password such as 0123 or 1e3 is not read as a number.
func (e Entry) Text(takesList, takesMap bool) (string, error) {
	switch {
	case IsNull(e.Value):
		return "", nil
	case e.Value.Kind == yaml.MappingNode && takesMap:
		var grants []string
		for pair := range slices.Chunk(e.Value.Content, 2) {
			list, err := Entry{Value: Target(pair[1])}.Text(true, false)
			if err != nil {
				return "", err
			}
			grants = append(grants, pair[0].Value+"="+strings.Join(kong.SplitEscaped(list, ','), "+"))
		}
		return strings.Join(grants, ","), nil
	case e.Value.Kind == yaml.SequenceNode && takesList:
		var items []string
		for _, node := range e.Value.Content {
			item, err := Entry{Value: Target(node)}.Text(false, false)
			if err != nil {
				return "", fmt.Errorf("the item on line %d: %w", node.Line, err)
			}
			items = append(items, item)
		}
		return kong.JoinEscaped(items, ','), nil
	case e.Value.Kind != yaml.ScalarNode && takesList:
		return "", errors.New("expected a value or a list of values")
	case e.Value.Kind != yaml.ScalarNode:
		return "", errors.New("expected a single value; put one that begins with [ or { in quotes")
	case !strings.HasPrefix(e.Value.ShortTag(), "!!"):
		return "", errors.New("put a value that begins with ! in quotes")
	case e.Value.Anchor != "" && e.Value.Value == "":
		return "", errors.New("put a value that begins with & in quotes")
	}
	return e.Value.Value, nil
}

// IsNull reports whether a value is missing or left empty.
func IsNull(node *yaml.Node) bool {
	return node == nil || node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null" && node.Anchor == ""
}

// Target follows an alias.
func Target(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}
