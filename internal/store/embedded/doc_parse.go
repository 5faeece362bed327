package embedded

import (
	"bytes"
	"mime/multipart"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/revid"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

const (
	// maxDocumentSize is CouchDB's default. Attachments do not count.
	maxDocumentSize = 8_000_000
	// maxIDSize keeps one tenant's ids from slowing the index that all share.
	maxIDSize = 16 << 10
)

var (
	errNeedsRev = apierr.BadRequest("When `new_edits: false`, the document needs `_rev` or `_revisions` specified")

	// ignoredMembers are those that a read adds, so that a client may send back what it got.
	ignoredMembers = []string{"_revs_info", "_local_seq", "_conflicts", "_deleted_conflicts"}
	storedMembers  = []string{"_access", "_replication_state", "_replication_state_time", "_replication_state_reason", "_replication_id", "_replication_stats"}
)

func invalidDocument(format string, args ...any) error {
	return apierr.New(http.StatusBadRequest, "doc_validation", format, args...)
}

func illegalID(reason string) *apierr.Error {
	return apierr.New(http.StatusBadRequest, "illegal_docid", "%s", reason)
}

func checkID(id string) error {
	switch {
	case id == "":
		return illegalID("Document id must not be empty")
	case id == designPrefix || id == storage.LocalPrefix:
		return illegalID("Illegal document id `" + id + "`")
	case len(id) > maxIDSize:
		return illegalID("Document id is too long")
	case !utf8.ValidString(id):
		return illegalID("Document id must be valid UTF-8")
	case id[0] == '_' && !strings.HasPrefix(id, designPrefix) && !strings.HasPrefix(id, storage.LocalPrefix):
		return illegalID("Only reserved document ids may start with underscore.")
	}
	return nil
}

func parseID(value rawjson.Value) (string, error) {
	id, ok := value.Text()
	if !ok {
		return "", illegalID("Document id must be a string")
	}
	return id, checkID(id)
}

func parseRev(text string) (revtree.Rev, error) {
	rev, err := revid.Parse(text)
	if err != nil {
		return rev, storage.ErrRevFormat
	}
	return rev, nil
}

// rev is the revision that a query string names, as a path of one or none.
func (all params) rev() ([]revtree.Rev, error) {
	text, ok := all.lookup("rev")
	if !ok {
		return nil, nil
	}
	rev, err := parseRev(text)
	return []revtree.Rev{rev}, err
}

func parseRevValue(value rawjson.Value) (revtree.Rev, error) {
	text, _ := value.Text()
	return parseRev(text)
}

func parseRevList(list rawjson.Value) ([]revtree.Rev, error) {
	if list.Kind() != rawjson.Array {
		return nil, apierr.BadRequest("Invalid list of revisions")
	}
	revs := []revtree.Rev{}
	for value := range list.Elements() {
		if len(revs) == maxRevisions {
			return nil, errTooManyRevisions
		}
		rev, err := parseRevValue(value)
		if err != nil {
			return nil, err
		}
		revs = append(revs, rev)
	}
	return revs, nil
}

// parseHistory reads _revisions.
func parseHistory(history rawjson.Value) (path []revtree.Rev, err error) {
	gen, ok := history.Get("start").Int()
	if !ok {
		return nil, invalidDocument("_revisions.start isn't an integer.")
	}
	ids := history.Get("ids")
	if ids.Kind() != rawjson.Array {
		return nil, invalidDocument("_revisions.ids isn't a array.")
	}
	for id := range ids.Elements() {
		if len(path) == maxRevisions {
			return nil, errTooManyRevisions
		}
		hash, ok := id.Text()
		if !ok {
			return nil, invalidDocument("RevId isn't a string")
		}
		if gen < 0 || gen > revid.MaxGeneration {
			return nil, invalidDocument("_revisions.start is out of range for its ids.")
		}
		rev, err := revid.New(gen, hash)
		if err != nil {
			return nil, invalidDocument("RevId isn't a valid hexadecimal")
		}
		path = append(path, rev)
		gen--
	}
	return path, nil
}

// incomingDocument is a document from a client, whose attachments are not yet stored.
type incomingDocument struct {
	storage.Edit
	// sources has one entry for each of the Edit's Attachments.
	sources []attachmentSource
	// parts is the rest of a multipart request, or nil.
	parts *multipart.Reader
}

// parseDocument takes CouchDB's own members out of a document. The ID is empty if it has none.
func parseDocument(value rawjson.Value) (*incomingDocument, error) {
	if value.Kind() != rawjson.Object {
		return nil, apierr.BadRequest("Document must be a JSON object")
	}
	doc := &incomingDocument{}
	var body []byte
	for name, member := range value.Members() {
		// A name can hide its underscore in an escape.
		if name[1] == '_' || bytes.HasPrefix(name[1:], []byte(`\u`)) {
			text, _ := name.Text()
			if text[0] == '_' && !slices.Contains(storedMembers, text) {
				if err := doc.takeSpecial(text, member); err != nil {
					return nil, err
				}
				continue
			}
		}
		if len(body)+len(name)+len(member)+len("{:}") > maxDocumentSize {
			id, _ := value.Get("_id").Text()
			return nil, apierr.New(http.StatusRequestEntityTooLarge, "document_too_large", "%s", id)
		}
		if body == nil {
			body = append(make([]byte, 0, min(len(value), 64<<10)), '{')
		}
		body = rawjson.AppendMember(body, name, member)
	}
	if body == nil {
		body = []byte{'{'}
	}
	body = append(body, '}')
	doc.JSON = body
	return doc, nil
}

func (doc *incomingDocument) takeSpecial(name string, value rawjson.Value) (err error) {
	switch kind := value.Kind(); {
	case name == "_id":
		doc.ID, err = parseID(value)
	case name == "_rev":
		if doc.Path == nil {
			doc.Path = make([]revtree.Rev, 1)
			doc.Path[0], err = parseRevValue(value)
		}
	case name == "_revisions" && kind == rawjson.Object:
		doc.Path, err = parseHistory(value)
	case name == "_deleted" && (kind == rawjson.True || kind == rawjson.False):
		doc.Deleted = kind == rawjson.True
	case name == "_attachments" && kind == rawjson.Object:
		err = doc.parseAttachments(value)
	case !slices.Contains(ignoredMembers, name):
		err = invalidDocument("Bad special document member: %s", name)
	}
	return err
}
