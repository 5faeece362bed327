package rules

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tidwall/gjson"
)

// maxChoice bounds the bytes of a choice of subsets. It has room for about 800 UUIDs.
const maxChoice = 32 << 10

// Selection is a choice among an app's subsets. It is safe for concurrent use.
type Selection struct{ chosen []chosenSubset }

type chosenSubset struct {
	name string
	args map[string]any
}

// Select checks a choice such as {"open": {}, "projects": {"ids": ["p1"]}}. Its errors are for the client.
func (a *App) Select(choice string) (*Selection, error) {
	if len(choice) > maxChoice {
		return nil, fmt.Errorf("a choice of subsets has at most %d bytes", maxChoice)
	}
	if !json.Valid([]byte(choice)) || !gjson.Parse(choice).IsObject() {
		return nil, errors.New(`expected a JSON object with the args of each chosen subset, such as {"open": {}}`)
	}
	chosen := fieldsOf(choice, anyField)
	for _, name := range slices.Sorted(maps.Keys(chosen)) {
		if a.subsets[name] == nil {
			return nil, fmt.Errorf("the app's rules have no subset %.64q; they have %q", name, slices.Sorted(maps.Keys(a.subsets)))
		}
		if err := checkArgs(chosen[name], a.subsets[name].uses); err != nil {
			return nil, fmt.Errorf("the subset %q %w", name, err)
		}
	}
	return a.SelectStored(choice), nil
}

// checkArgs finds a misspelt or forgotten arg, which would select nothing without a word.
func checkArgs(args gjson.Result, uses usage) error {
	if !args.IsObject() {
		return errors.New("takes an object of args, which may be {}")
	}
	given := fieldsOf(args.Raw, anyField)
	for _, name := range slices.Sorted(maps.Keys(uses["args"])) {
		if name != wholeVariable && !uses[optionalArgs][name] && !given[name].Exists() {
			return fmt.Errorf("needs the arg %q", name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if !uses["args"].has(name) {
			return fmt.Errorf("has no arg %.64q", name)
		}
	}
	return nil
}

// SelectStored reads a choice that Select once accepted. It leaves out the subsets that the rules have since lost.
func (a *App) SelectStored(choice string) *Selection {
	s := &Selection{}
	chosen := fieldsOf(choice, func(name string) bool { return a.subsets[name] != nil })
	for _, name := range slices.Sorted(maps.Keys(chosen)) {
		args, _ := decode(chosen[name]).(map[string]any)
		s.chosen = append(s.chosen, chosenSubset{name, args})
	}
	return s
}

// Selects reports whether any chosen subset has a document. One that fails does not. The read rule is not applied.
func (j *Judge) Selects(s *Selection, projected string, docs Documents) bool {
	return slices.ContainsFunc(s.chosen, func(chosen chosenSubset) bool {
		x := j.app.subsets[chosen.name]
		if x == nil {
			return false
		}
		holds, _ := (&evaluation{judge: j, uses: x.uses, doc: projected, args: chosen.args, docs: docs}).holds(x)
		return holds
	})
}
