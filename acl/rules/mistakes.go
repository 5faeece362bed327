package rules

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"

	"couchgate/internal/ident"
)

// This file finds expressions that are valid CEL, but cannot mean what their author meant:
// user.role != 'Member' is true of everybody. Only files are checked so. Stored rules are in force and must load.

// fieldTypes lets the type checker refuse user.groups == 'north'.
var fieldTypes = map[string]*cel.Type{
	"user.id": cel.StringType, "user.role": cel.StringType, "user.email": cel.StringType, "user.groups": cel.ListType(cel.StringType),
	"user.attributes": object, "tenant.id": cel.StringType, "tenant.metadata": object,
}

var roles = []string{string(ident.Owner), string(ident.Admin), string(ident.Member), string(ident.Viewer)}

var rolesAre = "the roles are " + strings.Join(roles, ", ")

// checkExpression returns what is wrong with an expression that someone has written, if anything.
func checkExpression(text string, s scope) error {
	if _, err := compileExpression(text, s); err != nil {
		return err
	}
	env, err := environmentWith(s)
	if err != nil {
		return err
	}
	parsed, issues := env.Parse(text)
	if issues.Err() != nil {
		return issues.Err()
	}
	root := ast.NavigateAST(parsed.NativeRep())
	isOther := isCallOf(root, slices.Collect(maps.Keys(arithmetic))...) || root.Kind() == ast.LiteralKind && root.AsLiteral().Type() != types.BoolType
	if isOther && !s.isStamp {
		return errors.New("the expression must give true or false")
	}
	named := map[string]bool{}
	for _, e := range ast.MatchDescendants(root, ast.AllMatcher()) {
		name := nameOf(e)
		named[name] = true
		if variable, field, _ := strings.Cut(name, "."); (variable == "doc" || variable == "old") && !isContent(field) {
			return fmt.Errorf("rules do not see %s, which is the store's own", name)
		} else if known := fixedFields[variable]; known != nil && field != "" && !slices.Contains(known, field) {
			return unknownField(variable, field)
		}
		if e.Kind() == ast.CallKind {
			if err := checkCall(e); err != nil {
				return err
			}
		}
	}
	if named["double"] && !named["int"] {
		return errors.New("a whole number is no double; to ask for any number, write type(x) in [int, double]")
	}
	var typed []cel.EnvOption
	for name, fieldType := range fieldTypes {
		typed = append(typed, cel.Variable(name, fieldType))
	}
	if env, err = env.Extend(typed...); err != nil {
		return err
	}
	_, err = parseAndCheck(env, text, s)
	return err
}

// checkCall looks at what a call compares, whichever side each operand is on.
func checkCall(call ast.NavigableExpr) error {
	function, operands := call.AsCall().FunctionName(), call.Children()
	// Until it is checked, sets.contains(a, b) is a method of the name "sets".
	if len(operands) == 3 && nameOf(operands[0]) == "sets" {
		function, operands = operators.In, operands[1:]
	}
	if len(operands) != 2 {
		return nil
	}
	if isCallOf(call, operators.Index, operators.OptIndex) && operands[0].Kind() != ast.MapKind {
		return nil
	}
	for i, operand := range operands {
		subjects, other := valuesOf(operand), operands[1-i]
		if len(subjects) != 1 {
			continue
		}
		subject := nameOf(subjects[0])
		for _, value := range valuesOf(other) {
			if err := checkComparison(subject, function, value); err != nil {
				return err
			}
		}
	}
	return nil
}

// textTests are the methods that look for a part of a string.
var textTests = map[string]func(text, part string) bool{
	"startsWith": strings.HasPrefix, "endsWith": strings.HasSuffix, "contains": strings.Contains,
	"matches": func(text, pattern string) bool {
		found, _ := regexp.MatchString(pattern, text) // Compiling has refused a bad pattern.
		return found
	},
}

var (
	equalities = []string{operators.Equals, operators.NotEquals, operators.In, operators.Index, operators.OptIndex}
	orderings  = []string{operators.Less, operators.LessEquals, operators.Greater, operators.GreaterEquals}
)

func checkComparison(subject, function string, other ast.NavigableExpr) error {
	isEquality, isOrdering := slices.Contains(equalities, function), slices.Contains(orderings, function)
	text, isText := textOf(other)
	switch test := textTests[function]; {
	case subject == "now" && (isEquality || isOrdering) && strings.Contains(nameOf(other), "."):
		return fmt.Errorf("JSON has no times, so %[1]s cannot be compared with now; write timestamp(%[1]s)", nameOf(other))
	case subject == "user.role" && isOrdering:
		return errors.New("roles would be compared by the alphabet; list them, as in user.role in ['owner', 'admin']")
	case !isText || text == "":
	case subject == "user.role" && test != nil && !slices.ContainsFunc(roles, func(role string) bool { return test(role, text) || test(text, role) }):
		return fmt.Errorf("no role fits %q; %s", text, rolesAre)
	case subject == "user.email" && (isEquality || test != nil && function != "matches") && text != strings.ToLower(text):
		return fmt.Errorf("user.email is in lower case; write %q", strings.ToLower(text))
	case isEquality:
		return checkValue(subject, text)
	}
	return nil
}

// checkValue refuses a text that the subject can never be, or hold.
func checkValue(subject, text string) error {
	switch {
	case subject == "user.role" && !slices.Contains(roles, text):
		return fmt.Errorf("%q is not a role; %s", text, rolesAre)
	case subject == "user.id" && !strings.HasPrefix(text, ident.UserPrefix):
		return fmt.Errorf("user.id is never %q: it begins with %s", text, ident.UserPrefix)
	case subject == "tenant.id" && !strings.HasPrefix(text, ident.TenantPrefix):
		return fmt.Errorf("tenant.id is never %q: it begins with %s", text, ident.TenantPrefix)
	case subject == "changed" && (text == "_id" || !isContent(text)):
		return fmt.Errorf("changed never holds %q", text)
	case subject == "changed" && strings.Contains(text, "."):
		return fmt.Errorf("changed holds only top-level names; compare doc.%[1]s with old.%[1]s", text)
	}
	return nil
}

// valuesOf lists what an expression can be or hold: the items of a list, the keys of a map, both
// branches of a condition, and for the variable of a macro such as exists, the items that it runs over.
func valuesOf(e ast.NavigableExpr) (values []ast.NavigableExpr) {
	parts := e.Children()
	switch {
	case e.Kind() == ast.ListKind:
	case e.Kind() == ast.MapKind:
		for pair := range slices.Chunk(parts, 2) {
			values = append(values, pair[0])
		}
		return values
	case isCallOf(e, operators.Conditional):
		parts = parts[1:]
	case isCallOf(e, operators.Add) && (parts[0].Kind() == ast.ListKind || parts[1].Kind() == ast.ListKind):
	case isCallOf(e, "orValue", "value", "lowerAscii", "trim", "string", "dyn"):
		parts = parts[:1]
	default:
		items := rangeOf(e)
		if items == nil {
			return []ast.NavigableExpr{e}
		}
		parts = []ast.NavigableExpr{items}
	}
	for _, part := range parts {
		values = append(values, valuesOf(part)...)
	}
	return values
}

// rangeOf returns what a macro's variable runs over, or nil if e is no such variable.
func rangeOf(e ast.NavigableExpr) ast.NavigableExpr {
	for inner := e; e.Kind() == ast.IdentKind; {
		outer, ok := inner.Parent()
		if !ok {
			break
		}
		if outer.Kind() == ast.ComprehensionKind && outer.AsComprehension().IterVar() == e.AsIdent() {
			if items := outer.Children()[0]; items.ID() != inner.ID() {
				return items
			}
		}
		inner = outer
	}
	return nil
}

// nameOf gives "user" for a variable, and "user.role" for user.role, user.?role and user['role']. For anything else it is empty.
func nameOf(e ast.NavigableExpr) string {
	var field string
	switch {
	case e.Kind() == ast.IdentKind && rangeOf(e) == nil:
		return e.AsIdent()
	case e.Kind() == ast.SelectKind:
		field = e.AsSelect().FieldName()
	case isCallOf(e, operators.Index, operators.OptIndex, operators.OptSelect):
		field, _ = textOf(e.Children()[1])
	}
	if field == "" || e.Children()[0].Kind() != ast.IdentKind || rangeOf(e.Children()[0]) != nil {
		return ""
	}
	return e.Children()[0].AsIdent() + "." + field
}

func textOf(e ast.Expr) (string, bool) {
	text, ok := e.AsLiteral().(types.String)
	return string(text), ok
}
