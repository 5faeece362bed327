// Package edits reads the documents that a client writes, in whichever way they came.
//
// The store gets each edit as it is written out here, never as the client spelt it.
// So no difference between two JSON parsers can make it store what was not judged.
package edits

import (
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/leaves"
)

// maxHistory bounds the ancestors of a pushed revision that are looked at. The store keeps as many.
const maxHistory = 1000

// Edit is one document that a client writes.
type Edit struct {
	ID string
	// Replicated marks a revision that was pushed, with new_edits=false. History is then
	// its own. Of any other edit, History holds just the revision that it replaces, or nothing.
	Replicated bool
	History    leaves.History
	Deleted    bool
	// Fields has the content, without the id and the attachments.
	Fields leaves.Fields
	Files  []File
	// OfOneFile marks a write to an attachment's own URL. Files then has just that one, and the rest of the document stays.
	OfOneFile bool
	// NeedsDocument makes the write a 404 unless there is a live document.
	NeedsDocument bool
	// Sent is the document as the client sent it, if it is one to keep when it is refused.
	Sent string
	// HasLiveSibling says that a live leaf of the same document was pushed with it.
	HasLiveSibling bool
	// RestoresOver is set if the edit writes an earlier version again. It is the document's last live version.
	RestoresOver string

	// Refusal and StoredRev are the outcome. An edit that needed no write has neither.
	Refusal   *apierr.Error
	StoredRev string
	// Waits says that it is judged again once another document has arrived.
	Waits bool
}

// Target is what a request's URL and headers say of its one document. Empty parts are taken from the document.
type Target struct {
	ID, Rev    string
	Replicated bool
}

var (
	// computed lists the members that the store ignores in a write, and kept the others with an underscore that it accepts.
	computed = []string{"_id", "_rev", "_revisions", "_deleted", "_attachments", "_conflicts", "_deleted_conflicts", "_revs_info", "_local_seq"}
	kept     = []string{"_replication_state", "_replication_state_time", "_replication_state_reason", "_replication_id", "_replication_stats"}
)

// Content takes what the store computes, and the attachments, from a document's fields.
func Content(fields leaves.Fields) leaves.Fields { return fields.Without(computed...) }

// Parse reads a document. The errors are CouchDB's for the same mistakes.
func Parse(text string, target Target) (e *Edit, err error) {
	if !gjson.Valid(text) || !utf8.ValidString(text) {
		return nil, apierr.BadRequest("invalid UTF-8 JSON")
	}
	if !gjson.Parse(text).IsObject() {
		return nil, apierr.BadRequest("Document must be a JSON object")
	}
	fields := leaves.FieldsOf(text)
	e = &Edit{ID: target.ID, Replicated: target.Replicated, Fields: Content(fields)}
	switch id := fields.Get("_id"); {
	case e.ID != "":
	case !id.Exists():
		e.ID = RandomHash()
	case id.Type != gjson.String:
		return nil, illegalID("Document id must be a string")
	default:
		e.ID = id.Str
	}
	// The index keeps the id, and must not keep the whole request with it.
	e.ID = strings.Clone(e.ID)
	deleted := fields.Get("_deleted")
	if deleted.Exists() && !deleted.IsBool() {
		return nil, badMember("_deleted")
	}
	for _, field := range e.Fields {
		if strings.HasPrefix(field.Name, "_") && !slices.Contains(kept, field.Name) {
			return nil, badMember(field.Name)
		}
	}
	e.Deleted = deleted.Bool()
	if e.Files, err = parseFiles(fields.Get("_attachments")); err == nil {
		err = checkID(e.ID)
	}
	if err == nil {
		err = e.readHistory(fields, target.Rev)
	}
	return e, err
}

// RandomHash looks like the hash of a revision, or an id that the store has chosen.
func RandomHash() string {
	var random [16]byte
	_, _ = rand.Read(random[:]) // It never fails.
	return hex.EncodeToString(random[:])
}

func badMember(name string) error {
	return apierr.New(http.StatusBadRequest, "doc_validation", "Bad special document member: %s", name)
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

// Size is about how many bytes the fields and the files have.
func (e *Edit) Size() (size int64) {
	for _, field := range e.Fields {
		size += int64(len(field.Name) + len(field.Value))
	}
	for _, f := range e.Files {
		size += f.Length
	}
	return size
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
		e.History = leaves.History{strings.Clone(rev.Str)}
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
	if e.History = e.History[:min(len(e.History), maxHistory)]; !e.Replicated {
		e.History = e.History[:1]
	}
	if !e.IsLocal() && slices.ContainsFunc(e.History, func(rev string) bool { return !leaves.IsCanonicalRev(rev) }) {
		return errFormat
	}
	return nil
}

// Rev is the first of History, or "".
func (e *Edit) Rev() string { return e.History.Rev() }
