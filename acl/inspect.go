package acl

import (
	"net/url"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// InspectorRole is the role that an administrator has in any tenant under /__inspect.
const InspectorRole = ident.Member

// inspected is what the console may reach in a tenant's database. Feeds and checkpoints are left
// out, since looking as a member must not disturb that member's devices.
var inspected = []endpoint{databaseItself, document, attachment, designDocument, designAttachment, "_all_docs", "_find", "_refused", historyOf}

// Inspection is what an allowed request under /__inspect does, for its audit line.
type Inspection struct {
	Writes bool
	// Document is the id that the path names, if it names one.
	Document string
}

// InspectDatabase decides a request under /__inspect. path is what follows the database's name, still escaped.
// asMember says that the caller asks to see what one member sees.
func InspectDatabase(caller *ident.Caller, asMember bool, method, path string) (Inspection, error) {
	if !caller.Admin {
		return Inspection{}, apierr.Forbidden("/__inspect/ is for administrators")
	}
	grant, err := UseDatabase(AppDatabase, InspectorRole, method, path)
	if err != nil {
		return Inspection{}, err
	}
	target, inspection := endpoint(grant.Route), Inspection{Writes: grant.Action == WriteDatabase || grant.ChangesHistory(method)}
	switch {
	case !slices.Contains(inspected, target) || grant.Action == RefuseCreation || method == "COPY":
		return inspection, apierr.Forbidden("/__inspect/ serves documents, attachments, _all_docs, _find, _history and _refused")
	case asMember && inspection.Writes:
		return inspection, apierr.Forbidden("a member's view is read-only; leave out the parameter \"as\" to write")
	case !asMember && target == "_refused":
		return inspection, apierr.BadRequest("refused edits are a member's: name one with the parameter \"as\"")
	case target == document || target == attachment || target == historyOf:
		id, rest, _ := strings.Cut(strings.TrimLeft(path, "/"), "/")
		if target == historyOf {
			id = strings.Trim(rest, "/")
		}
		inspection.Document, _ = url.QueryUnescape(id) // UseDatabase has refused a broken escape.
	}
	return inspection, nil
}
