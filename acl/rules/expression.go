package rules

import (
	"fmt"
	"regexp"
	"strings"
	"sync"
	"unicode"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"
)

// costLimit stops one evaluation after about this many steps, which take some milliseconds.
const costLimit = 100_000

var object = cel.MapType(cel.StringType, cel.DynType)

var variableTypes = map[string]*cel.Type{
	"user": object, "tenant": object, "doc": object, "old": object, "args": object,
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

// scope says what one kind of expression can name.
type scope struct {
	variables []string
	// looksUp gives it get, exists and readable.
	looksUp bool
	// isStamp gives it next, and lets its value be other than true or false.
	isStamp bool
}

func environmentWith(s scope) (*cel.Env, error) {
	env, err := baseEnvironment()
	if err != nil {
		return nil, err
	}
	var declarations []cel.EnvOption
	for _, name := range s.variables {
		declarations = append(declarations, cel.Variable(name, variableTypes[name]))
	}
	if s.looksUp {
		declarations = append(declarations, lookupFunctions()...)
	}
	if s.isStamp {
		declarations = append(declarations, function("next", cel.DynType, cel.IntType, (*evaluation).takeNumber)...)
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

// expression is compiled CEL.
type expression struct {
	text      string
	program   cel.Program
	uses      usage
	callsNext bool
}

func compileExpression(text string, s scope) (*expression, error) {
	env, err := environmentWith(s)
	if err != nil {
		return nil, err
	}
	checked, err := parseAndCheck(env, text, s)
	if err != nil {
		return nil, err
	}
	e := &expression{text: text, uses: usageOf(checked)}
	e.callsNext = len(ast.MatchDescendants(ast.NavigateAST(checked.NativeRep()), isCallOfNext)) > 0
	options := []cel.ProgramOption{cel.EvalOptions(cel.OptOptimize)}
	if len(ast.MatchDescendants(ast.NavigateAST(checked.NativeRep()), canBeCostly)) > 0 {
		options = append(options, cel.CostLimit(costLimit))
	}
	// This already converts literals, and CEL does not say which one it could not.
	if e.program, err = env.Program(checked, options...); err != nil {
		if strings.Contains(text, "timestamp(") || strings.Contains(text, "duration(") {
			err = fmt.Errorf("%w; a time is written timestamp('2030-01-31T12:00:00Z'), and 7 days duration('168h')", err)
		}
		return nil, err
	}
	return e, nil
}

// canBeCostly finds loops and named functions. Operators and lookups alone take no longer
// than reading the documents does, and counting their cost would take most of the time.
func canBeCostly(e ast.NavigableExpr) bool {
	return e.Kind() == ast.ComprehensionKind || e.Kind() == ast.CallKind && unicode.IsLetter(rune(e.AsCall().FunctionName()[0]))
}

func unknownField(variable, field string) error {
	return fmt.Errorf("%s has no field %q; it has %s", variable, field, strings.Join(fixedFields[variable], ", "))
}

func parseAndCheck(env *cel.Env, text string, s scope) (*cel.Ast, error) {
	tree, issues := env.Parse(text)
	if issues.Err() == nil {
		loosenTypes(tree.NativeRep())
		tree, issues = env.Check(tree)
	}
	if issues.Err() != nil {
		return nil, explainIssue(issues.Errors()[0], s)
	}
	if result := tree.OutputType(); !s.isStamp && !result.IsExactType(cel.BoolType) && !result.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("the expression gives a %s, and must give true or false", result)
	}
	return tree, nil
}

var otherTruthValue = regexp.MustCompile(`(?i)^undeclared reference to ('(true|false|yes|no|on|off|allow|deny)')`)

var misusedFunction = regexp.MustCompile(`^undeclared reference to '(get|exists|readable|next)'`)

func explainIssue(issue *cel.Error, s scope) error {
	problem := strings.TrimSuffix(issue.Message, " (in container '')")
	if word := otherTruthValue.FindStringSubmatch(problem); word != nil {
		return fmt.Errorf("%s means nothing here; write true or false, in lower case", word[1])
	}
	if name := misusedFunction.FindStringSubmatch(problem); name != nil && s.looksUp {
		return fmt.Errorf("%s cannot be used so; get, exists and readable take one id, and next takes one key and is only for stamps", name[1])
	}
	if strings.HasPrefix(problem, "undeclared reference") {
		if s.isStamp {
			problem += `; a fixed text needs both kinds of quotes, as in "'open'"`
		}
		return fmt.Errorf("%s; the variables here are %s", problem, strings.Join(s.variables, ", "))
	}
	if strings.Contains(problem, "list(string)") {
		problem += "; to look in a list, write 'north' in user.groups"
	}
	return fmt.Errorf("%s, at character %d of the expression", problem, issue.Location.Column()+1)
}

// Condition is an expression about one document, which it knows as doc, and the fields that a write changed.
type Condition struct{ expression *expression }

// CompileCondition checks and compiles a condition.
func CompileCondition(text string) (*Condition, error) {
	s := scope{variables: []string{"doc", "changed"}}
	if err := checkExpression(text, s); err != nil {
		return nil, err
	}
	e, err := compileExpression(text, s)
	if err != nil {
		return nil, err
	}
	return &Condition{e}, nil
}

// Holds reports whether the condition is true of a document, given as JSON. One that fails, as on a missing field, is not.
func (c *Condition) Holds(doc []byte, changed []string) bool {
	value, _, _ := c.expression.program.Eval(map[string]any{"doc": documentValue(string(doc), c.expression.uses["doc"]), "changed": changed})
	return value == types.True
}
