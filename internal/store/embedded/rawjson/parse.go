// Package rawjson checks and walks JSON without decoding it, so that numbers,
// escapes and the order of members stay exactly as a client wrote them.
package rawjson

import (
	"errors"
	"strconv"
	"unicode/utf8"
)

// MaxDepth is the deepest nesting of arrays and objects that Parse accepts.
const MaxDepth = 1000

// maxMembers bounds the members of an object together with those of the objects around it. A document of 8 MB has fewer.
const maxMembers = 2_000_000

// The ways in which Parse refuses its input.
var (
	ErrSyntax  = errors.New("invalid UTF-8 JSON")
	ErrDepth   = errors.New("JSON is nested more than 1000 levels deep")
	ErrMembers = errors.New("a JSON object has over 2,000,000 members, or repeats names at too many levels")
)

// Parse checks that data is one JSON value and removes its white space, in place.
// Of the members of an object that have one name, it keeps the last.
func Parse(data []byte) (Value, error) {
	if !utf8.Valid(data) {
		return nil, ErrSyntax
	}
	p := parser{data: data, members: make([]member, 0, 16)}
	if err := p.value(0); err != nil {
		return nil, err
	}
	if p.peek(); p.read < len(data) {
		return nil, ErrSyntax
	}
	return data[:p.written], nil
}

type parser struct {
	data          []byte
	read, written int
	// members has those of the objects that are open, and moved counts the bytes that dropRepeats has moved.
	members []member
	moved   int
}

// peek skips white space and returns the next byte, or 0 at the end.
func (p *parser) peek() byte {
	for ; p.read < len(p.data); p.read++ {
		if c := p.data[p.read]; c != ' ' && c != '\n' && c != '\t' && c != '\r' {
			return c
		}
	}
	return 0
}

// keep accepts the next n bytes. A length of 0 is a token that did not scan.
func (p *parser) keep(n int) error {
	if n == 0 {
		return ErrSyntax
	}
	if p.written != p.read {
		copy(p.data[p.written:], p.data[p.read:p.read+n])
	}
	p.read += n
	p.written += n
	return nil
}

func (p *parser) accept(c byte) bool { return p.peek() == c && p.keep(1) == nil }

func (p *parser) value(depth int) error {
	c := p.peek()
	rest := p.data[p.read:]
	switch c {
	case '{':
		return p.container('}', depth+1)
	case '[':
		return p.container(']', depth+1)
	case '"':
		return p.keep(scanString(rest))
	case 't':
		return p.keep(scanWord(rest, "true"))
	case 'f':
		return p.keep(scanWord(rest, "false"))
	case 'n':
		return p.keep(scanWord(rest, "null"))
	}
	return p.keep(scanNumber(rest))
}

func (p *parser) container(closer byte, depth int) error {
	if depth > MaxDepth {
		return ErrDepth
	}
	if err := p.keep(1); err != nil || p.accept(closer) {
		return err
	}
	outer := len(p.members)
	for more := true; more; more = p.accept(',') {
		if closer == '}' {
			if err := p.name(); err != nil {
				return err
			}
		}
		if err := p.value(depth); err != nil {
			return err
		}
	}
	if !p.accept(closer) {
		return ErrSyntax
	}
	own := p.members[outer:]
	p.members = p.members[:outer]
	return p.dropRepeats(own)
}

// name accepts a member's name and the colon after it.
func (p *parser) name() error {
	start := p.written
	if p.peek() != '"' || p.keep(scanString(p.data[p.read:])) != nil || !p.accept(':') {
		return ErrSyntax
	} else if len(p.members) == maxMembers {
		return ErrMembers
	}
	p.members = append(p.members, member{start, p.written - 1})
	return nil
}

func scanWord(data []byte, word string) int {
	if len(data) >= len(word) && string(data[:len(word)]) == word {
		return len(word)
	}
	return 0
}

// special marks the bytes that cannot stand for themselves in a string.
var special = func() (table [256]bool) {
	for c := range table {
		table[c] = c < ' ' || c == '"' || c == '\\'
	}
	return table
}()

func scanString(data []byte) int {
	for i := 1; i < len(data); i++ {
		c := data[i]
		if !special[c] {
			continue
		}
		if c == '"' {
			return i + 1
		}
		n := scanEscape(data[i:])
		if n == 0 {
			return 0
		}
		i += n - 1
	}
	return 0
}

// scanEscape refuses half a surrogate pair, as CouchDB does: it has no form in UTF-8.
func scanEscape(data []byte) int {
	if len(data) < 2 || data[0] != '\\' {
		return 0
	}
	switch data[1] {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		return 2
	}
	switch unit := codeUnit(data); {
	case unit < 0 || unit>>10 == lowSurrogates:
		return 0
	case unit>>10 != highSurrogates:
		return 6
	case codeUnit(data[6:])>>10 == lowSurrogates:
		return 12
	}
	return 0
}

const (
	highSurrogates = 0xd800 >> 10
	lowSurrogates  = 0xdc00 >> 10
)

// codeUnit reads a leading \uXXXX, or returns -1.
func codeUnit(data []byte) rune {
	if len(data) < 6 || data[0] != '\\' || data[1] != 'u' {
		return -1
	}
	unit, err := strconv.ParseUint(string(data[2:6]), 16, 16)
	if err != nil {
		return -1
	}
	return rune(unit)
}

func scanNumber(data []byte) int {
	i := 0
	accept := func(a, b byte) bool {
		found := i < len(data) && (data[i] == a || data[i] == b)
		if found {
			i++
		}
		return found
	}
	digits := func() bool {
		start := i
		for i < len(data) && data[i] >= '0' && data[i] <= '9' {
			i++
		}
		return i > start
	}
	accept('-', '-')
	if !accept('0', '0') && !digits() {
		return 0
	}
	integer := i
	if accept('.', '.') && !digits() {
		return 0
	}
	hasExponent := accept('e', 'E')
	if hasExponent {
		if accept('+', '-'); !digits() {
			return 0
		}
	}
	// CouchDB takes integers of any size, but no other number that is too large for a float.
	if hasExponent || (i > integer && integer > 300) {
		if _, err := strconv.ParseFloat(string(data[:i]), 64); err != nil {
			return 0
		}
	}
	return i
}
