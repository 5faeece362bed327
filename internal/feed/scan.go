package feed

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"couchgate/internal/protocol/jsonscan"
)

var (
	errMalformed = errors.New("the reply is not a list of changes")
	errTooBig    = errors.New("the list of changes is too long to keep")
)

var chunks = sync.Pool{New: func() any { return new([16 << 10]byte) }}

// framer turns the store's answer to a normal feed into framed rows, as the bytes arrive.
// It never needs a whole row in memory, since a row can carry a document with all its attachments.
type framer struct {
	kind Kind
	body io.Reader
	// drain must take from the front of out, when that has more than maxShared bytes. If it is nil, run fails with errTooBig.
	drain    func() error
	drainErr error

	// out is the framed rows so far.
	out  []byte
	rows int
	// resume is the length of out after the last row that a client can resume from, at resumeSeq.
	resume    int
	resumeSeq json.RawMessage
}

// take drops the first n bytes of out.
func (f *framer) take(n int) {
	f.out = f.out[:copy(f.out, f.out[n:])]
	f.resume = max(f.resume-n, 0)
}

// Read makes room in out before the scanner gets more of the body.
func (f *framer) Read(p []byte) (int, error) {
	for len(f.out) > maxShared {
		if f.drainErr = errTooBig; f.drain != nil {
			f.drainErr = f.drain()
		}
		if f.drainErr != nil {
			return 0, f.drainErr
		}
	}
	return f.body.Read(p)
}

// run frames the whole answer, and returns where it ends.
func (f *framer) run() (position, error) {
	chunk := chunks.Get().(*[16 << 10]byte)
	defer chunks.Put(chunk)
	s := jsonscan.NewWithBuffer(f, chunk[:])
	var lastSeq, pending json.RawMessage
	listed := false
	s.Object(func(name string) {
		switch name {
		case "results":
			listed = s.Peek() == '['
			s.Array(func() { f.frameRow(s) })
		case "last_seq":
			lastSeq = shortValue(s)
		case "pending":
			pending = shortValue(s)
		default:
			s.Skip()
		}
	})
	// Reading on to the end lets the connection be used again.
	switch err := s.End(); {
	case f.drainErr != nil:
		return position{}, f.drainErr
	case err != nil:
		return position{}, storeFailed(fmt.Errorf("reading changes: %w", err))
	case !listed || lastSeq == nil:
		return position{}, storeFailed(errMalformed)
	}
	return positionAt(lastSeq, pending), nil
}

func (f *framer) frameRow(s *jsonscan.Scanner) {
	if s.Peek() != '{' {
		s.Stop(errMalformed)
	}
	var seq json.RawMessage
	f.out = f.kind.openRow(f.out, f.rows == 0)
	// A line break would split a row of a continuous feed.
	s.Compact(&f.out, func() {
		s.Object(func(name string) {
			if name == "seq" {
				seq = shortValue(s)
			} else {
				s.Skip()
			}
		})
	})
	f.rows++
	f.out = f.kind.closeRow(f.out, seq)
	// With seq_interval most rows have no sequence.
	if seq != nil && !bytes.Equal(seq, null) {
		f.resume, f.resumeSeq = len(f.out), seq
	}
}

// shortValue scans a sequence or a count, and returns it on one line.
func shortValue(s *jsonscan.Scanner) json.RawMessage {
	value := s.Raw(jsonscan.MaxString)
	compact := bytes.NewBuffer(make([]byte, 0, len(value)))
	if json.Compact(compact, value) != nil {
		s.Stop(errMalformed)
	}
	return compact.Bytes()
}
