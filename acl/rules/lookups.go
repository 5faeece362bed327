package rules

import (
	"fmt"
	"slices"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// Documents is what get, exists and readable find, for one subject. Nil has no documents.
type Documents interface {
	// Get returns a document as Project gives it.
	Get(id string) (projected string, exists bool)
	// Readable also says how many lookups its evaluation made, nested ones included. For a circle that is MaxLookups+1.
	Readable(id string) (readable bool, lookups int)
}

// MaxLookups is how many documents one evaluation may look up, with those that readable does.
const MaxLookups = 10

var errTooManyLookups = fmt.Errorf("it looks up more than %d documents, or in a circle", MaxLookups)

// A CEL function sees only its arguments, so get(id) is parsed as @get(@evaluation, id). Nobody can write such names.
const (
	evaluationVariable = "@evaluation"
	getFunction        = "@get"
)

type evaluationValue struct {
	ref.Val
	evaluation *evaluation
}

// function declares a function of one argument that can reach its evaluation.
func function(name string, argument, result *cel.Type, call func(*evaluation, ref.Val) ref.Val) []cel.EnvOption {
	return []cel.EnvOption{
		cel.Macros(cel.GlobalMacro(name, 1, func(f cel.MacroExprFactory, _ ast.Expr, args []ast.Expr) (ast.Expr, *cel.Error) {
			return f.NewCall("@"+name, f.NewIdent(evaluationVariable), args[0]), nil
		})),
		cel.Function("@"+name, cel.Overload("@"+name, []*cel.Type{cel.DynType, argument}, result,
			cel.BinaryBinding(func(e, value ref.Val) ref.Val { return call(e.(*evaluationValue).evaluation, value) }))),
	}
}

func lookupFunctions() []cel.EnvOption {
	options := []cel.EnvOption{cel.Variable(evaluationVariable, cel.DynType)}
	for kind, result := range map[questionKind]*cel.Type{askGet: object, askExists: cel.BoolType, askReadable: cel.BoolType} {
		options = append(options, function(functionNames[kind], cel.DynType, result, func(e *evaluation, id ref.Val) ref.Val { return e.lookUp(kind, id) })...)
	}
	return options
}

type questionKind uint8

const (
	askSubject questionKind = iota + 1
	askGet
	askExists
	askReadable
)

var functionNames = map[questionKind]string{askGet: "get", askExists: "exists", askReadable: "readable"}

// question is what an evaluation needs to know besides its document: one of subjectFields, or something of another document.
type question struct {
	kind  questionKind
	field uint8
	id    string
}

type answer struct {
	text    string
	yes     bool
	lookups uint8
}

type step struct {
	question
	answer
}

func (j *Judge) answer(q question, docs Documents) answer {
	switch {
	case q.kind == askSubject:
		return answer{text: j.inputs()[q.field]}
	case docs == nil:
		return answer{}
	case q.kind == askReadable:
		readable, lookups := docs.Readable(q.id)
		return answer{yes: readable, lookups: uint8(min(lookups, MaxLookups+1))}
	}
	projected, exists := docs.Get(q.id)
	if q.kind == askExists || !exists {
		projected = ""
	}
	return answer{text: projected, yes: exists}
}

// ask answers each question once, and counts the lookups. Past their bound it asks for no more documents.
func (e *evaluation) ask(q question) answer {
	isQuestion := func(s step) bool { return s.question == q }
	if i := slices.IndexFunc(e.asked, isQuestion); i >= 0 {
		return e.asked[i].answer
	}
	if q.kind != askSubject && !slices.ContainsFunc(e.asked, func(s step) bool { return s.kind != askSubject && s.id == q.id }) {
		e.lookups++
	}
	if q.kind != askSubject && e.lookups > MaxLookups {
		return answer{}
	}
	var a answer
	if i := slices.IndexFunc(e.known, isQuestion); i >= 0 {
		a = e.known[i].answer
	} else {
		a = e.judge.answer(q, e.docs)
	}
	e.asked = append(e.asked, step{q, a})
	e.lookups += int(a.lookups)
	return a
}

func (e *evaluation) lookUp(kind questionKind, value ref.Val) ref.Val {
	id, ok := value.(types.String)
	if !ok {
		return types.NewErr("%s takes an id, which is a string, and got a %s", functionNames[kind], value.Type().TypeName())
	}
	switch a := e.ask(question{kind: kind, id: string(id)}); {
	case e.lookups > MaxLookups:
		return types.WrapErr(errTooManyLookups)
	case kind != askGet:
		return types.Bool(a.yes)
	case !a.yes:
		return types.NewErr("there is no document %q", string(id))
	default:
		return types.NewStringInterfaceMap(types.DefaultTypeAdapter, documentValue(a.text, e.uses[getFunction]))
	}
}

// missing lists the ids that get or readable named, and that do not exist.
func (e *evaluation) missing() (ids []string) {
	for _, s := range e.asked {
		if s.yes || slices.Contains(ids, s.id) {
			continue
		}
		if s.kind == askGet || s.kind == askReadable && !e.judge.answer(question{kind: askExists, id: s.id}, e.docs).yes {
			ids = append(ids, s.id)
		}
	}
	return ids
}
