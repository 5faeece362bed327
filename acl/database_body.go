package acl

import (
	"net/http"
	"net/url"
	"strings"

	"couchgate/internal/protocol/apierr"
)

// BodyKind is what CouchDB reads as the body of a request.
type BodyKind int

// The kinds of body.
const (
	// NoBody is that of a request whose handler reads none.
	NoBody BodyKind = iota
	// QueryBody is read whole or not at all, and is not stored as a document.
	QueryBody
	// DocumentBody is one document, as JSON or, in a PUT, as multipart/related.
	DocumentBody
	// BulkDocsBody is a list of documents.
	BulkDocsBody
	// AttachmentBody is an attachment's bytes.
	AttachmentBody
)

func bodyKind(method string, target endpoint) BodyKind {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodDelete, "COPY":
		return NoBody
	case http.MethodPut:
		switch target {
		case databaseItself:
			return NoBody
		case document, designDocument, localDocument:
			return DocumentBody
		case attachment, designAttachment:
			return AttachmentBody
		}
	case http.MethodPost:
		switch target {
		case "_compact", "_ensure_full_commit", "_view_cleanup", refusedEdit:
			return NoBody
		case databaseItself:
			return DocumentBody
		case "_bulk_docs":
			return BulkDocsBody
		}
	}
	return QueryBody
}

// WholeStoreBody tells the kind of body of a request under /__couchdb/ that has one.
// database is the first segment of its path, and subpath the rest, still escaped.
func WholeStoreBody(method, database, subpath string) (BodyKind, error) {
	if method != http.MethodPut && method != http.MethodPost {
		return bodyKind(method, unlisted), nil
	}
	if strings.HasPrefix(database, "_") && subpath == "" && database != "_users" && database != "_replicator" {
		return QueryBody, nil // An endpoint of the server, such as _replicate.
	}
	target, _, err := classify(subpath)
	if meant, _ := url.PathUnescape(subpath); err == nil && target == unlisted && strings.Contains(meant, "/_rewrite") {
		// The rule could lead to any handler, so there is no telling how much of the body would be read.
		err = apierr.BadRequest("a request to _rewrite cannot have a body; send it to the path that it is rewritten to")
	}
	return bodyKind(method, target), err
}
