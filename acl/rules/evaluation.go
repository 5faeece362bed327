package rules

import (
	"errors"
	"slices"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// evaluation is one run of a rule, of a subset or of a write's stamps. It gives CEL the variables, each on demand.
type evaluation struct {
	judge    *Judge
	uses     usage
	old, doc string
	now      time.Time
	args     map[string]any
	docs     Documents
	next     func(key string) int64
	// isBlind makes doc and every lookup fail.
	isBlind bool
	// tracesSubject has the fields of user and tenant noted in asked.
	tracesSubject bool

	oldValue, docValue map[string]any
	changed            []string
	// asked has each distinct question so far, in order. known has answers that were fetched before the evaluation began.
	asked, known []step
	lookups      int
	numbersTaken int
}

// ResolveName implements cel.Activation.
func (e *evaluation) ResolveName(name string) (any, bool) {
	switch name {
	case "user", "tenant":
		if e.tracesSubject {
			return &tracedVariable{e.judge.values()[name], name, e}, true
		}
		return e.judge.values()[name], true
	case "doc":
		if e.docValue == nil {
			e.docValue = documentValue(e.doc, e.uses[name])
		}
		return e.docValue, !e.isBlind
	case "old":
		if e.oldValue == nil {
			e.oldValue = documentValue(e.old, e.uses[name])
		}
		return e.oldValue, true
	case "changed":
		if e.changed == nil {
			e.changed = e.judge.app.Changed(e.old, e.doc)
		}
		return e.changed, true
	case "now":
		return e.now, true
	case "args":
		return e.args, true
	case evaluationVariable:
		return &evaluationValue{types.NullValue, e}, !e.isBlind
	}
	return nil, false
}

// Parent implements cel.Activation.
func (*evaluation) Parent() cel.Activation { return nil }

// value fails after too many lookups even if CEL passed over the error, as it does in a || b.
func (e *evaluation) value(x *expression) (ref.Val, error) {
	value, _, err := x.program.Eval(e)
	if e.lookups > MaxLookups {
		return nil, errTooManyLookups
	}
	return value, err
}

var errNotBoolean = errors.New("its value is neither true nor false")

// holds reports whether an expression is true. One that fails is not, and the error says why.
func (e *evaluation) holds(x *expression) (bool, error) {
	value, err := e.value(x)
	if err != nil {
		return false, err
	}
	holds, ok := value.(types.Bool)
	if !ok {
		return false, errNotBoolean
	}
	return bool(holds), nil
}

// firstBroken returns the first requirement that does not hold, or nil.
func (e *evaluation) firstBroken(r rule) (broken *Requirement, failure error) {
	for i, x := range r.expressions {
		if holds, failure := e.holds(x); !holds {
			return &r.requirements[i], failure
		}
	}
	return nil, nil
}

// tracedVariable is user or tenant, and notes which fields are read. It serves only rules that name each field that they use.
type tracedVariable struct {
	traits.Mapper
	name       string
	evaluation *evaluation
}

func (v *tracedVariable) trace(key ref.Val) ref.Val {
	field, _ := key.(types.String)
	if i := slices.Index(subjectFields, subjectField{v.name, string(field)}); i >= 0 {
		v.evaluation.ask(question{kind: askSubject, field: uint8(i)})
	}
	return key
}

func (v *tracedVariable) Find(key ref.Val) (ref.Val, bool) { return v.Mapper.Find(v.trace(key)) }
func (v *tracedVariable) Get(key ref.Val) ref.Val          { return v.Mapper.Get(v.trace(key)) }
func (v *tracedVariable) Contains(key ref.Val) ref.Val     { return v.Mapper.Contains(v.trace(key)) }
