// Package precondition reads If-Match and If-None-Match, with which a writer says what it expects to find.
package precondition

import (
	"net/http"
	"strings"

	"couchgate/internal/protocol/apierr"
)

// Check returns a 412 unless a write's headers allow what it would replace. etag is that thing's
// entity tag, without quotes, or "" if it does not exist. what names it in the error.
func Check(header http.Header, what, etag string) error {
	expected, excluded := header.Values("If-Match"), header.Values("If-None-Match")
	switch {
	case expected != nil && etag == "":
		return failed("%s no longer exists", what)
	case expected != nil && !lists(expected, etag):
		return failed("%s has changed meanwhile", what)
	case etag != "" && lists(excluded, etag):
		return failed("%s exists already", what)
	}
	return nil
}

func failed(format, what string) error {
	return apierr.New(http.StatusPreconditionFailed, "precondition_failed", format, what)
}

// lists takes a tag with or without its quotes, as CouchDB does a revision.
func lists(values []string, etag string) bool {
	for tag := range strings.SplitSeq(strings.Join(values, ","), ",") {
		if tag = strings.Trim(tag, ` "`); tag == "*" || tag == etag {
			return true
		}
	}
	return false
}
