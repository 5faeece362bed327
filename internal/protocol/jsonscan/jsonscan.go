// Package jsonscan walks the structure of a JSON text of any size in constant memory.
//
// It finds where values begin and end, and decodes only the strings that it is asked for.
// It reads all valid JSON correctly, but does not notice every kind of invalid JSON:
// that is left to whoever decodes the text.
package jsonscan

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

// MaxString is the longest string that is decoded, in bytes of JSON text.
const MaxString = 64 << 10

// ErrMalformed means that the text is not JSON.
var ErrMalformed = errors.New("malformed JSON")

// ErrCutShort is the ErrMalformed of a text that ends in the middle of a value.
var ErrCutShort = fmt.Errorf("%w: it ends early", ErrMalformed)

// Span is the place of a value in the text, from its first byte up to End.
type Span struct{ Start, End int64 }

// Len is the length of the value's text.
func (s Span) Len() int64 { return s.End - s.Start }

// Scanner is a position in a JSON text. After an error, its methods do nothing, and Err reports it.
type Scanner struct {
	source io.Reader
	buffer []byte
	// unread is the part of the text that has been fetched from the source but not scanned.
	unread []byte
	// fetched is the offset at which unread ends.
	fetched int64
	err     error
	// tap is given each piece of the text that is scanned, while Raw or Compact runs.
	tap func(piece []byte, isSpace bool)
}

// New returns a scanner of a stream.
func New(source io.Reader) *Scanner { return NewWithBuffer(source, make([]byte, 32<<10)) }

// NewWithBuffer is New for a caller that reuses its buffers.
func NewWithBuffer(source io.Reader, buffer []byte) *Scanner {
	return &Scanner{source: source, buffer: buffer}
}

// FromBytes returns a scanner of a text in memory.
func FromBytes(text []byte) *Scanner { return &Scanner{unread: text, fetched: int64(len(text))} }

// Err is the first error: ErrMalformed, the source's, or the one given to Stop.
func (s *Scanner) Err() error { return s.err }

// Stop ends the scan with an error, unless it has one already. A nil error does nothing.
func (s *Scanner) Stop(err error) {
	if s.err == nil && err != nil {
		s.err, s.unread = err, nil
	}
}

func (s *Scanner) malformed() {
	if s.fill() {
		s.Stop(ErrMalformed)
	}
	s.Stop(ErrCutShort)
}

func (s *Scanner) advance(n int, isSpace bool) {
	piece := s.unread[:n]
	s.unread = s.unread[n:]
	if s.tap != nil {
		s.tap(piece, isSpace)
	}
}

// Offset is the number of bytes scanned.
func (s *Scanner) Offset() int64 { return s.fetched - int64(len(s.unread)) }

// fill reports whether there is a byte to scan.
func (s *Scanner) fill() bool {
	for len(s.unread) == 0 && s.source != nil && s.err == nil {
		n, err := s.source.Read(s.buffer)
		s.unread, s.fetched = s.buffer[:n], s.fetched+int64(n)
		if errors.Is(err, io.EOF) {
			s.source = nil
		} else if err != nil {
			s.Stop(err)
		}
	}
	return len(s.unread) > 0
}

// Peek skips white space and returns the next byte, which tells the type of a value. It is 0 at the end.
func (s *Scanner) Peek() byte {
	for s.fill() {
		if c := s.unread[0]; c != ' ' && c != '\n' && c != '\r' && c != '\t' {
			return c
		}
		s.advance(1, true)
	}
	return 0
}

// accept scans c if it comes next.
func (s *Scanner) accept(c byte) bool {
	if s.Peek() != c {
		return false
	}
	s.advance(1, false)
	return true
}

func (s *Scanner) expect(c byte) {
	if !s.accept(c) {
		s.malformed()
	}
}

// End checks that the text has nothing more, and returns Err.
func (s *Scanner) End() error {
	if s.Peek(); s.fill() {
		s.malformed()
	}
	return s.err
}

// Object calls member with the name of each member of the next value, or skips a value that is no object.
// member must scan the member's value. A name longer than MaxString is given as "".
func (s *Scanner) Object(member func(name string)) Span {
	return s.container('{', '}', func() {
		if s.Peek() != '"' {
			s.malformed()
		}
		name, _ := s.String()
		if s.expect(':'); s.err == nil {
			member(name)
		}
	})
}

// Array calls element for each element of the next value, or skips a value that is no array.
// element must scan the element.
func (s *Scanner) Array(element func()) Span { return s.container('[', ']', element) }

func (s *Scanner) container(opening, closing byte, item func()) Span {
	if !s.accept(opening) {
		return s.Skip()
	}
	start := s.Offset() - 1
	if !s.accept(closing) {
		for item(); s.accept(','); {
			item()
		}
		s.expect(closing)
	}
	return Span{start, s.Offset()}
}

// String scans the next value. ok is false unless that is a string within MaxString.
func (s *Scanner) String() (value string, ok bool) {
	if !s.accept('"') {
		s.Skip()
		return "", false
	}
	var room [64]byte
	text := s.scanString(append(room[:0], '"'))
	switch {
	case s.err != nil || len(text) > MaxString:
		return "", false
	case !slices.ContainsFunc(text, func(c byte) bool { return c == '\\' || c < ' ' }):
		return string(text[1 : len(text)-1]), true
	}
	var decoded string
	if json.Unmarshal(bytes.Clone(text), &decoded) != nil {
		s.Stop(ErrMalformed)
	}
	return decoded, s.err == nil
}

// scanString scans past the closing quote. Unless text is nil, it appends what it scans, until that exceeds MaxString.
func (s *Scanner) scanString(text []byte) []byte {
	escaped := false
	for s.fill() {
		end := bytes.IndexByte(s.unread, '"')
		found := end >= 0
		if !found {
			end = len(s.unread)
		}
		// An odd run of backslashes escapes the byte after it. The run may have begun in the previous read.
		backslashes := end - len(bytes.TrimRight(s.unread[:end], `\`))
		escaped = (backslashes%2 == 1) != (escaped && backslashes == end)
		if found {
			end++
		}
		if text != nil && len(text) <= MaxString {
			text = append(text, s.unread[:min(end, MaxString)]...)
		}
		if s.advance(end, false); found && !escaped {
			return text
		}
		escaped = escaped && !found
	}
	s.malformed()
	return text
}

// Skip scans the next value, however deep it is.
func (s *Scanner) Skip() Span {
	s.Peek()
	start := s.Offset()
	for depth := 0; s.err == nil; {
		switch c := s.Peek(); {
		case c == 0, depth == 0 && isPunctuation(c):
			s.malformed()
		case c == '"':
			s.advance(1, false)
			s.scanString(nil)
		case c == '{' || c == '[':
			s.advance(1, false)
			depth++
		case c == '}' || c == ']':
			s.advance(1, false)
			depth--
		case isPunctuation(c):
			s.advance(1, false)
		default:
			s.skipLiteral()
		}
		if depth == 0 {
			break
		}
	}
	return Span{start, s.Offset()}
}

// Raw scans the next value and returns a copy of its text, which is nil if it has more than limit bytes.
func (s *Scanner) Raw(limit int64) (text json.RawMessage) {
	s.Peek()
	start, outer := s.Offset(), s.tap
	s.tap = func(piece []byte, isSpace bool) {
		if s.Offset()-start <= limit {
			text = append(text, piece...)
		}
		if outer != nil {
			outer(piece, isSpace)
		}
	}
	span := s.Skip()
	s.tap = outer
	if s.err != nil || span.Len() > limit {
		return nil
	}
	return text
}

// Compact appends to out, as it goes, all that scan passes over, except for white space between tokens.
func (s *Scanner) Compact(out *[]byte, scan func()) {
	s.tap = func(piece []byte, isSpace bool) {
		if !isSpace {
			*out = append(*out, piece...)
		}
	}
	scan()
	s.tap = nil
}

// Elements calls visit with the text of each element of the next value, which must be an array. An error stops the scan.
func (s *Scanner) Elements(visit func(json.RawMessage) error) {
	if s.Peek() != '[' {
		s.malformed()
	}
	s.Array(func() {
		if element := s.Raw(math.MaxInt64); element != nil {
			s.Stop(visit(element))
		}
	})
}

func isPunctuation(c byte) bool { return c == ',' || c == ':' || c == '}' || c == ']' }

// skipLiteral scans a number, true, false or null.
func (s *Scanner) skipLiteral() {
	for s.advance(1, false); s.fill(); s.advance(1, false) {
		if c := s.unread[0]; c <= ' ' || c == '"' || c == '{' || c == '[' || isPunctuation(c) {
			return
		}
	}
}
