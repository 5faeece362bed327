package acl

import (
	"net/url"
	"strings"

	"couchgate/internal/protocol/apierr"
)

// endpoint is what a path below a database names, written as a route.
type endpoint string

// The endpoints whose paths hold a name of the client's. All others are known by their own path.
const (
	databaseItself   endpoint = ""
	document         endpoint = ":doc"
	attachment       endpoint = ":doc/:attachment"
	designDocument   endpoint = "_design/:name"
	designAttachment endpoint = "_design/:name/:attachment"
	localDocument    endpoint = "_local/:id"
	view             endpoint = "_design/:name/_view/:view"
	viewInfo         endpoint = "_design/:name/_info"
	oneIndex         endpoint = "_index/:index"
	refusedEdit      endpoint = "_refused/:id"
	historyOf        endpoint = "_history/:id"
	// unlisted is any path that has no rule.
	unlisted endpoint = "*"
)

// classify reads an escaped path below a database as CouchDB will: empty segments
// are dropped, each of the others is unescaped, and + is a space.
func classify(path string) (e endpoint, localID string, err error) {
	var room [6]string
	parts := room[:0]
	for raw := range strings.SplitSeq(path, "/") {
		if raw == "" {
			continue
		}
		part, err := url.QueryUnescape(raw)
		if err != nil {
			return unlisted, "", apierr.BadRequest("the path has a broken percent escape")
		}
		// Dots between escaped slashes are part of a name. The way to the store checks that no proxy resolves those.
		if part == "." || part == ".." {
			return unlisted, "", apierr.BadRequest("a path cannot have . or .. segments")
		}
		// The slash in the id of a design or local document may be escaped.
		if kind, name, escaped := strings.Cut(part, "/"); len(parts) == 0 && escaped && (kind == "_design" || kind == "_local") {
			parts, part = append(parts, kind), name
		}
		if len(parts) < len(room) {
			parts = append(parts, part)
		}
	}
	switch {
	case len(parts) == 0:
		return databaseItself, "", nil
	case parts[0] == "_local":
		return classifyLocal(parts[1:])
	case parts[0] == "_design":
		return classifyDesign(parts[1:]), "", nil
	case strings.HasPrefix(parts[0], "_"):
		return classifyNamed(parts), "", nil
	case len(parts) == 1:
		return document, "", nil
	}
	return attachment, "", nil
}

// classifyLocal reads what follows _local. Its refusals are in CouchDB's words, which clients compare.
func classifyLocal(parts []string) (e endpoint, localID string, err error) {
	switch {
	case len(parts) == 0 || parts[0] == "":
		return unlisted, "", apierr.BadRequest("Invalid _local document id.")
	case len(parts) > 1:
		return unlisted, "", apierr.BadRequest("_local documents do not accept attachments.")
	}
	return localDocument, parts[0], nil
}

// classifyDesign reads what follows _design. Whatever else starts with _ runs code that can reach past the database.
func classifyDesign(parts []string) endpoint {
	switch {
	case len(parts) == 0 || parts[0] == "":
		return unlisted
	case len(parts) == 1:
		return designDocument
	case !strings.HasPrefix(parts[1], "_"):
		return designAttachment
	case parts[1] == "_info" && len(parts) == 2:
		return viewInfo
	case parts[1] == "_view" && (len(parts) == 3 || len(parts) == 4 && parts[3] == "queries"):
		return view
	}
	return unlisted
}

func classifyNamed(parts []string) endpoint {
	switch {
	case len(parts) == 1 && !strings.Contains(parts[0], "/"):
		return endpoint(parts[0])
	case parts[0] == "_refused" && len(parts) == 2:
		return refusedEdit
	case parts[0] == "_history" && len(parts) == 2:
		return historyOf
	case parts[0] == "_index" && len(parts) > 1:
		return oneIndex
	case len(parts) == 2 && (parts[0] == "_compact" || (parts[0] == "_all_docs" || parts[0] == "_design_docs") && parts[1] == "queries"):
		return endpoint(parts[0])
	}
	return unlisted
}
