package couch

import (
	"iter"
	"net/url"
	"strings"
)

// Parameters reads a query string as CouchDB does: a semicolon separates as an ampersand
// does, and names and values are unescaped. It leaves out a pair with a broken escape.
func Parameters(rawQuery string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for pair := range strings.FieldsFuncSeq(rawQuery, func(r rune) bool { return r == '&' || r == ';' }) {
			rawName, rawValue, _ := strings.Cut(pair, "=")
			name, nameErr := url.QueryUnescape(rawName)
			value, valueErr := url.QueryUnescape(rawValue)
			if nameErr == nil && valueErr == nil && !yield(name, value) {
				return
			}
		}
	}
}

// IsWaitingFeed reports whether a query asks for a feed that stays open while it has nothing to say.
// The parameter's name ignores case, and its last value counts.
func IsWaitingFeed(rawQuery string) (waits bool) {
	for name, value := range Parameters(rawQuery) {
		if strings.EqualFold(name, "feed") {
			waits = value != "normal"
		}
	}
	return waits
}
