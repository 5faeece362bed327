package rules

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/traits"
)

// Explanation says why a rule decided as it did. It quotes documents that the subject may not read, so it is for operators.
type Explanation struct {
	Operation Operation `json:"operation"`
	Allowed   bool      `json:"allowed"`
	// Deleted says that the document was judged as it last was.
	Deleted bool `json:"deleted,omitempty"`
	// Require is the expression that did not hold, or else all of the rule. It is empty if there is no rule.
	Require string `json:"require,omitempty"`
	Line    int    `json:"line,omitempty"`
	Message string `json:"message,omitempty"`
	Failure string `json:"failure,omitempty"`
	// Values are those that Require names.
	Values  []Value  `json:"values"`
	Lookups []Lookup `json:"lookups"`
}

// Value is a variable or one of its fields, such as doc.assignee. JSON is empty if it is not set.
type Value struct {
	Name string          `json:"name"`
	JSON json.RawMessage `json:"value,omitempty"`
}

// Lookup is a call of get, exists or readable. Its answer is true or false, or what get found of a document.
type Lookup struct {
	Function string          `json:"function"`
	ID       string          `json:"id"`
	Exists   bool            `json:"exists"`
	Answer   json.RawMessage `json:"answer"`
	// Why explains a readable that is false.
	Why *Explanation `json:"why,omitempty"`
}

// ExplainReading applies the read rule, and follows each readable that is false to the document that decided it.
func (j *Judge) ExplainReading(doc string, docs Documents) Explanation {
	return j.explainReading(doc, docs, map[string]bool{})
}

func (j *Judge) explainReading(doc string, docs Documents, followed map[string]bool) Explanation {
	x := j.Explain(Read, "", doc, time.Time{}, docs)
	for i, l := range x.Lookups {
		if l.Function == functionNames[askReadable] && l.Exists && string(l.Answer) == "false" && !followed[l.ID] && len(followed) < MaxLookups {
			followed[l.ID] = true
			other, _ := docs.Get(l.ID)
			why := j.explainReading(other, docs, followed)
			x.Lookups[i].Why = &why
		}
	}
	return x
}

// Explain applies the rule of one operation. For Read, the document is doc.
func (j *Judge) Explain(op Operation, old, doc string, now time.Time, docs Documents) Explanation {
	rule := j.app.rules[op]
	e := &evaluation{judge: j, uses: rule.uses, old: old, doc: doc, now: now, docs: docs}
	broken, failure := e.firstBroken(rule)
	x := Explanation{Operation: op, Allowed: broken == nil, Lookups: []Lookup{}}
	if failure != nil {
		x.Failure = failure.Error()
	}
	if broken != nil {
		x.Message = broken.denial(op, failure).Message
	}
	var decided []string
	uses := usage{}
	for i, requirement := range rule.requirements {
		if broken == nil || broken == &rule.requirements[i] {
			decided, x.Line = append(decided, requirement.Require), cmp.Or(x.Line, requirement.Line)
			uses.include(rule.expressions[i].uses)
		}
	}
	if x.Require = strings.Join(decided, ") && ("); len(decided) > 1 {
		x.Require = "(" + x.Require + ")"
	}
	x.Values = e.values(ruleScopes[op].variables, uses)
	missing := e.missing()
	for _, s := range e.asked {
		lookup := Lookup{Function: functionNames[s.kind], ID: s.id, Exists: s.yes, Answer: fmt.Append(nil, s.yes)}
		switch s.kind {
		case askGet:
			lookup.Answer = []byte(cmp.Or(s.text, "null"))
		case askReadable:
			lookup.Exists = !slices.Contains(missing, s.id)
		}
		x.Lookups = append(x.Lookups, lookup)
	}
	return x
}

func (e *evaluation) values(variables []string, uses usage) []Value {
	values := []Value{}
	for _, variable := range variables {
		for _, field := range slices.Sorted(maps.Keys(uses[variable])) {
			native, _ := e.ResolveName(variable)
			name, value := variable, types.DefaultTypeAdapter.NativeToValue(native)
			if fields, ok := value.(traits.Mapper); ok && field != wholeVariable {
				name, value = variable+"."+field, fields.Get(types.String(field))
			}
			encoded, _ := encode(value) // It is empty for a field that is not set.
			values = append(values, Value{name, json.RawMessage(encoded)})
		}
	}
	return values
}

// String gives the explanation as lines for a terminal.
func (x Explanation) String() string {
	if x.Require == "" {
		return fmt.Sprintf("allowed: there is no %s rule", x.Operation)
	}
	verdict := "denied by " + string(x.Operation)
	if x.Allowed {
		verdict = "allowed by " + string(x.Operation)
	}
	if x.Line > 0 {
		verdict += fmt.Sprintf(", line %d", x.Line)
	}
	lines := []string{verdict + ": " + strings.ReplaceAll(x.Require, "\n", " ")}
	if x.Deleted {
		lines = append(lines, "  the document is deleted, so this is about its last version")
	}
	if x.Failure != "" {
		lines = append(lines, fmt.Sprintf("  the expression failed: %q", x.Failure))
	}
	for _, value := range x.Values {
		lines = append(lines, fmt.Sprintf("  %s is %s", value.Name, cmp.Or(string(value.JSON), "not set")))
	}
	for _, lookup := range x.Lookups {
		answer := "is " + string(lookup.Answer)
		if !lookup.Exists {
			answer = "finds no document"
		}
		lines = append(lines, fmt.Sprintf("  %s(%q) %s", lookup.Function, lookup.ID, answer))
		if lookup.Why != nil {
			lines = append(lines, "    "+strings.ReplaceAll(lookup.Why.String(), "\n", "\n    "))
		}
	}
	return strings.Join(lines, "\n")
}
