package acl

import (
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// DatabaseKind is how a deployment offers a database.
type DatabaseKind int

// The kinds of database.
const (
	// AppDatabase is each tenant's own, and is created on first use.
	AppDatabase DatabaseKind = iota
	// SelfServiceDatabase is each tenant's own, and is created and deleted by its owner.
	SelfServiceDatabase
	// SharedReadOnly is one database that everybody reads.
	SharedReadOnly
	// SharedReadWrite is one database that everybody reads and writes.
	SharedReadWrite
)

// databaseAction is what becomes of an allowed request to a database.
type databaseAction int

// The actions. Those without a comment are plain forwarding, of a request that does what the name says.
const (
	readDatabase databaseAction = iota
	WriteDatabase
	// DescribeDatabase is a read whose reply holds the database's name.
	DescribeDatabase
	// FollowDatabase is a read of the change feed.
	FollowDatabase
	// CreateDatabase makes the database, unless it exists.
	CreateDatabase
	// DeleteDatabase erases the database.
	DeleteDatabase
	// RefuseCreation creates nothing, but still tells the caller if the database exists.
	RefuseCreation
	// RefuseDocuments answers a bulk write with a refusal for each document, so that a sync goes on.
	RefuseDocuments
	// useLocal reads or writes a _local document.
	useLocal
	// UseOwnLocal does so among _local documents that are the caller's alone.
	UseOwnLocal
	// UseRules is a request to one of the endpoints that rules add.
	UseRules
)

// DatabaseGrant is the verdict on an allowed request.
type DatabaseGrant struct {
	Action databaseAction
	// AsOwner sends the request with a database admin's rights.
	AsOwner bool
	// WritesDocuments marks a write that an app's rules must see. The only other writes are to indexes and design documents' attachments.
	WritesDocuments bool
	// Attachment marks bodies that are the client's own bytes, and not JSON.
	Attachment bool
	// Body is what the store reads as the request's body.
	Body BodyKind
	// LocalID is the name after "_local/", if the request is for such a document.
	LocalID string
	// Route is the pattern that the path matched. There are few of them.
	Route string
}

type databaseRule struct {
	methods []string
	floor   ident.Role
	action  databaseAction
}

// selfServiceOwner is the floor of what only an owner may do, and only in a self-service database.
const selfServiceOwner ident.Role = "self-service owner"

var (
	fetching = []string{http.MethodGet, http.MethodHead}
	querying = []string{http.MethodGet, http.MethodHead, http.MethodPost}
	posting  = []string{http.MethodPost}
	storing  = []string{http.MethodPut, http.MethodDelete}
	copying  = []string{"COPY"}
)

// databaseRules is all that a client can do below a database. What is not here is refused.
var databaseRules = map[endpoint][]databaseRule{
	databaseItself: {
		{fetching, ident.Viewer, DescribeDatabase},
		{posting, ident.Member, WriteDatabase},
		{[]string{http.MethodPut}, selfServiceOwner, CreateDatabase},
		{[]string{http.MethodDelete}, selfServiceOwner, DeleteDatabase},
	},
	// A COPY writes its Destination, which can be any document, whatever its source.
	document:         {{fetching, ident.Viewer, readDatabase}, {storing, ident.Member, WriteDatabase}, {copying, ident.Member, WriteDatabase}},
	designDocument:   {{fetching, ident.Viewer, readDatabase}, {storing, selfServiceOwner, WriteDatabase}, {copying, ident.Member, WriteDatabase}},
	localDocument:    {{fetching, ident.Viewer, useLocal}, {storing, ident.Viewer, useLocal}, {copying, ident.Member, WriteDatabase}},
	attachment:       {{fetching, ident.Viewer, readDatabase}, {storing, ident.Member, WriteDatabase}},
	designAttachment: {{fetching, ident.Viewer, readDatabase}, {storing, selfServiceOwner, WriteDatabase}},
	view:             {{querying, ident.Viewer, readDatabase}},
	viewInfo:         {{fetching, ident.Viewer, readDatabase}},
	refusedEdit:      {{[]string{http.MethodPost, http.MethodDelete}, ident.Viewer, UseRules}},
	historyOf:        {{fetching, ident.Viewer, UseRules}, {posting, ident.Member, UseRules}, {[]string{http.MethodDelete}, ident.Owner, UseRules}},
	oneIndex:         {{[]string{http.MethodPost, http.MethodDelete}, ident.Owner, WriteDatabase}},

	"_all_docs":           {{querying, ident.Viewer, readDatabase}},
	"_bulk_docs":          {{posting, ident.Member, WriteDatabase}},
	"_bulk_get":           {{posting, ident.Viewer, readDatabase}},
	"_changes":            {{querying, ident.Viewer, FollowDatabase}},
	"_compact":            {{posting, ident.Owner, readDatabase}},
	"_design_docs":        {{querying, ident.Viewer, readDatabase}},
	"_ensure_full_commit": {{posting, ident.Viewer, readDatabase}},
	"_explain":            {{posting, ident.Viewer, DescribeDatabase}},
	"_find":               {{posting, ident.Viewer, readDatabase}},
	"_index":              {{fetching, ident.Viewer, readDatabase}, {posting, ident.Owner, WriteDatabase}},
	"_missing_revs":       {{posting, ident.Viewer, readDatabase}},
	"_refused":            {{[]string{http.MethodGet}, ident.Viewer, UseRules}},
	"_select":             {{storing, ident.Viewer, UseRules}},
	"_revs_diff":          {{posting, ident.Viewer, readDatabase}},
	"_revs_limit":         {{fetching, ident.Viewer, readDatabase}},
	"_view_cleanup":       {{posting, ident.Owner, readDatabase}},
}

// ChangesHistory reports whether a request restores or erases versions of a document.
func (g DatabaseGrant) ChangesHistory(method string) bool {
	return endpoint(g.Route) == historyOf && !slices.Contains(fetching, method)
}

// UseDatabase decides a request to a database. path is what follows the database's
// name, still escaped. role is the caller's in the tenant, and is ignored for a shared database.
func UseDatabase(kind DatabaseKind, role ident.Role, method, path string) (DatabaseGrant, error) {
	switch kind {
	case SharedReadOnly:
		role = ident.Viewer
	case SharedReadWrite:
		role = ident.Member
	case AppDatabase, SelfServiceDatabase:
		if err := CheckDatabaseAccess(role); err != nil {
			return DatabaseGrant{}, err
		}
	}
	target, localID, err := classify(path)
	if err != nil {
		return DatabaseGrant{}, err
	}
	if target == "_revs_limit" && method == http.MethodPut {
		return DatabaseGrant{}, errUnlisted
	}
	rule, err := ruleFor(target, method)
	if err != nil {
		return DatabaseGrant{}, err
	}
	// The owner of a self-service database may also write its design documents, and create and delete it.
	manages := kind == SelfServiceDatabase && role == ident.Owner
	grant := DatabaseGrant{
		Action:          rule.action,
		AsOwner:         rule.floor == ident.Owner || manages && rule.action == WriteDatabase,
		WritesDocuments: rule.action == WriteDatabase && target != "_index" && target != oneIndex && target != designAttachment,
		Attachment:      target == attachment || target == designAttachment,
		Body:            bodyKind(method, target),
		LocalID:         localID,
		Route:           string(target),
	}
	if rule.action == useLocal && role == ident.Viewer {
		grant.Action = UseOwnLocal
	}
	if allowed := manages || rule.floor != selfServiceOwner && role.AtLeast(rule.floor); allowed {
		return grant, nil
	}

	// The request is refused. Two refusals need an answer of their own, in place of an error.
	switch {
	case rule.action == CreateDatabase:
		grant.Action = RefuseCreation
	case target == "_bulk_docs":
		grant.Action = RefuseDocuments
	default:
		return DatabaseGrant{}, databaseRefusal(kind, role, rule.floor, method, target)
	}
	return grant, nil
}

func ruleFor(target endpoint, method string) (databaseRule, error) {
	rules, listed := databaseRules[target]
	if !listed && method == http.MethodPut && isIllegalID(target) {
		return databaseRule{}, apierr.New(http.StatusBadRequest, "illegal_docid", "Only reserved document ids may start with underscore.")
	}
	if !listed {
		return databaseRule{}, errUnlisted
	}
	for _, rule := range rules {
		if slices.Contains(rule.methods, method) {
			return rule, nil
		}
	}
	var allowed []string
	for _, rule := range rules {
		allowed = append(allowed, rule.methods...)
	}
	return databaseRule{}, onlyMethods(allowed)
}

// withheldEndpoints are those that CouchDB has below a database, and that have no rule.
var withheldEndpoints = []endpoint{
	"_design_docs", "_local_docs", "_nouveau_cleanup", "_partition", "_purge", "_purged_infos", "_purged_infos_limit",
	"_revs_limit", "_search_cleanup", "_security", "_shards", "_sync_shards", "_temp_view",
}

// isIllegalID reports whether CouchDB would take a name that has no rule for a document's id, and refuse it.
func isIllegalID(target endpoint) bool {
	return target != unlisted && !slices.Contains(withheldEndpoints, target)
}

var errUnlisted = apierr.Forbidden("this endpoint is not available through couchgate; administrators reach all of CouchDB under /__couchdb/")

func onlyMethods(allowed []string) error {
	list := strings.Join(allowed, ",")
	return apierr.New(http.StatusMethodNotAllowed, "method_not_allowed", "Only %s allowed", list).WithHeader("Allow", list)
}

func databaseRefusal(kind DatabaseKind, role, floor ident.Role, method string, target endpoint) error {
	switch {
	case kind == SharedReadOnly:
		return apierr.Forbidden("this shared database is read-only")
	case kind == SharedReadWrite:
		return apierr.Forbidden("%s /:db/%s is not allowed in a shared database", method, target)
	case floor == selfServiceOwner:
		return apierr.Forbidden("%s /:db/%s is for the tenant's owner, and only in a --self-service database", method, target)
	}
	return apierr.Forbidden("%s /:db/%s needs the role %s, and yours in this tenant is %s", method, target, floor, role)
}
