package rules

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"couchgate/acl/rules/merge"
)

// Operation is what a rule is about. It is also the rule's key in a rules file.
type Operation string

// The operations.
const (
	Read   Operation = "read"
	Create Operation = "create"
	Update Operation = "update"
	Delete Operation = "delete"
)

// Operations lists them all.
var Operations = []Operation{Read, Create, Update, Delete}

// Requirement is one expression of a rule, and what a user is told when it does not hold.
type Requirement struct {
	Require string `json:"require"`
	Message string `json:"message,omitempty"`
	// Line is where the rules file has it, or 0.
	Line int `json:"line,omitempty"`
}

// Source is an app's rules as they were written. All requirements of an operation must hold.
type Source struct {
	Read   []Requirement `json:"read,omitempty"`
	Create []Requirement `json:"create,omitempty"`
	Update []Requirement `json:"update,omitempty"`
	Delete []Requirement `json:"delete,omitempty"`
	// Merge is empty, and not nil, for a file that asks for nothing but merging.
	Merge merge.Strategies `json:"merge,omitzero"`
	// Stamp has the expression of each field that the server sets.
	Stamp struct {
		Create map[string]string `json:"create,omitempty"`
		Update map[string]string `json:"update,omitempty"`
	} `json:"stamp,omitzero"`
	// History is how long earlier versions are kept. Nil is the default.
	History *time.Duration `json:"history,omitempty"`
	// Subsets has the expression of each subset.
	Subsets map[string]string `json:"subsets,omitempty"`
}

// Rule points to the requirements of an operation.
func (s *Source) Rule(op Operation) *[]Requirement {
	return map[Operation]*[]Requirement{Read: &s.Read, Create: &s.Create, Update: &s.Update, Delete: &s.Delete}[op]
}

// WithoutLines returns the rules without their line numbers, which a new comment changes.
func (s Source) WithoutLines() Source {
	for _, op := range Operations {
		rule := s.Rule(op)
		*rule = slices.Clone(*rule)
		for i := range *rule {
			(*rule)[i].Line = 0
		}
	}
	return s
}

// Equal reports whether two sources say the same, on whatever lines.
func (s Source) Equal(other Source) bool {
	a, _ := json.Marshal(s.WithoutLines()) // It holds only text and numbers.
	b, _ := json.Marshal(other.WithoutLines())
	return bytes.Equal(a, b)
}

// Check returns what is wrong with one expression of a rule, if anything.
func Check(op Operation, text string) error { return checkExpression(text, ruleScopes[op]) }

// CheckStamp returns what is wrong with a stamp of Create or Update, if anything.
func CheckStamp(op Operation, field, text string) error {
	if field == "" || field[0] == '_' || strings.Contains(field, ".") {
		return errors.New("a stamp sets a top-level field, whose name has no dot and does not begin with _")
	}
	return checkExpression(text, stampScopes[op])
}

var subsetName = regexp.MustCompile(`^[\pL\pN_-]{1,64}$`)

// CheckSubset returns what is wrong with a subset, if anything.
func CheckSubset(name, text string) error {
	if !subsetName.MatchString(name) {
		return errors.New("a subset's name has up to 64 letters, digits, _ and -")
	}
	return checkExpression(text, subsetScope)
}

// CheckStrategy returns what is wrong with an entry of merge, if anything.
func CheckStrategy(path string, strategy merge.Strategy) error {
	switch names := strings.Split(path, "."); {
	case !slices.Contains([]merge.Strategy{merge.Set, merge.Text, merge.Refuse}, strategy):
		return fmt.Errorf("%q is not a strategy; write set, text or refuse", strategy)
	case path != "*" && (slices.Contains(names, "") || strings.ContainsAny(path, "*[")):
		return errors.New("expected a field such as tags or claim.owner, or '*' alone for any field")
	case path[0] == '_' && (names[0] != attachmentsField || strategy != merge.Refuse):
		return errors.New("of the fields that begin with _, only _attachments takes a strategy, and only refuse")
	}
	return nil
}
