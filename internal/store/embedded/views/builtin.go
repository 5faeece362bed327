package views

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha1" // It only spreads keys over counters, in the way that CouchDB does.
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"couchgate/internal/store/embedded/collation"
	"couchgate/internal/store/embedded/erlangterm"
	"couchgate/internal/store/embedded/rawjson"
)

// maxRank is the highest N of _top_N and _bottom_N.
const maxRank = 100

// Builtin is one of CouchDB's own reduce functions.
type Builtin struct {
	// Each calls work for 0 to n-1, within the caller's limits on computing.
	Each func(n int, work func(ctx context.Context, i int) error) error

	reduce func(context.Context, Input) ([]byte, error)
	// finish, unless nil, turns a reduction into the value that is shown.
	finish func([]byte) rawjson.Value
}

// ParseBuiltin reads a name that starts with an underscore. As in CouchDB, anything may follow most names.
func ParseBuiltin(name string) (*Builtin, error) {
	is := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	switch {
	case is("_count"):
		return &Builtin{reduce: reduceCount}, nil
	case is("_sum"):
		return &Builtin{reduce: reduceSum}, nil
	case is("_stats"):
		return &Builtin{reduce: reduceStats}, nil
	case is("_approx_count_distinct"):
		return &Builtin{reduce: reduceDistinct, finish: estimateDistinct}, nil
	case is("_first"), is("_last"):
		return &Builtin{reduce: reduceToEnd(is("_last")), finish: func(kept []byte) rawjson.Value { _, value := splitEnd(kept); return value }}, nil
	case is("_top_"), is("_bottom_"):
		_, digits, _ := strings.Cut(name[1:], "_")
		n, err := strconv.Atoi(digits)
		if err != nil {
			return nil, errors.New("invalid rank reducer")
		} else if n < 1 || n > maxRank {
			return nil, fmt.Errorf("rank value must be between 1 and %d", maxRank)
		}
		return &Builtin{reduce: reduceRank(n, is("_top_"))}, nil
	}
	return nil, fmt.Errorf("`%s` is not a supported reduce function.", name) //nolint:staticcheck // CouchDB's own words.
}

// Reduce implements Reducer.
func (b *Builtin) Reduce(inputs []Input) ([][]byte, error) {
	reductions := make([][]byte, len(inputs))
	return reductions, b.Each(len(inputs), func(ctx context.Context, i int) error {
		if j := slices.IndexFunc(inputs[i].Reductions, isOverflow); j >= 0 {
			reductions[i] = inputs[i].Reductions[j]
			return nil
		}
		reduction, err := b.reduce(ctx, inputs[i])
		reductions[i] = overflowOf(inputs[i].Size, reduction, false)
		return err
	})
}

// Values implements Reducer.
func (b *Builtin) Values(groups []Input) ([][]byte, error) {
	values, err := b.Reduce(groups)
	for i := 0; i < len(values) && err == nil; i++ {
		if b.finish != nil && !isOverflow(values[i]) {
			values[i] = b.finish(values[i])
		}
	}
	return values, err
}

// eachValue calls visit with the reductions and then the rows' values, for functions that treat both alike.
func (in Input) eachValue(ctx context.Context, visit func(rawjson.Value) error) (err error) {
	for i := 0; i < len(in.Reductions) && err == nil; i++ {
		err = cmp.Or(ctx.Err(), visit(in.Reductions[i]))
	}
	for i := 0; i < len(in.Rows) && err == nil; i++ {
		if err = visit(in.Rows[i].Value); err == nil {
			err = ctx.Err()
		}
	}
	return err
}

func reduceCount(_ context.Context, in Input) ([]byte, error) {
	count := int64(len(in.Rows))
	for _, reduction := range in.Reductions {
		n, _ := rawjson.Value(reduction).Int()
		count += n
	}
	return strconv.AppendInt(nil, count, 10), nil
}

// reduceToEnd keeps the first or last row, as a zero, its position with its length, and its value.
func reduceToEnd(last bool) func(context.Context, Input) ([]byte, error) {
	return func(_ context.Context, in Input) ([]byte, error) {
		candidates := slices.Clip(in.Reductions)
		if n := len(in.Rows); n > 0 {
			// The rows are in order, one way or the other.
			for _, row := range []Row{in.Rows[0], in.Rows[n-1]} {
				candidates = append(candidates, append(appendBytes([]byte{0}, Position(row.Key, string(row.ID))), row.Value...))
			}
		}
		return slices.MinFunc(candidates, func(a, b []byte) int {
			if last {
				a, b = b, a
			}
			a, _ = splitEnd(a)
			b, _ = splitEnd(b)
			return bytes.Compare(a, b)
		}), nil
	}
}

func splitEnd(kept []byte) (position, value []byte) {
	d := decoder{rest: kept[1:]}
	position = d.bytes()
	return position, d.rest
}

// reduceRank keeps the n highest or lowest distinct values.
func reduceRank(n int, highest bool) func(context.Context, Input) ([]byte, error) {
	return func(_ context.Context, in Input) ([]byte, error) {
		var values []rawjson.Value
		for _, reduction := range in.Reductions {
			values = slices.AppendSeq(values, rawjson.Value(reduction).Elements())
		}
		for _, row := range in.Rows {
			values = append(values, row.Value)
		}
		sorted := slices.CompactFunc(sortedBy(values, collation.AppendKey), func(a, b keyedValue) bool { return bytes.Equal(a.key, b.key) })
		if highest {
			slices.Reverse(sorted)
		}
		out := []byte{'['}
		for _, kept := range sorted[:min(n, len(sorted))] {
			out = append(rawjson.AppendComma(out), kept.value...)
		}
		return append(out, ']'), nil
	}
}

// _approx_count_distinct is a HyperLogLog with CouchDB's size and hash. Its reduction is the counters, a byte each.
const counterBits, counters = 11, 1 << 11

func reduceDistinct(ctx context.Context, in Input) ([]byte, error) {
	sketch := make([]byte, counters)
	for _, reduction := range in.Reductions {
		for i := range min(len(reduction), counters) {
			sketch[i] = max(sketch[i], reduction[i])
		}
	}
	for i := 0; i < len(in.Rows) && ctx.Err() == nil; i++ {
		digest := sha1.Sum(erlangterm.FromJSON(in.Rows[i].Key).Encode())
		hash := binary.BigEndian.Uint64(digest[:])
		counter := &sketch[hash>>(64-counterBits)]
		*counter = max(*counter, byte(min(bits.LeadingZeros64(hash<<counterBits), 64-counterBits)+1))
	}
	return sketch, ctx.Err()
}

func estimateDistinct(sketch []byte) rawjson.Value {
	var sum, unused float64
	for _, counter := range sketch {
		if sum += math.Ldexp(1, -int(counter)); counter == 0 {
			unused++
		}
	}
	estimate := 0.7213 / (1 + 1.079/counters) * counters * counters / sum
	if estimate <= 2.5*counters && unused > 0 {
		estimate = counters * math.Log(counters/unused)
	}
	return strconv.AppendInt(nil, int64(math.Round(estimate)), 10)
}
