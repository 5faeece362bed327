// Package merge applies an edit of an earlier version of a document to the current version.
// It is pure, with no I/O. Documents are JSON objects, given as text, without _rev, _revisions and _deleted.
package merge

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

// Strategy says what happens to a field that both sides changed. Without one, the edit's value wins.
type Strategy string

// The strategies.
const (
	// Set applies the edit's additions to an array, and its removals.
	Set Strategy = "set"
	// Text merges a string by lines. Where both changed a line, both versions stay.
	Text Strategy = "text"
	// Refuse makes the whole edit a Conflict.
	Refuse Strategy = "refuse"
)

// Strategies are by dotted path. "*" is any field that has no strategy of its own.
type Strategies map[string]Strategy

// Base is the version that an edit was made from: Doc if its content is known, and otherwise its Digests with their Key.
type Base struct {
	Doc     string
	Digests string
	Key     []byte
}

// Result is a merged document.
type Result struct {
	Doc string
	// Overwrote lists the dotted paths that both sides changed, and where the edit's value won.
	Overwrote []string
}

// Conflict is the error for an edit that is refused because both sides changed Field. Its text is for the user.
// Field is empty if the digests tell only that the document has changed.
type Conflict struct{ Field string }

func (c Conflict) Error() string {
	if c.Field == "" {
		return "someone else has changed this document meanwhile"
	}
	return fmt.Sprintf("someone else has changed %q meanwhile", c.Field)
}

// Merge applies what differs between base and edit to current. Its only error is a Conflict.
func Merge(base Base, edit, current string, strategies Strategies) (Result, error) {
	from := parseDocument(base.Doc)
	if base.Doc == "" && base.Digests != "" {
		from = parseDigests(gjson.Parse(base.Digests), newDigester(base.Key))
	}
	m := merger{strategies: strategies, differ: newDiffer()}
	merged, err := m.merge("", from, parseDocument(edit), parseDocument(current))
	if err != nil {
		return Result{}, err
	}
	return Result{Doc: merged.document(), Overwrote: m.overwrote}, nil
}

// Undo returns current with what changed from before to after put back, except where current differs from after.
func Undo(before, after, current string) string {
	m := merger{currentWins: true}
	merged, _ := m.merge("", parseDocument(after), parseDocument(before), parseDocument(current)) // Nothing is refused.
	return merged.document()
}

type merger struct {
	strategies  Strategies
	differ      *differ
	currentWins bool
	overwrote   []string
}

// merge gives the value at a path, which is empty for the document. Nil is an absent value.
func (m *merger) merge(path string, base, edit, current *value) (*value, error) {
	if same(base, edit) || same(edit, current) {
		return current, nil
	}
	bothChanged := !same(base, current)
	if !bothChanged {
		base = current
	}
	switch {
	case bothChanged && m.strategies[path] == Refuse:
		return nil, Conflict{path}
	case edit.isObject() && current.isObject() && !base.hidesMembers():
		return m.mergeMembers(path, base, edit, current)
	case !bothChanged:
		return edit, nil
	case m.currentWins:
		return current, nil
	}
	return m.resolve(path, base, edit, current)
}

func (m *merger) mergeMembers(path string, base, edit, current *value) (*value, error) {
	merged := newObject()
	added := slices.DeleteFunc(slices.Clone(edit.memberNames()), func(name string) bool { return current.member(name) != nil })
	for _, name := range slices.Concat(current.memberNames(), added) {
		inner := name
		if path != "" {
			inner = path + "." + name
		}
		member, err := m.merge(inner, base.member(name), edit.member(name), current.member(name))
		if err != nil {
			return nil, err
		}
		merged.add(name, member)
	}
	return merged, nil
}

// resolve decides a value that both sides changed, in different ways, and that cannot be merged by key.
func (m *merger) resolve(path string, base, edit, current *value) (*value, error) {
	strategy := cmp.Or(m.strategies[path], m.strategies["*"])
	if strategy == Refuse || strategy != "" && base.isDigested() || base.hidesMembers() && (path == "" || m.hasStrategyBelow(path)) {
		return nil, Conflict{path}
	}
	// Removing an object changes each of its keys, and one of those may refuse that.
	trial := merger{strategies: m.strategies, differ: m.differ}
	if _, err := trial.mergeMembers(path, base, edit, current); err != nil {
		return nil, err
	}
	was, mine, theirs := base.parsed(), edit.parsed(), current.parsed()
	allAre := func(is func(gjson.Result) bool) bool {
		return !slices.ContainsFunc([]gjson.Result{was, mine, theirs}, func(v gjson.Result) bool { return v.Type != gjson.Null && !is(v) })
	}
	switch {
	case mine.Type == gjson.Null && theirs.Type == gjson.Null:
	case strategy == Set && allAre(gjson.Result.IsArray):
		return &value{raw: mergeSets(was.Array(), mine.Array(), theirs.Array())}, nil
	case strategy == Text && allAre(func(v gjson.Result) bool { return v.Type == gjson.String }):
		return &value{raw: string(gjson.AppendJSONString(nil, m.differ.mergeText(was.Str, mine.Str, theirs.Str)))}, nil
	}
	m.overwrote = append(m.overwrote, path)
	return edit, nil
}

func (m *merger) hasStrategyBelow(path string) bool {
	for other := range m.strategies {
		if strings.HasPrefix(other, path+".") {
			return true
		}
	}
	return false
}

// mergeSets keeps the items of current that the edit did not remove, and then those that it added.
func mergeSets(base, edit, current []gjson.Result) string {
	setOf := func(items []gjson.Result) map[string]bool {
		set := make(map[string]bool, len(items))
		for _, item := range items {
			set[Canonical(item)] = true
		}
		return set
	}
	inBase, inEdit, kept := setOf(base), setOf(edit), map[string]bool{}
	var merged []string
	for i, item := range slices.Concat(current, edit) {
		if key := Canonical(item); !kept[key] && (!inBase[key] || i < len(current) && inEdit[key]) {
			kept[key], merged = true, append(merged, item.Raw)
		}
	}
	return "[" + strings.Join(merged, ",") + "]"
}
