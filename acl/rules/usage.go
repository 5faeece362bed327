package rules

import (
	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
)

// wholeVariable stands among the field names of a value that is used other than by naming a field.
const wholeVariable = ""

type fieldSet map[string]bool

func (s fieldSet) has(field string) bool { return s[field] || s[wholeVariable] }

// usage holds the fields that an expression reads of each variable that it names, of
// "user.attributes" and "tenant.metadata", and under getFunction of what it looks up.
type usage map[string]fieldSet

// optionalArgs is the key in a usage of those args whose presence is tested.
const optionalArgs = "args?"

func (u usage) add(variable, field string) {
	if u[variable] == nil {
		u[variable] = fieldSet{}
	}
	u[variable][field] = true
}

func (u usage) include(other usage) {
	for variable, fields := range other {
		for field := range fields {
			u.add(variable, field)
		}
	}
}

// openFields names the field of user and of tenant whose keys the app chooses.
var openFields = map[string]string{"user": "attributes", "tenant": "metadata"}

func usageOf(checked *cel.Ast) usage {
	uses := usage{}
	for _, e := range ast.MatchDescendants(ast.NavigateAST(checked.NativeRep()), ast.AllMatcher()) {
		variable := e.AsIdent()
		if isCallOf(e, getFunction) {
			variable = getFunction
		} else if e.Kind() != ast.IdentKind {
			continue
		}
		field, access := fieldReadOf(e)
		uses.add(variable, field)
		switch open := openFields[variable]; {
		case open != "" && field == open:
			key, _ := fieldReadOf(access)
			uses.add(variable+"."+open, key)
		case open != "" && field == wholeVariable:
			uses.add(variable+"."+open, wholeVariable)
		case variable == "args" && field != wholeVariable && (access.AsSelect().IsTestOnly() || isCallOf(access, operators.OptSelect, operators.OptIndex, operators.In)):
			uses.add(optionalArgs, field)
		}
	}
	return uses
}

// fieldReadOf finds x, and the expression that names it, in e.x, has(e.x), e.?x, e['x'] and 'x' in e.
func fieldReadOf(e ast.NavigableExpr) (field string, access ast.NavigableExpr) {
	access, ok := e.Parent()
	switch {
	case !ok:
	case access.Kind() == ast.SelectKind:
		field = access.AsSelect().FieldName()
	case isCallOf(access, operators.Index, operators.OptIndex, operators.OptSelect):
		field, _ = textOf(access.Children()[1])
	case isCallOf(access, operators.In):
		field, _ = textOf(access.Children()[0])
	}
	return field, access
}
