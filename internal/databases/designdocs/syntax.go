package designdocs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// node is a JSON value that remembers its place in the file, and the order of its members.
type node struct {
	// key is the node's name in its parent, and offset is where that name begins.
	key      string
	offset   int
	raw      json.RawMessage
	children []*node
}

// fault is a problem at an offset in the file.
type fault struct {
	offset  int
	message string
}

func (f *fault) Error() string { return f.message }

func (n *node) faultf(format string, args ...any) error {
	return &fault{n.offset, fmt.Sprintf(format, args...)}
}

// locate puts the line and column in front of a fault.
func locate(text []byte, err error) error {
	f, ok := errors.AsType[*fault](err)
	if !ok {
		return err
	}
	before := text[:min(max(f.offset, 0), len(text))]
	line := before[bytes.LastIndexByte(before, '\n')+1:]
	return fmt.Errorf("line %d, column %d: %w", 1+bytes.Count(before, []byte("\n")), 1+utf8.RuneCount(line), err)
}

func readTree(text []byte) (*node, error) {
	if err := json.Unmarshal(text, new(json.RawMessage)); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, &fault{int(syntax.Offset) - 1, "not valid JSON: " + syntax.Error()}
		}
		return nil, err
	}
	return readNode(gjson.ParseBytes(bytes.TrimRight(text, " \t\r\n")))
}

func readNode(value gjson.Result) (n *node, err error) {
	n = &node{offset: value.Index, raw: json.RawMessage(value.Raw)}
	if value.Type != gjson.JSON {
		return n, nil
	}
	value.ForEach(func(key, member gjson.Result) bool {
		if n.child(key.Str) != nil {
			err = &fault{key.Index, fmt.Sprintf("%q is given twice", key.Str)}
			return false
		}
		var child *node
		if child, err = readNode(member); n.isObject() {
			child.key, child.offset = key.Str, key.Index
		}
		n.children = append(n.children, child)
		return err == nil
	})
	return n, err
}

// child returns a member of an object, or nil. n may be nil.
func (n *node) child(key string) *node {
	if n.isObject() {
		for _, child := range n.children {
			if child.key == key {
				return child
			}
		}
	}
	return nil
}

func (n *node) isObject() bool { return n != nil && n.raw[0] == '{' }

func (n *node) isArray() bool { return n != nil && n.raw[0] == '[' }

// text is the value of a string, and empty for anything else. n may be nil.
func (n *node) text() string {
	var s string
	if n == nil || json.Unmarshal(n.raw, &s) != nil {
		return ""
	}
	return s
}
