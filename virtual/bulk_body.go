package virtual

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"unicode/utf8"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
	"couchgate/internal/protocol/strictjson"
)

// pushBudget is how many times --max-json-size a push may keep in memory. It holds
// PouchDB's batch of 100 teams, each with the largest metadata that the defaults allow.
const pushBudget = 8

// fieldOverhead is about what a map entry costs, so that many tiny fields count too.
const fieldOverhead = 64

// revisionFields are all that is kept of a document that is past a limit: enough to deny it.
var revisionFields = []string{"_id", "_rev", "_revisions", "_deleted"}

var errNoObject = apierr.BadRequest("expected a JSON object")

// bulkBody is the body of _bulk_docs.
type bulkBody struct {
	docs []*document
	// replicated is new_edits=false.
	replicated bool
	// kept counts the bytes of docs.
	kept int64
}

// readBulkBody takes the documents one at a time. A replicator offers a batch that failed again and again,
// so a document that is past a limit is marked, for a denial of its own, and the others go on.
func (db *database) readBulkBody(r *http.Request) (*bulkBody, error) {
	body := new(bulkBody)
	size, err := strictjson.Scan(r, max(db.MaxPushSize, db.Body.Size), func(s *jsonscan.Scanner) {
		if isOtherThan(s, '{') {
			s.Stop(errNoObject)
		}
		s.Object(func(name string) { s.Stop(db.readBulkMember(s, name, body)) })
	})
	switch {
	case err != nil:
		return nil, err
	case body.docs == nil:
		return nil, apierr.BadRequest(`field "docs" is required`)
	case body.replicated:
		return body, nil
	case size > db.Body.Size:
		return nil, apierr.TooLarge("the request body is larger than %d bytes (--max-json-size)", db.Body.Size)
	}
	if i := slices.IndexFunc(body.docs, func(doc *document) bool { return doc.pastLimit != nil }); i >= 0 {
		return nil, atDocument(i, body.docs[i].pastLimit)
	}
	return body, nil
}

// isOtherThan reports whether there is a next value, and it does not begin with opening.
func isOtherThan(s *jsonscan.Scanner, opening byte) bool { return s.Peek() != 0 && s.Peek() != opening }

func (db *database) readBulkMember(s *jsonscan.Scanner, name string, body *bulkBody) error {
	switch name {
	case "docs":
		if isOtherThan(s, '[') {
			return apierr.BadRequest(`field "docs": expected an array`)
		}
		body.docs = []*document{}
		s.Array(func() { s.Stop(db.readBulkDocument(s, body)) })
		return nil
	case "new_edits":
		newEdits := true
		err := strictjson.Value(name, s.Raw(db.Body.Size), &newEdits)
		body.replicated = !newEdits
		return err
	}
	return strictjson.Unknown(name)
}

func atDocument(i int, err error) error {
	return apierr.BadRequest("docs[%d]: %s", i, apierr.From(err).Reason)
}

func (db *database) readBulkDocument(s *jsonscan.Scanner, body *bulkBody) error {
	if err := db.checkCount(len(body.docs) + 1); err != nil {
		return err
	}
	if isOtherThan(s, '{') {
		return atDocument(len(body.docs), errNoObject)
	}
	fields, pastLimit := strictjson.Fields{}, error(nil)
	start := s.Offset()
	s.Object(func(name string) {
		value := s.Raw(db.Body.Size)
		switch {
		case value == nil || s.Offset()-start > db.Body.Size:
			pastLimit = apierr.TooLarge("the document is larger than %d bytes (--max-json-size)", db.Body.Size)
		case !utf8.Valid(value) || !utf8.ValidString(name):
			s.Stop(apierr.BadRequest("the request body is not UTF-8"))
		case strictjson.Depth(value) >= db.Body.Depth:
			pastLimit = apierr.BadRequest("the document nests deeper than %d levels (--max-json-depth)", db.Body.Depth)
		case !json.Valid(value):
			s.Stop(atDocument(len(body.docs), strictjson.Value(name, value, new(any))))
		}
		if value != nil && (pastLimit == nil || slices.Contains(revisionFields, name)) {
			fields[name] = value
		}
	})
	if err := s.Err(); err != nil {
		return err
	}
	for name, value := range fields {
		if pastLimit != nil && !slices.Contains(revisionFields, name) {
			delete(fields, name)
		} else {
			body.kept += int64(len(name) + len(value) + fieldOverhead)
		}
	}
	if budget := pushBudget * db.Body.Size; body.kept > budget {
		return apierr.TooLarge("the documents together are larger than %d bytes (%d times --max-json-size); lower batch_size", budget, pushBudget)
	}
	doc, err := documentOf(fields)
	if err != nil {
		return atDocument(len(body.docs), err)
	}
	doc.pastLimit = cmp.Or(checkID(doc.id), pastLimit)
	body.docs = append(body.docs, doc)
	return nil
}
