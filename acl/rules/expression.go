package rules

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"
)

// costLimit stops one evaluation after about this many steps, which take some milliseconds.
const costLimit = 100_000

var object = cel.MapType(cel.StringType, cel.DynType)

var variableTypes = map[string]*cel.Type{
	"user": object, "tenant": object, "doc": object, "old": object,
	"changed": cel.ListType(cel.StringType), "now": cel.TimestampType,
}

// fixedFields lists the fields of the variables that couchgate fills, so that a misspelt one is an error.
var fixedFields = map[string][]string{
	"user":   {"id", "role", "groups", "email", "attributes"},
	"tenant": {"id", "metadata"},
}

// baseEnvironment is built on first use, so that a server without rules does not pay for it.
var baseEnvironment = sync.OnceValues(func() (*cel.Env, error) {
	standard, err := standardLibrary()
	if err != nil {
		return nil, err
	}
	return cel.NewCustomEnv(append(standard, cel.CrossTypeNumericComparisons(true), cel.OptionalTypes(), ext.Strings(), ext.Sets())...)
})

func environmentWith(variables []string) (*cel.Env, error) {
	env, err := baseEnvironment()
	if err != nil {
		return nil, err
	}
	var declarations []cel.EnvOption
	for _, name := range variables {
		declarations = append(declarations, cel.Variable(name, variableTypes[name]))
	}
	return env.Extend(declarations...)
}

// IsExpression reports whether text has the syntax of an expression, whatever it names.
func IsExpression(text string) bool {
	env, err := baseEnvironment()
	if err != nil {
		return false
	}
	_, issues := env.Parse(text)
	return issues.Err() == nil
}

// wholeVariable stands among the field names of a variable that is used other than as variable.field.
const wholeVariable = ""

// usage holds, for each variable that an expression names, the fields that it reads.
type usage map[string]map[string]bool

func (u usage) add(variable, field string) {
	if u[variable] == nil {
		u[variable] = map[string]bool{}
	}
	u[variable][field] = true
}

func (u usage) reads(variable, field string) bool {
	return u[variable][field] || u[variable][wholeVariable]
}

// expression is compiled CEL whose value is true or false.
type expression struct {
	program cel.Program
	uses    usage
}

func compileExpression(text string, variables []string) (*expression, error) {
	env, err := environmentWith(variables)
	if err != nil {
		return nil, err
	}
	checked, err := parseAndCheck(env, text, variables)
	if err != nil {
		return nil, err
	}
	e := &expression{uses: usageOf(checked)}
	for variable, known := range fixedFields {
		for _, field := range slices.Sorted(maps.Keys(e.uses[variable])) {
			if field != wholeVariable && !slices.Contains(known, field) {
				return nil, unknownField(variable, field)
			}
		}
	}
	// This already converts literals, and CEL does not say which one it could not.
	if e.program, err = env.Program(checked, cel.CostLimit(costLimit), cel.EvalOptions(cel.OptOptimize)); err != nil {
		if strings.Contains(text, "timestamp(") || strings.Contains(text, "duration(") {
			err = fmt.Errorf("%w; a time is written timestamp('2030-01-31T12:00:00Z'), and 7 days duration('168h')", err)
		}
		return nil, err
	}
	return e, nil
}

func unknownField(variable, field string) error {
	return fmt.Errorf("%s has no field %q; it has %s", variable, field, strings.Join(fixedFields[variable], ", "))
}

func parseAndCheck(env *cel.Env, text string, variables []string) (*cel.Ast, error) {
	tree, issues := env.Parse(text)
	if issues.Err() == nil {
		loosenTypes(tree.NativeRep())
		tree, issues = env.Check(tree)
	}
	if issues.Err() != nil {
		return nil, explainIssue(issues.Errors()[0], variables)
	}
	if result := tree.OutputType(); !result.IsExactType(cel.BoolType) && !result.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("the expression gives a %s, and must give true or false", result)
	}
	return tree, nil
}

var otherTruthValue = regexp.MustCompile(`(?i)^undeclared reference to ('(true|false|yes|no|on|off|allow|deny)')`)

func explainIssue(issue *cel.Error, variables []string) error {
	problem := strings.TrimSuffix(issue.Message, " (in container '')")
	if word := otherTruthValue.FindStringSubmatch(problem); word != nil {
		return fmt.Errorf("%s means nothing here; write true or false, in lower case", word[1])
	}
	if strings.HasPrefix(problem, "undeclared reference") {
		return fmt.Errorf("%s; the variables here are %s", problem, strings.Join(variables, ", "))
	}
	if strings.Contains(problem, "list(string)") {
		problem += "; to look in a list, write 'north' in user.groups"
	}
	return fmt.Errorf("%s, at character %d of the expression", problem, issue.Location.Column()+1)
}

func usageOf(checked *cel.Ast) usage {
	uses := usage{}
	for _, name := range ast.MatchDescendants(ast.NavigateAST(checked.NativeRep()), ast.KindMatcher(ast.IdentKind)) {
		field := wholeVariable
		if parent, ok := name.Parent(); ok && parent.Kind() == ast.SelectKind {
			field = parent.AsSelect().FieldName()
		}
		uses.add(name.AsIdent(), field)
	}
	return uses
}

var errNotBoolean = errors.New("its value is neither true nor false")

// evaluate reports whether the expression is true. One that fails is not, and the error says why.
func (e *expression) evaluate(variables map[string]any) (bool, error) {
	value, _, err := e.program.Eval(variables)
	if err != nil {
		return false, err
	}
	holds, ok := value.(types.Bool)
	if !ok {
		return false, errNotBoolean
	}
	return bool(holds), nil
}

// Condition is an expression about one document, which it knows as doc.
type Condition struct{ expression *expression }

// CompileCondition checks and compiles a condition.
func CompileCondition(text string) (*Condition, error) {
	variables := []string{"doc"}
	if err := checkExpression(text, variables); err != nil {
		return nil, err
	}
	e, err := compileExpression(text, variables)
	if err != nil {
		return nil, err
	}
	return &Condition{e}, nil
}

// Holds reports whether the condition is true of a document, given as JSON. One that fails, as on a missing field, is not.
func (c *Condition) Holds(doc []byte) bool {
	holds, _ := c.expression.evaluate(map[string]any{"doc": documentValue(string(doc), "doc", c.expression.uses)})
	return holds
}
