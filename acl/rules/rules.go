// Package rules compiles and evaluates an app's rules: who may read and write each document.
// Like acl it is pure, with no I/O. Documents are given as JSON text.
package rules

import (
	"fmt"
	"slices"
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

// variablesOf lists what each operation's expressions can name.
var variablesOf = map[Operation][]string{
	Read:   {"user", "tenant", "doc"},
	Create: {"user", "tenant", "doc", "now"},
	Update: {"user", "tenant", "doc", "old", "changed", "now"},
	Delete: {"user", "tenant", "old", "now"},
}

// Requirement is one expression of a rule, and what a user is told when it does not hold.
type Requirement struct {
	Require string `json:"require"`
	Message string `json:"message,omitempty"`
}

// Source is an app's rules as they were written. All requirements of an operation must hold.
type Source map[Operation][]Requirement

// Check returns what is wrong with one expression of a rule, if anything.
func Check(op Operation, text string) error { return checkExpression(text, variablesOf[op]) }

// App is an app's compiled rules. It is safe for concurrent use.
type App struct{ rules map[Operation]rule }

type rule struct {
	requirements []Requirement
	expressions  []*expression
	// uses is that of all the expressions together.
	uses usage
}

// Compile checks and compiles an app's rules.
func Compile(source Source) (*App, error) {
	app := &App{rules: map[Operation]rule{}}
	for op, requirements := range source {
		if variablesOf[op] == nil {
			return nil, fmt.Errorf("%q is no operation that this couchgate knows", op)
		}
		compiled := rule{requirements: slices.Clone(requirements), uses: usage{}}
		for _, requirement := range requirements {
			e, err := compileExpression(requirement.Require, variablesOf[op])
			if err != nil {
				return nil, fmt.Errorf("%s: %w", op, err)
			}
			compiled.expressions = append(compiled.expressions, e)
			for variable, fields := range e.uses {
				for field := range fields {
					compiled.uses.add(variable, field)
				}
			}
		}
		app.rules[op] = compiled
	}
	return app, nil
}
