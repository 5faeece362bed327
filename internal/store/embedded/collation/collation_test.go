package collation

import (
	"bytes"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestKeysAreInCouchDBsOrder(t *testing.T) {
	ascending := []string{
		`null`, `false`, `true`, `-1e999`, `-9007199254740993`, `-9007199254740992`, `-2`, `-1.5`, `0`, `1e-9`, `1`, `1.5`, `10`, `9007199254740992`, `9007199254740993`, `100000000000000000000000000000000000000001`, `100000000000000000000000000000000000000002`, `1e300`,
		`""`, `" "`, `"_"`, `"~"`, `"🍎"`, `"🥑"`, `"🥕"`, `"🦊"`, `"😀"`, `"🙂"`, `"€"`, `"₿"`, `"1"`, `"10"`, `"2"`, `"a"`, `"A"`, `"á"`, `"a b"`, `"aa"`, `"a中"`, `"a\ufff0"`, `"a\udbff\udfff"`, `"a\ufffd"`, `"a\uffff"`, `"b"`, `"B"`, `"б"`, `"ა"`, `"Ა"`, `"ბ"`, `"𞤀"`, `"中"`,
		`[]`, `[null]`, `["a"]`, `["a",1]`, `["aa"]`, `[[]]`, `{}`, `{"a":1}`, `{"a":1,"b":1}`, `{"a":2}`, `{"b":1}`,
	}
	for i := range len(ascending) - 1 {
		assert.Negative(t, bytes.Compare(AppendKey(nil, []byte(ascending[i])), AppendKey(nil, []byte(ascending[i+1]))), "%s, %s", ascending[i], ascending[i+1])
	}
	for _, same := range [][2]string{{`1`, `1.0`}, {`0`, `-0.0`}, {`100`, `1e2`}, {`100000000000000000000`, `1e20`}, {`"é"`, `"\u00e9"`}, {`"a"`, `"\u2068a\u2069"`}, {`"1"`, `"𞥑"`}, {`"é"`, `"e\u0301"`}} {
		assert.Equal(t, AppendKey(nil, []byte(same[0])), AppendKey(nil, []byte(same[1])), same[0])
	}
}

func TestTheStartOfAKeyIsThatOfTheWholeKey(t *testing.T) {
	values := []string{`1`, `"a"`, `[` + strings.Repeat(`1,"é",`, 1000) + `{}]`}
	for _, unit := range []string{"a", "é", "😀", `\n`, `\u0000`, `\ud83d\ude00`} {
		for _, lead := range []string{"", "b", "bb", "bbb"} {
			values = append(values, `["`+lead+strings.Repeat(unit, 4*maxCollated)+`",1]`)
		}
	}
	for _, value := range values {
		whole := AppendKey(nil, []byte(value))
		for _, n := range []int{0, 20, len(whole) - maxCollated, len(whole) - 1, len(whole)} {
			n = max(n, 0)
			assert.True(t, bytes.Equal(whole[:min(n+1, len(whole))], KeyStart([]byte(value), n)), "%d bytes of %.20s", n, value)
		}
	}
}
