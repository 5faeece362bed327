package proxy

import (
	"net/url"
	"regexp"
	"strings"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
	"couchgate/internal/store/couch"
)

// ownLocalName matches the names that begin with someone's ownLocalPrefix.
var ownLocalName = regexp.MustCompile(`^viewer-[0-9a-f]{32}-`)

// isOwnLocalID reports whether a document's id is one under which a viewer's _local document is stored.
func isOwnLocalID(id string) bool {
	name, local := strings.CutPrefix(id, "_local/")
	return local && ownLocalName.MatchString(name)
}

// percentEscape matches what the store decodes in a Destination. It leaves a broken escape as it is.
var percentEscape = regexp.MustCompile(`%[0-9a-fA-F]{2}`)

var errOthersLocal = apierr.Forbidden("that _local document may be another user's; read your own with GET _local/{id}")

// refuseOthersLocals keeps a viewer from the tenant's _local documents, and everybody from a viewer's. They share
// a database, in which one could be reached by its stored name, and CouchDB's _all_docs returns any that its keys name.
func refuseOthersLocals(dr *dbRequest, db *database, body *requestBody) error {
	if dr.grant.Action != acl.UseOwnLocal && ownLocalName.MatchString(dr.grant.LocalID) {
		return errOthersLocal
	}
	if dr.r.Method == "COPY" {
		decode := func(escape string) string { c, _ := url.PathUnescape(escape); return c }
		// Of several such headers, CouchDB reads the first as the start of the id.
		if isOwnLocalID(percentEscape.ReplaceAllStringFunc(dr.r.Header.Get("Destination"), decode)) {
			return errOthersLocal
		}
	}
	if dr.grant.Route != "_all_docs" && dr.grant.Route != "_design_docs" {
		return nil
	}
	viewer := db.kind == acl.SharedReadOnly || !db.shared() && dr.role == ident.Viewer
	var refusal error
	checkKeys := func(s *jsonscan.Scanner) {
		s.Array(func() {
			key, _ := s.String()
			if viewer && strings.HasPrefix(key, "_local/") || isOwnLocalID(key) {
				refusal = errOthersLocal
			}
		})
	}
	for name, value := range couch.Parameters(dr.r.URL.RawQuery) {
		if strings.EqualFold(name, "keys") {
			checkKeys(jsonscan.FromBytes([]byte(value)))
		}
	}
	if body.json != nil && body.json.size > 0 {
		s := body.json.scanner()
		s.Object(func(name string) {
			switch name {
			case "keys":
				checkKeys(s)
			case "queries":
				s.Array(func() { scanMember(s, "keys", func() { checkKeys(s) }) })
			default:
				s.Skip()
			}
		})
		if err := s.End(); err != nil {
			return jsonError(err)
		}
	}
	return refusal
}
