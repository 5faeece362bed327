package feed

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/protocol/jsonscan"
)

const trickyAnswer = "{\"results\":[\n" +
	`{"id":"seq","doc":{"seq":9, "results":[{}],` + "\n" + `"a b":"\"}] \\"},"seq":"1-x"},` + "\r\n" +
	`{"seq":null,"id":"b"}` + "\n],\n" + `"last_seq":"2-y","pending":7}` + "\n"

func scanInPieces(kind Kind, input []byte, size int) (*framer, position, error) {
	var pieces []io.Reader
	for piece := range slices.Chunk(input, size) {
		pieces = append(pieces, bytes.NewReader(piece))
	}
	f := &framer{kind: kind, body: io.MultiReader(pieces...)}
	end, err := f.run()
	return f, end, err
}

func TestRowsAreFramedWhereverTheInputIsSplit(t *testing.T) {
	const first, second = `{"id":"seq","doc":{"seq":9,"results":[{}],"a b":"\"}] \\"},"seq":"1-x"}`, `{"seq":null,"id":"b"}`
	for kind, want := range map[Kind][2]string{
		Longpoll:    {first, ",\r\n" + second},
		Continuous:  {first + "\n", second + "\n"},
		EventSource: {"data: " + first + "\nid: \"1-x\"\n\n", "data: " + second + "\nid: null\n\n"},
	} {
		for size := 1; size <= len(trickyAnswer); size++ {
			s, end, err := scanInPieces(kind, []byte(trickyAnswer), size)
			require.NoError(t, err)
			require.Equal(t, want[0]+want[1], string(s.out))
			require.Equal(t, want[0], string(s.out[:s.resume]), "a row without a sequence is no place to resume from")
			require.Equal(t, position{seq: []byte(`"2-y"`), pending: []byte("7"), since: "2-y"}, end)
		}
	}
}

func TestAnAnswerCutAnywhereIsAnError(t *testing.T) {
	for n := range len(strings.TrimSpace(trickyAnswer)) {
		_, _, err := scanInPieces(Longpoll, []byte(trickyAnswer[:n]), 100)
		assert.Error(t, err, "cut after %d bytes", n)
	}
}

func TestRepliesThatAreNoListOfChangesAreErrors(t *testing.T) {
	for _, reply := range []string{
		`<html>`, `[]`, `{"last_seq":1}`, `{"results":[]}`, `{"results":[1],"last_seq":1}`, `{"results":[{]],"last_seq":1}`,
		`{"error":"timeout","reason":"no"}`, `{"results":[],"last_seq":1}{`, `{"results":[],"last_seq":1,"pending":x}`,
		`{"results":[],"last_seq":"` + strings.Repeat("x", jsonscan.MaxString) + `"}`,
	} {
		_, _, err := scanInPieces(Longpoll, []byte(reply), 100)
		assert.True(t, errors.Is(err, errMalformed) || errors.Is(err, jsonscan.ErrMalformed), "%.40s: %v", reply, err)
	}
}

// FuzzScan holds the scanner to encoding/json, with any JSON as a row's sequence and document.
func FuzzScan(f *testing.F) {
	f.Add([]byte(`"1-x"`), []byte(trickyAnswer), uint8(3))
	f.Add([]byte(`[1, {"seq":2}]`), []byte(`{"results":[{"seq"`), uint8(0))
	f.Fuzz(func(t *testing.T, seq, doc []byte, size uint8) {
		if _, end, err := scanInPieces(Continuous, doc, int(size)+1); err == nil {
			require.True(t, json.Valid(Continuous.closing(end)))
		}
		row := slices.Concat([]byte(`{"doc":`), doc, []byte(`,"seq":`), seq, []byte(`}`))
		var wantRow, wantSeq bytes.Buffer
		if !json.Valid(doc) || json.Compact(&wantSeq, seq) != nil || json.Compact(&wantRow, row) != nil || len(seq) > jsonscan.MaxString {
			return
		}
		input := slices.Concat([]byte(`{"last_seq":`), seq, []byte(`,"results":[`), row, []byte(`,`), row, []byte(`]}`))
		s, end, err := scanInPieces(EventSource, input, int(size)+1)
		require.NoError(t, err)
		require.Equal(t, strings.Repeat("data: "+wantRow.String()+"\nid: "+wantSeq.String()+"\n\n", 2), string(s.out))
		require.Equal(t, wantSeq.String(), string(end.seq))
	})
}
