package proxy

import (
	"slices"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
)

// maxListedDocuments is the most documents of a bulk write that can be refused one by one.
const maxListedDocuments = 100_000

// CouchDB writes a revision into the ETag header and an attachment's type into Content-Type, as they were stored.
// A line break in either would let a user end that reply early and forge the next, which may be someone else's.
const (
	badRevision    = "a revision must be a string of under 64 KiB, without control characters"
	badContentType = "an attachment's content_type must be under 64 KiB, without control characters"
)

// unreadableAttachment is refused because PouchDB fetches each attachment by its URL, and one that fails stops the pull.
const unreadableAttachment = "no URL could name this attachment: its name, or its document's id, has . or .. as a path segment"

const reservedLocalID = "ids that begin like this one are kept for viewers' own _local documents"

// document is the place of a document in a body, and what was found in it.
type document struct {
	jsonscan.Span
	// id and rev are the places of those members' values, or empty.
	id, rev jsonscan.Span
	deleted bool
	// refusal is why the document must not be stored, or "".
	refusal string
}

// bulkDocs is the structure of a _bulk_docs body.
type bulkDocs struct {
	// list is the place of the array of documents.
	list      jsonscan.Span
	documents []document
	// wellFormed means that docs is a list of objects. The store refuses any other body whole.
	wellFormed bool
	// tooMany means that documents holds only the first maxListedDocuments. None of the rest has a refusal.
	tooMany bool
}

func scanBulkDocs(s *jsonscan.Scanner) (bulk bulkDocs, err error) {
	var refusal string
	s.Object(func(name string) {
		switch {
		case name != "docs":
			s.Skip()
			return
		case bulk.list.Len() > 0:
			s.Stop(apierr.BadRequest("the body has docs twice"))
		}
		bulk.wellFormed = s.Peek() == '['
		bulk.list = s.Array(func() {
			bulk.wellFormed = bulk.wellFormed && s.Peek() == '{'
			doc := scanDocument(s)
			if doc.refusal != "" {
				refusal = doc.refusal
			}
			if bulk.tooMany = len(bulk.documents) == maxListedDocuments; !bulk.tooMany {
				bulk.documents = append(bulk.documents, doc)
			}
		})
	})
	if err := s.End(); err != nil {
		return bulkDocs{}, err
	}
	if refusal != "" && (bulk.tooMany || !bulk.wellFormed) {
		return bulkDocs{}, apierr.BadRequest("%s", refusal)
	}
	return bulk, nil
}

// scanDocument checks every occurrence of a member, since parsers differ on which of two counts.
func scanDocument(s *jsonscan.Scanner) (doc document) {
	checkHeaderValue := func(refusal string) jsonscan.Span {
		first := s.Peek()
		start := s.Offset()
		// Erlang takes an array of numbers for a string.
		if value, ok := s.String(); first == '[' || first == '"' && (!ok || !fitsHeader(value)) {
			doc.refusal = refusal
		}
		return jsonscan.Span{Start: start, End: s.Offset()}
	}
	var dotID, attached bool
	doc.Span = s.Object(func(name string) {
		switch name {
		case "_id":
			s.Peek()
			doc.id.Start = s.Offset()
			id, _ := s.String()
			doc.id.End, dotID = s.Offset(), isDotSegment(id)
			if isOwnLocalID(id) {
				doc.refusal = reservedLocalID
			}
		case "_deleted":
			doc.deleted = s.Peek() == 't'
			s.Skip()
		case "_rev":
			doc.rev = checkHeaderValue(badRevision)
		case "_revisions":
			scanMember(s, "ids", func() { s.Array(func() { checkHeaderValue(badRevision) }) })
		case "_attachments":
			s.Object(func(name string) {
				if attached = true; slices.ContainsFunc(strings.Split(name, "/"), isDotSegment) {
					doc.refusal = unreadableAttachment
				}
				scanMember(s, "content_type", func() { checkHeaderValue(badContentType) })
			})
		default:
			s.Skip()
		}
	})
	if dotID && attached {
		doc.refusal = unreadableAttachment
	}
	return doc
}

// scanMember scans an object, and calls scan for the value of each member with this name.
func scanMember(s *jsonscan.Scanner, wanted string, scan func()) jsonscan.Span {
	return s.Object(func(name string) {
		if name == wanted {
			scan()
		} else {
			s.Skip()
		}
	})
}

func isDotSegment(s string) bool { return s == "." || s == ".." }

// fitsHeader reports whether HTTP allows s as the value of a header.
func fitsHeader(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}
