// Package textfile reads files that people edit, however their editor saved them.
package textfile

import (
	"bytes"
	"fmt"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Read returns the file as UTF-8 with LF line ends and no byte-order mark. It takes UTF-8, and
// UTF-16 with a byte-order mark. Anything else is refused with the line that shows it.
func Read(path string) ([]byte, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	// The decoder puts U+FFFD in place of a damaged character, so only sound UTF-8 may hold that one.
	sound := utf8.Valid(raw)
	if at := bytes.IndexFunc(text, func(r rune) bool { return r == 0 || r == utf8.RuneError && !sound }); at >= 0 {
		line := 1 + bytes.Count(text[:at], []byte("\n"))
		return nil, fmt.Errorf("%s, line %d: %s; save the file as UTF-8", path, line, problemAt(text[at:]))
	}
	return bytes.TrimLeft(text, "\uFEFF"), nil
}

func problemAt(text []byte) string {
	switch r, size := utf8.DecodeRune(text); {
	case r == 0:
		return "a NUL character is not text"
	case size == 1:
		return fmt.Sprintf("the byte 0x%02X is not UTF-8", text[0])
	}
	return "a character is damaged"
}
