package rules

import (
	"math"
	"slices"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/env"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/stdlib"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// CEL has ints and doubles, and will not mix them. JSON has one kind of number, so a price is 10 in one
// document and 2.5 in the next. This file gives rules the arithmetic of JavaScript, in which the documents
// were computed. A whole number is still an int, so that it can index a list and keeps all of its 64 bits.

var arithmetic = map[string]func(a, b float64) float64{
	operators.Add:      func(a, b float64) float64 { return a + b },
	operators.Subtract: func(a, b float64) float64 { return a - b },
	operators.Multiply: func(a, b float64) float64 { return a * b },
	operators.Divide:   func(a, b float64) float64 { return a / b },
	operators.Modulo:   math.Mod,
}

// standardLibrary is CEL's, with arithmetic that takes any two numbers.
func standardLibrary() ([]cel.EnvOption, error) {
	var replaced env.LibrarySubset
	var replacements []cel.EnvOption
	for _, function := range stdlib.Functions() {
		name := function.Name()
		if arithmetic[name] == nil {
			continue
		}
		bindings, err := function.Bindings()
		if err != nil {
			return nil, err
		}
		standard := bindings[0]
		parts := []cel.FunctionOpt{cel.SingletonBinaryBinding(func(a, b ref.Val) ref.Val {
			exact := types.NoSuchOverloadErr()
			if a.Type().HasTrait(standard.OperandTrait) {
				exact = standard.Binary(a, b)
			}
			return calculate(name, a, b, exact)
		})}
		for _, overload := range function.OverloadDecls() {
			result := overload.ResultType()
			if result == cel.IntType || result == cel.DoubleType {
				result = cel.DynType
			}
			parts = append(parts, cel.Overload(overload.ID(), overload.ArgTypes(), result))
		}
		replaced.AddExcludedFunctions(env.NewFunction(name))
		replacements = append(replacements, cel.Function(name, parts...))
	}
	return slices.Insert(replacements, 0, cel.StdLib(cel.StdLibSubset(&replaced))), nil
}

// calculate keeps CEL's own result for what is no number, and for whole numbers unless it overflowed or dropped a remainder.
func calculate(operator string, a, b, standard ref.Val) ref.Val {
	x, aIsNumber := asFloat(a)
	y, bIsNumber := asFloat(b)
	whole, isWhole := standard.(types.Int)
	switch {
	case !aIsNumber || !bIsNumber:
		return standard
	case y == 0 && (operator == operators.Divide || operator == operators.Modulo):
		return types.NewErr("division by zero")
	case isWhole && (operator != operators.Divide || whole.Multiply(b) == a):
		return whole
	}
	return types.DefaultTypeAdapter.NativeToValue(wholeAsInt(arithmetic[operator](x, y)))
}

func asFloat(value ref.Val) (number float64, ok bool) {
	switch value := value.(type) {
	case types.Int:
		return float64(value), true
	case types.Double:
		return float64(value), true
	}
	return 0, false
}

// wholeAsInt leaves a number above 2^53 a double, because its last digits are not exact.
func wholeAsInt(number float64) any {
	if number == math.Trunc(number) && math.Abs(number) < 1<<53 {
		return int64(number)
	}
	return number
}

// loosenTypes wraps each double and null in dyn(), so that the type checker lets them
// stand wherever an int may, as in size(doc.tags) == 2.0 or doc.urgent ? 1.5 : 1.
func loosenTypes(parsed *ast.AST) {
	factory, id := ast.NewExprFactory(), ast.MaxID(parsed)
	ast.PostOrderVisit(parsed.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		isLoose := e.Kind() == ast.LiteralKind && (e.AsLiteral().Type() == types.DoubleType || e.AsLiteral() == types.NullValue)
		if isLoose || isCallOf(e, overloads.TypeConvertDouble) {
			id++
			inner := factory.NewUnspecifiedExpr(id)
			inner.SetKindCase(e)
			e.SetKindCase(factory.NewCall(e.ID(), overloads.TypeConvertDyn, inner))
		}
	}))
}

func isCallOf(e ast.Expr, functions ...string) bool {
	return e.Kind() == ast.CallKind && slices.Contains(functions, e.AsCall().FunctionName())
}
