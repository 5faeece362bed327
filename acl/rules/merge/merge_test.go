package merge

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	key        = []byte("key")
	strategies = Strategies{"tags": Set, "notes": Text, "claim.owner": Refuse, "lock": Refuse}
)

func TestBothSidesChangesApply(t *testing.T) {
	const one, two = `{"content_type":"a/b","length":1,"digest":"1"}`, `{"content_type":"a/b","length":1,"digest":"2","data":"eA=="}`
	const stub = `{"stub":true,"digest":"1","length":1,"content_type":"a/b"}`
	files := func(members string) string { return `{"_attachments":{` + members + `}}` }
	for name, c := range map[string]struct {
		base, edit, current, want, overwrote, conflict string
		// needsContent is the field that conflicts when only digests are known.
		needsContent string
	}{
		"different fields":    {base: `{"a":1,"b":1}`, edit: `{"c":3,"b":1,"a":2}`, current: `{"b":2.50,"a":1}`, want: `{"b":2.50,"a":2,"c":3}`},
		"a removal":           {base: `{"a":1,"b":1}`, edit: `{"b":1}`, current: `{"a":1,"b":null}`, want: `{"b":null}`},
		"nested keys":         {base: `{"o":{"a":1}}`, edit: `{"o":{"a":2}}`, current: `{"o":{"a":1,"b":1}}`, want: `{"o":{"a":2,"b":1}}`},
		"a new object twice":  {base: `{}`, edit: `{"o":{"a":1}}`, current: `{"o":{"b":1}}`, want: `{"o":{"b":1,"a":1}}`},
		"only spelling":       {base: `{"a":[1.0,{"x":"é","y":1e18}]}`, edit: `{"a":[1,{"y":1000000000000000000,"x":"\u00e9"}]}`, current: `{"a":2}`, want: `{"a":2}`},
		"the same change":     {base: `{"lock":1}`, edit: `{"lock":2}`, current: `{"lock":2.0}`, want: `{"lock":2.0}`},
		"the same field":      {base: `{"o":{"a":[1]}}`, edit: `{"o":{"a":[2]}}`, current: `{"o":{"a":[1,3]}}`, want: `{"o":{"a":[2]}}`, overwrote: "o.a"},
		"removing a changed":  {base: `{"o":{"a":1}}`, edit: `{}`, current: `{"o":{"a":2}}`, want: `{}`, overwrote: "o"},
		"changing a removed":  {base: `{"o":{"a":1,"b":1}}`, edit: `{"o":{"a":2,"b":1}}`, current: `{}`, want: `{"o":{"a":2,"b":1}}`, overwrote: "o"},
		"refuse":              {base: `{"claim":{}}`, edit: `{"claim":{"owner":1}}`, current: `{"claim":{"owner":2}}`, conflict: "claim.owner"},
		"refuse, removed":     {base: `{"claim":{"owner":1}}`, edit: `{}`, current: `{"claim":{"owner":2}}`, conflict: "claim.owner"},
		"refuse an object":    {base: `{"lock":{}}`, edit: `{"lock":{"a":1}}`, current: `{"lock":{"b":1}}`, conflict: "lock"},
		"refuse, one side":    {base: `{"lock":1}`, edit: `{"lock":2}`, current: `{"lock":1,"a":1}`, want: `{"lock":2,"a":1}`},
		"a set":               {base: `{"tags":[1,2,3]}`, edit: `{"tags":[2,3,4,5]}`, current: `{"tags":[5.0,1,2]}`, want: `{"tags":[5.0,2,4]}`, needsContent: "tags"},
		"a set that is none":  {base: `{"tags":[1]}`, edit: `{"tags":"x"}`, current: `{"tags":[2]}`, want: `{"tags":"x"}`, overwrote: "tags", needsContent: "tags"},
		"adjacent lines":      {base: `{"notes":"a\nb"}`, edit: `{"notes":"A\nb"}`, current: `{"notes":"a\nB"}`, want: `{"notes":"A\nB"}`, needsContent: "notes"},
		"the same line":       {base: `{"notes":"a\nb\nc"}`, edit: `{"notes":"a\nx\nc"}`, current: `{"notes":"a\ny"}`, want: `{"notes":"a\ny\nx"}`, needsContent: "notes"},
		"both append":         {base: `{"notes":"a"}`, edit: `{"notes":"a\ns\nx"}`, current: `{"notes":"a\ns\ny"}`, want: `{"notes":"a\ns\ny\nx"}`, needsContent: "notes"},
		"a file for the last": {base: files(`"a":` + one), edit: `{}`, current: files(`"a":` + stub + `,"b":` + two), want: files(`"b":` + two)},
		"a stub stays":        {base: files(`"a":` + one), edit: files(`"a":` + one + `,"b":` + two), current: files(`"a":` + stub), want: files(`"a":` + stub + `,"b":` + two)},
		"no file is left":     {base: files(`"a":` + one), edit: `{}`, current: files(`"a":` + stub), want: `{}`},
		"the same file":       {base: `{}`, edit: files(`"a":` + two), current: files(`"a":` + stub), want: files(`"a":` + two), overwrote: "_attachments.a"},
	} {
		for _, base := range []Base{{Doc: c.base}, {Digests: Digests(key, c.base), Key: key}} {
			if base.Doc == "" && c.needsContent != "" {
				c.conflict = c.needsContent
			}
			result, err := Merge(base, c.edit, c.current, strategies)
			if c.conflict != "" {
				assert.Equal(t, Conflict{c.conflict}, err, name)
				continue
			}
			require.NoError(t, err, name)
			assert.Equal(t, c.want, result.Doc, name)
			assert.Equal(t, c.overwrote, strings.Join(result.Overwrote, " "), name)
		}
	}
}

func TestAStarIsForEachFieldWithoutAStrategy(t *testing.T) {
	star, base := Strategies{"*": Refuse, "tags": Set}, Base{Doc: `{"o":{}}`}
	result, err := Merge(base, `{"o":{"a":1},"tags":[1]}`, `{"o":{"b":1},"tags":[2]}`, star)
	require.NoError(t, err)
	assert.JSONEq(t, `{"o":{"a":1,"b":1},"tags":[2,1]}`, result.Doc)
	_, err = Merge(base, `{"o":{"a":1}}`, `{"o":{"a":2}}`, star)
	assert.Equal(t, Conflict{"o.a"}, err)
}

func TestUndoLeavesLaterChanges(t *testing.T) {
	assert.JSONEq(t, `{"a":1,"b":3,"gone":1,"later":1}`, Undo(`{"a":1,"b":1,"gone":1}`, `{"a":2,"b":2,"new":1}`, `{"a":2,"b":3,"new":1,"later":1}`))
}

func TestHugeAndDeepDocumentsAreBoundedAndLoseNothingUntold(t *testing.T) {
	var members, lines strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&members, `"secret%d":1,`, i)
		fmt.Fprintf(&lines, `\n%d`, i)
	}
	wide := func(last int) string { return fmt.Sprintf(`{"o":{%s"z":%d}}`, &members, last) }
	deep := func(last int) string {
		return strings.Repeat(`{"o":`, 5000) + fmt.Sprint(last) + strings.Repeat("}", 5000)
	}
	for _, doc := range []func(int) string{wide, deep} {
		digests := Digests(key, doc(1))
		assert.Less(t, len(digests), 1000)
		result, err := Merge(Base{Digests: digests, Key: key}, doc(2), doc(3), nil)
		require.NoError(t, err)
		assert.Equal(t, doc(2), result.Doc)
		assert.Len(t, result.Overwrote, 1)
	}
	assert.NotContains(t, Digests(key, `{"secret":"secret"}`), "secret")
	assert.NotEqual(t, Digests(key, `{"a":1}`), Digests([]byte("other"), `{"a":1}`))

	notes := func(first, last string) string { return `{"notes":"` + first + lines.String() + last + `"}` }
	result, err := Merge(Base{Doc: notes("a", "")}, notes("b", `\nmine`), notes("a", `\ntheirs`), strategies)
	require.NoError(t, err)
	assert.Equal(t, notes("b", `\nmine\ntheirs`), result.Doc)
}

func TestRandomEditsLoseNothingUntold(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	type document struct {
		Fields map[string]int `json:"o"`
		Notes  string         `json:"notes"`
	}
	text := func(d document) string {
		encoded, err := json.Marshal(d)
		require.NoError(t, err)
		return string(encoded)
	}
	base := document{map[string]int{"a": 1, "b": 1, "c": 1}, "1\n2\n3\n4\n5"}
	change := func(who string) document {
		d, lines := document{Fields: map[string]int{}}, []string{}
		for _, name := range []string{"a", "b", "c", "d"} {
			if n := random.IntN(4); n > 0 {
				d.Fields[name] = n
			}
		}
		for _, line := range linesOf(base.Notes) {
			lines = append(lines, [][]string{{line}, {line}, {}, {who + line}, {line, who + line}, {"both" + line}}[random.IntN(6)]...)
		}
		d.Notes = strings.Join(lines, "\n")
		return d
	}
	for range 1000 {
		edit, current := change("mine"), change("theirs")
		result, err := Merge(Base{Doc: text(base)}, text(edit), text(current), strategies)
		require.NoError(t, err)
		var merged document
		require.NoError(t, json.Unmarshal([]byte(result.Doc), &merged))
		for _, name := range []string{"a", "b", "c", "d"} {
			was, mine, theirs := base.Fields[name], edit.Fields[name], current.Fields[name]
			want := mine
			if mine == was {
				want = theirs
			}
			require.Equal(t, want, merged.Fields[name])
			require.Equal(t, theirs != was && theirs != want, slices.Contains(result.Overwrote, "o."+name))
		}
		mine, theirs := linesOf(edit.Notes), linesOf(current.Notes)
		for _, line := range slices.Concat(mine, theirs) {
			want := len(line) > 1 || slices.Contains(mine, line) && slices.Contains(theirs, line)
			require.Equal(t, want, slices.Contains(linesOf(merged.Notes), line), "%q in %q of %q and %q", line, merged.Notes, mine, theirs)
		}
		require.JSONEq(t, text(base), Undo(text(base), text(edit), text(edit)))
	}
}
