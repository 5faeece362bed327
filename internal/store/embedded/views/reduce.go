package views

import (
	"bytes"
	"fmt"
	"slices"

	"couchgate/internal/store/embedded/rawjson"
)

// Input is what to reduce: rows, the reductions of other rows, or both.
type Input struct {
	Rows       []Row
	Reductions [][]byte
	// Size is about how much memory it refers to.
	Size int
}

func (in *Input) add(e *Entry) {
	if in.Size += e.size(); e.IsRow() {
		in.Rows = e.AppendRows(in.Rows)
	} else {
		in.Reductions = append(in.Reductions, e.Value)
	}
}

// Reducer is a view's reduce function. Both methods return one result for each input.
type Reducer interface {
	// Reduce returns reductions to be stored. Each input has either rows or reductions.
	Reduce(inputs []Input) ([][]byte, error)
	// Values returns what a query shows for groups.
	Values(groups []Input) ([][]byte, error)
}

// A reduction overflows, as in CouchDB, if it is over minOverflow and over half of its input.
// One over maxReduction always does, since inner nodes hold many.
const minOverflow, maxReduction = 4096, 1 << 20

// overflowStart begins the value that stands for a reduction that overflowed. Reducing it again gives itself.
const overflowStart = `{"reduce_overflow_error":`

func overflowOf(inputSize int, reduction []byte, mustShrink bool) []byte {
	if size := len(reduction); size > maxReduction || (mustShrink && size > minOverflow && 2*size > inputSize) {
		return fmt.Appendf(nil, overflowStart+`"Reduce output must shrink more rapidly: input size: %d output size: %d"}`, inputSize, size)
	}
	return reduction
}

func isOverflow(reduction []byte) bool { return bytes.HasPrefix(reduction, []byte(overflowStart)) }

// Overflow returns the reason, if a group's value says that its reduction overflowed.
func Overflow(value rawjson.Value) rawjson.Value {
	if !isOverflow(value) {
		return nil
	}
	return value.Get("reduce_overflow_error")
}

// Custom is a reduce function in JavaScript: it takes a list of [keys, values, rereduce], and gives a result for each.
type Custom func(arguments [][]byte) ([]rawjson.Value, error)

// Reduce implements Reducer.
func (call Custom) Reduce(inputs []Input) ([][]byte, error) {
	reductions := make([][]byte, len(inputs))
	var arguments [][]byte
	for i, input := range inputs {
		if j := slices.IndexFunc(input.Reductions, isOverflow); j >= 0 {
			reductions[i] = input.Reductions[j]
		} else {
			arguments = append(arguments, input.arguments())
		}
	}
	results, err := call(arguments)
	for i := 0; i < len(inputs) && err == nil; i++ {
		if reductions[i] == nil {
			reductions[i] = overflowOf(len(arguments[0]), results[0], true)
			arguments, results = arguments[1:], results[1:]
		}
	}
	return reductions, err
}

// arguments lists the rows last to first, as CouchDB does.
func (in Input) arguments() []byte {
	if len(in.Rows) == 0 {
		return slices.Concat([]byte("[null,["), bytes.Join(in.Reductions, []byte(",")), []byte("],true]"))
	}
	out := append(make([]byte, 0, in.Size), "[["...)
	for _, row := range slices.Backward(in.Rows) {
		out = append(append(append(rawjson.AppendComma(out), '['), row.Key...), ',')
		out = append(rawjson.AppendString(out, string(row.ID)), ']')
	}
	out = append(out, "],["...)
	for _, row := range slices.Backward(in.Rows) {
		out = append(rawjson.AppendComma(out), row.Value...)
	}
	return append(out, "],false]"...)
}

// Values implements Reducer. It ends with a rereduce even for a single row, as CouchDB does,
// so that a function which mishandles rereduce goes wrong here as it would there.
func (call Custom) Values(groups []Input) ([][]byte, error) {
	var loose []Input
	for _, group := range groups {
		if len(group.Rows) > 0 {
			loose = append(loose, Input{Rows: group.Rows, Size: group.Size})
		}
	}
	reduced, err := call.Reduce(loose)
	if err != nil {
		return nil, err
	}
	inputs := make([]Input, len(groups))
	for i, group := range groups {
		if inputs[i].Reductions = group.Reductions; len(group.Rows) > 0 {
			inputs[i].Reductions, reduced = append(slices.Clip(group.Reductions), reduced[0]), reduced[1:]
		}
	}
	return call.Reduce(inputs)
}
