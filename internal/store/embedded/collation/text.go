package collation

import (
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/collate"
	"golang.org/x/text/language"
)

// Version changes whenever keys do. It is part of every index's signature, so that the index is then rebuilt.
const Version = "5/" + collate.UnicodeVersion + "/" + collate.CLDRVersion + "/" + unicode.Version

// maxCollated is how much of a string is ordered by Unicode's rules, which is slow and cannot be
// interrupted. Strings that agree that far are in the order of their remaining bytes.
const maxCollated = 128 << 10

type collator struct {
	*collate.Collator
	buffer collate.Buffer
}

var collators = sync.Pool{New: func() any { return &collator{Collator: collate.New(language.Und)} }}

// appendTextKey escapes zeros, so that two zeros can end the key. With lettersOnly it
// leaves out the part of the key that tells accents and case apart.
func appendTextKey(out []byte, text string, lettersOnly bool) []byte {
	c, _ := collators.Get().(*collator)
	defer collators.Put(c)
	c.buffer.Reset()
	cut := min(len(text), maxCollated)
	for cut < len(text) && !utf8.RuneStart(text[cut]) {
		cut--
	}
	text, rest := text[:cut], text[cut:]
	key := c.KeyFromString(&c.buffer, respellNewCharacters(text))
	if lettersOnly {
		key = key[:primaryLength(key)]
	}
	for _, b := range key {
		if out = append(out, b); b == 0 {
			out = append(out, Highest)
		}
	}
	if rest != "" && !lettersOnly {
		out = append(append(out, 0, 1), strings.ReplaceAll(rest, "\x00", "\x00\xff")...)
	}
	return out
}

// primaryLength steps over weights of two bytes, or three with the top bit set, up to the zero that ends them.
func primaryLength(key []byte) (n int) {
	for n+1 < len(key) && key[n]|key[n+1] != 0 {
		n += 2 + int(key[n]>>7)
	}
	return min(n, len(key))
}
