// Package edits applies an app's rules to the documents that a client writes, in whichever way they came.
//
// The store gets each edit as it is written out here, never as the client spelt it.
// So no difference between two JSON parsers can make it store what was not judged.
package edits

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/leaves"
)

// Edit is one document that a client writes.
type Edit struct {
	ID string
	// Replicated marks a revision that is stored as it is, with new_edits=false. History is then
	// its own. Of any other edit, History holds just the revision that it replaces, or nothing.
	Replicated bool
	History    leaves.History
	Deleted    bool

	// Known and Refusal are the verdict. An edit that has neither is to be stored.
	// Known marks a revision that the store has already, or a made-up one, which it must never get.
	Known   bool
	Refusal *apierr.Error
	// Existed is set if the document had a live revision before this edit.
	Existed bool

	// fields lacks those that are kept above.
	fields leaves.Fields
	// attachment is set in place of fields for a write to an attachment's own URL.
	attachment *attachmentChange
}

// Target is what a request's URL and headers say of its one document. Empty parts are taken from the document.
type Target struct {
	ID, Rev    string
	Replicated bool
}

// Parse reads a document. The errors are CouchDB's for the same mistakes.
func Parse(doc []byte, target Target) (*Edit, error) {
	if !json.Valid(doc) || !utf8.Valid(doc) {
		return nil, apierr.BadRequest("invalid UTF-8 JSON")
	}
	text := string(doc)
	if !gjson.Parse(text).IsObject() {
		return nil, apierr.BadRequest("Document must be a JSON object")
	}
	fields := leaves.FieldsOf(text)
	e := &Edit{ID: target.ID, Replicated: target.Replicated, fields: fields.Without("_id", "_rev", "_revisions", "_deleted")}
	switch id := fields.Get("_id"); {
	case e.ID != "":
	case !id.Exists():
		var random [16]byte
		_, _ = rand.Read(random[:]) // It never fails.
		e.ID = hex.EncodeToString(random[:])
	case id.Type != gjson.String:
		return nil, illegalID("Document id must be a string")
	default:
		e.ID = id.Str
	}
	deleted := fields.Get("_deleted")
	if deleted.Exists() && !deleted.IsBool() {
		return nil, apierr.New(http.StatusBadRequest, "doc_validation", "Bad special document member: _deleted")
	}
	e.Deleted = deleted.Bool()
	if err := checkID(e.ID); err != nil {
		return nil, err
	}
	return e, e.readHistory(fields, target.Rev)
}

func illegalID(reason string) error {
	return apierr.New(http.StatusBadRequest, "illegal_docid", "%s", reason)
}

func checkID(id string) error {
	kind, name, _ := strings.Cut(id, "/")
	switch {
	case id == "":
		return illegalID("Document id must not be empty")
	case !utf8.ValidString(id):
		return illegalID("Document id must be valid UTF-8")
	case id[0] == '_' && (name == "" || kind != "_design" && kind != "_local"):
		return illegalID("Only reserved document ids may start with underscore.")
	}
	return nil
}

// IsLocal reports whether the edit is of a _local document.
func (e *Edit) IsLocal() bool { return strings.HasPrefix(e.ID, "_local/") }

// IsOrdinary reports whether the edit is of a document that rules apply to.
func (e *Edit) IsOrdinary() bool { return !e.IsLocal() && !leaves.IsDesign(e.ID) }

func (e *Edit) readHistory(fields leaves.Fields, named string) error {
	errFormat := apierr.BadRequest("Invalid rev format")
	switch rev, revisions := fields.Get("_rev"), fields.Get("_revisions"); {
	case revisions.Exists():
		if e.History = leaves.HistoryOf(gjson.Parse(leaves.FieldsOf(revisions.Raw).JSON())); len(e.History) == 0 {
			return errFormat
		}
	case rev.Exists():
		e.History = leaves.History{rev.Str}
	case named != "":
		e.History = leaves.History{named}
	case e.Replicated && !e.IsLocal():
		return apierr.BadRequest("When `new_edits: false`, the document needs `_rev` or `_revisions` specified")
	default:
		return nil
	}
	if named != "" && named != e.History.Rev() {
		return apierr.BadRequest("Document rev from request body and query string have different values")
	}
	if !e.Replicated {
		e.History = e.History[:1]
	}
	if !e.IsLocal() && slices.ContainsFunc(e.History, func(rev string) bool { return !leaves.IsCanonicalRev(rev) }) {
		return errFormat
	}
	return nil
}

// Rev is the first of History, or "".
func (e *Edit) Rev() string { return e.History.Rev() }

// AppendJSON appends the document that the store is to get.
func (e *Edit) AppendJSON(out []byte) []byte {
	head := leaves.Fields{{Name: "_id", Value: leaves.Quote(e.ID)}}
	if e.Rev() != "" {
		head = head.With("_rev", leaves.Quote(e.Rev()))
	}
	if e.Replicated && !e.IsLocal() {
		head = head.With("_revisions", e.History.JSON())
	}
	if e.Deleted {
		head = head.With("_deleted", "true")
	}
	return append(head, e.fields...).AppendJSON(out)
}
