package collation

import (
	"strings"
	"sync"
	"unicode"

	"golang.org/x/text/collate"
	"golang.org/x/text/language"
	"golang.org/x/text/unicode/norm"
	"golang.org/x/text/unicode/rangetable"
)

// The collator's tables are those of Unicode 6.2. It would put every character added since, such as most
// emoji, after all letters. This file places them by the properties that Go's current tables give them.

// respellNewCharacters writes each new character as older ones that sort where it belongs.
func respellNewCharacters(text string) string {
	first := strings.IndexFunc(text, func(r rune) bool {
		if r <= unicode.MaxLatin1 {
			return false
		}
		_, isNew := spellings()[r]
		return isNew
	})
	if first < 0 {
		return text
	}
	var out strings.Builder
	out.WriteString(text[:first])
	for _, r := range text[first:] {
		if spelling, isNew := spellings()[r]; isNew {
			out.WriteString(spelling)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

const (
	// variantMark makes a spelling differ from the same letters alone, by as little as an accent does.
	variantMark = "\u0334"
	// lastLetter is the highest of the older letters that sort before Han, from the Meroitic script.
	lastLetter = '\U0001099F'
)

// spellings has the new characters. Most are spelt as an older character and then themselves,
// which sorts directly after that older one, and by code point among those that share it.
var spellings = sync.OnceValue(func() map[rune]string {
	known, all := rangetable.Assigned(collate.UnicodeVersion), map[rune]string{}
	eachNew := func(table *unicode.RangeTable, visit func(rune)) {
		rangetable.Visit(table, func(r rune) {
			if !unicode.Is(known, r) {
				visit(r)
			}
		})
	}
	spellLetters(all, known)
	spellSymbols(all, known)
	eachNew(rangetable.Merge(unicode.L, unicode.N, unicode.S), func(r rune) {
		if plain := norm.NFKD.String(string(r)); plain != string(r) && !strings.ContainsFunc(plain, func(r rune) bool { return !unicode.Is(known, r) }) {
			all[r] = plain + variantMark
		} else if other := unicode.SimpleFold(r); other != r && unicode.Is(known, other) {
			all[r] = string(other) + variantMark
		} else if lower := unicode.ToLower(r); lower != r && !unicode.Is(known, lower) {
			all[r] = strings.TrimSuffix(all[lower], variantMark) + variantMark
		}
	})
	// Each set of decimal digits is ten code points in order.
	digits := 0
	eachNew(unicode.Nd, func(r rune) { all[r], digits = string(rune('0'+digits%10)), digits+1 })
	eachNew(unicode.Cf, func(r rune) { all[r] = "" })
	// The replacement character was a symbol then. It has since moved to just below U+FFFF, and apps end ranges with it.
	all[unicode.ReplacementChar], all['\uffff'] = "\U0010ffff\U0010fffe", "\U0010ffff\U0010ffff"
	return all
})

// spellLetters puts a new letter after the nearest older one of its script, and a new script between the older ones and Han.
func spellLetters(all map[rune]string, known *unicode.RangeTable) {
	for _, script := range unicode.Scripts {
		if script == unicode.Han || script == unicode.Common || script == unicode.Inherited {
			continue
		}
		older := lastLetter
		rangetable.Visit(script, func(r rune) {
			if !unicode.Is(known, r) {
				all[r] = string([]rune{older, r})
			} else if unicode.IsLetter(r) {
				older = r
			}
		})
	}
}

// spellSymbols puts a new symbol or punctuation mark after the nearest older one of its class.
func spellSymbols(all map[rune]string, known *unicode.RangeTable) {
	// Unicode sorts the later blocks of pictographs directly after the first, before the faces.
	const firstFace, firstLaterPictograph, lastLaterPictograph = 0x1F600, 0x1F900, 0x1FAFF
	c := collate.New(language.Und)
	for _, class := range []*unicode.RangeTable{unicode.P, unicode.Sc, unicode.Sk, unicode.Sm, unicode.So} {
		var older, beforeFaces rune
		rangetable.Visit(class, func(r rune) {
			switch symbol := string(r); {
			case r >= firstLaterPictograph && r <= lastLaterPictograph:
				all[r] = string([]rune{beforeFaces, r})
			case !unicode.Is(known, r):
				all[r] = string([]rune{older, r})
			case c.CompareString(symbol, "0") < 0 && c.CompareString(symbol, " ") > 0:
				// Some symbols sort as the letters that they show, and will not do.
				if older = r; r < firstFace {
					beforeFaces = r
				}
			}
		})
	}
}
