package jsonscan_test

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/protocol/jsonscan"
)

// rebuild decodes the next value through the scanner, as encoding/json would with UseNumber.
func rebuild(t *testing.T, s *jsonscan.Scanner, text string) any {
	switch s.Peek() {
	case '{':
		object := map[string]any{}
		s.Object(func(name string) { object[name] = rebuild(t, s, text) })
		return object
	case '[':
		array := []any{}
		s.Array(func() { array = append(array, rebuild(t, s, text)) })
		return array
	case '"':
		value, _ := s.String()
		return value
	}
	span := s.Skip()
	return decode(t, text[span.Start:span.End])
}

func decode(t *testing.T, text string) (value any) {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	require.NoError(t, decoder.Decode(&value))
	return value
}

// FuzzScanner checks that valid JSON reads as in encoding/json, wherever the reads are cut.
func FuzzScanner(f *testing.F) {
	for _, seed := range []string{
		` {"a" : [1, -2e3,true,null, {}], "\u005frev":"x\\", "q":"\"\\\"}" } `, `"\\\\"`, `[[],[[]],""]`, `7`, `{"a":`, `[1,]`, `"\`, `}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, open := range []func() *jsonscan.Scanner{
			func() *jsonscan.Scanner { return jsonscan.FromBytes([]byte(text)) },
			func() *jsonscan.Scanner { return jsonscan.New(iotest.OneByteReader(strings.NewReader(text))) },
		} {
			s := open()
			span := s.Skip()
			if !json.Valid([]byte(text)) || !utf8.ValidString(text) || len(text) > jsonscan.MaxString {
				return
			}
			require.NoError(t, s.End())
			require.Equal(t, strings.Trim(text, " \t\r\n"), text[span.Start:span.End])
			require.Equal(t, text[span.Start:span.End], string(open().Raw(span.Len())))
			require.Nil(t, open().Raw(span.Len()-1))
			var want bytes.Buffer
			var compact []byte
			require.NoError(t, json.Compact(&want, []byte(text)))
			s = open()
			s.Compact(&compact, func() { s.Skip() })
			require.Equal(t, want.String(), string(compact))
			s = open()
			require.Equal(t, decode(t, text), rebuild(t, s, text))
			require.NoError(t, s.End())
		}
	})
}

func TestBrokenStructureIsAnError(t *testing.T) {
	for _, text := range []string{``, `{`, `{"a"}`, `{"a":1,}`, `{a:1}`, `{"a":1} x`, `{"a":"b`, `{"a":[1}`, "{}\x00"} {
		s := jsonscan.FromBytes([]byte(text))
		s.Object(func(string) { s.Skip() })
		assert.ErrorIs(t, s.End(), jsonscan.ErrMalformed, text)
	}
}

func TestALongStringIsSkippedAndNotDecoded(t *testing.T) {
	s := jsonscan.New(strings.NewReader(`"` + strings.Repeat("x", jsonscan.MaxString) + `"`))
	_, ok := s.String()
	assert.False(t, ok)
	assert.NoError(t, s.End())
}
