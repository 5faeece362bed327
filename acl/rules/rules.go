// Package rules compiles and evaluates an app's rules: who may read and write each document.
// Like acl it is pure, with no I/O. Documents are given as JSON text.
package rules

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"couchgate/acl/rules/merge"
)

const defaultHistory = 90 * 24 * time.Hour

// What each kind of expression can name.
var (
	ruleScopes = map[Operation]scope{
		Read:   {variables: []string{"user", "tenant", "doc"}, looksUp: true},
		Create: {variables: []string{"user", "tenant", "doc", "now"}, looksUp: true},
		Update: {variables: []string{"user", "tenant", "doc", "old", "changed", "now"}, looksUp: true},
		Delete: {variables: []string{"user", "tenant", "old", "now"}, looksUp: true},
	}
	stampScopes = map[Operation]scope{
		Create: {variables: []string{"user", "tenant", "doc", "now"}, looksUp: true, isStamp: true},
		Update: {variables: []string{"user", "tenant", "doc", "old", "now"}, looksUp: true, isStamp: true},
	}
	subsetScope = scope{variables: []string{"user", "tenant", "doc", "args"}, looksUp: true}
)

// App is an app's compiled rules. It is safe for concurrent use.
type App struct {
	source Source
	rules  map[Operation]rule
	// stamps are by field, and subsets by name.
	stamps  map[Operation]map[string]*expression
	subsets map[string]*expression
	// reading is what the read rule and the subsets use, and stamping what the stamps do.
	reading, stamping usage
	// projected has the fields that Project keeps.
	projected fieldSet
}

type rule struct {
	requirements []Requirement
	expressions  []*expression
	// uses is that of all the expressions together.
	uses usage
}

// Compile checks and compiles an app's rules.
func Compile(source Source) (app *App, err error) {
	app = &App{
		source: source, rules: map[Operation]rule{}, stamps: map[Operation]map[string]*expression{},
		reading: usage{}, stamping: usage{}, projected: fieldSet{},
	}
	for _, op := range Operations {
		compiled := rule{requirements: *source.Rule(op), uses: usage{}}
		for _, requirement := range compiled.requirements {
			e, err := compileExpression(requirement.Require, ruleScopes[op])
			if err != nil {
				return nil, fmt.Errorf("%s: %w", op, err)
			}
			compiled.expressions = append(compiled.expressions, e)
			compiled.uses.include(e.uses)
		}
		app.rules[op] = compiled
		maps.Copy(app.projected, compiled.uses[getFunction])
	}
	for op, stamps := range map[Operation]map[string]string{Create: source.Stamp.Create, Update: source.Stamp.Update} {
		if app.stamps[op], err = compileNamed(stamps, stampScopes[op], app.stamping); err != nil {
			return nil, fmt.Errorf("stamp: %w", err)
		}
		// NumbersIn needs these.
		for field, e := range app.stamps[op] {
			if e.callsNext {
				app.projected[field] = true
				maps.Copy(app.projected, e.uses["doc"])
			}
		}
	}
	if app.subsets, err = compileNamed(source.Subsets, subsetScope, app.reading); err != nil {
		return nil, fmt.Errorf("subsets: %w", err)
	}
	for path, strategy := range source.Merge {
		if err := CheckStrategy(path, strategy); err != nil {
			return nil, fmt.Errorf("merge: %s: %w", path, err)
		}
	}
	app.reading.include(app.rules[Read].uses)
	for _, fields := range []fieldSet{app.reading["doc"], app.reading[getFunction], app.stamping[getFunction]} {
		maps.Copy(app.projected, fields)
	}
	return app, nil
}

// compileNamed also adds what the expressions use to uses.
func compileNamed(texts map[string]string, s scope, uses usage) (map[string]*expression, error) {
	compiled := map[string]*expression{}
	for _, name := range slices.Sorted(maps.Keys(texts)) {
		e, err := compileExpression(texts[name], s)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		compiled[name] = e
		uses.include(e.uses)
	}
	return compiled, nil
}

// Source returns the rules as they were written.
func (a *App) Source() Source { return a.source }

// Strategies says how fields that two people changed are merged.
func (a *App) Strategies() merge.Strategies { return a.source.Merge }

// KeepsHistoryFor is how long earlier versions of documents are kept. It is 0 if none are.
func (a *App) KeepsHistoryFor() time.Duration {
	if a.source.History == nil {
		return defaultHistory
	}
	return *a.source.History
}

// ReadLooksUp reports whether the read rule or a subset uses get, exists or readable.
func (a *App) ReadLooksUp() bool { return a.reading[evaluationVariable] != nil }

// ReadUsesUserRecord reports whether the read rule or a subset uses user.email or user.attributes.
func (a *App) ReadUsesUserRecord() bool {
	return a.reading["user"].has("email") || a.reading["user"].has("attributes")
}
