package embedded

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/storage"
)

const designPrefix = storage.DesignPrefix

type handler func(*call) error

// methods has the handlers of one resource. The one for GET serves HEAD too.
type methods map[string]handler

var serverRoutes = map[string]methods{
	"":              {"GET": (*call).welcome},
	"_up":           {"GET": (*call).up},
	"_uuids":        {"GET": (*call).uuids},
	"_session":      {"GET": (*call).getSession, "POST": (*call).signIn, "DELETE": (*call).signOut},
	"_all_dbs":      {"GET": serverAdmin((*call).allDatabases)},
	"_dbs_info":     {"GET": serverAdmin((*call).allDatabasesInfo), "POST": serverAdmin(withObject((*call).someDatabasesInfo))},
	"_db_updates":   {"GET": serverAdmin((*call).databaseUpdates)},
	"_active_tasks": {"GET": serverAdmin((*call).activeTasks)},
}

// clusterRoutes are those parts of a CouchDB server that have no meaning here.
var clusterRoutes = []string{"_replicate", "_scheduler", "_node", "_membership", "_cluster_setup", "_reshard", "_utils", "_search_analyze", "_nouveau_analyze"}

// databaseRoutes need a member, unless they ask for more.
var databaseRoutes = map[string]methods{
	"":                    {"GET": (*call).databaseInfo, "POST": (*call).postDocument, "DELETE": (*call).deleteDatabase},
	"_all_docs":           {"GET": allDocs.serve, "POST": allDocs.serve},
	"_design_docs":        {"GET": designDocs.serve, "POST": designDocs.serve},
	"_local_docs":         {"GET": localDocs.serve, "POST": localDocs.serve},
	"_changes":            {"GET": (*call).changes, "POST": (*call).changes},
	"_bulk_docs":          {"POST": withObject((*call).bulkDocs)},
	"_bulk_get":           {"POST": (*call).bulkGet},
	"_revs_diff":          {"POST": withObject((*call).revsDiff)},
	"_missing_revs":       {"POST": withObject((*call).missingRevs)},
	"_ensure_full_commit": {"POST": (*call).ensureFullCommit},
	"_find":               {"POST": (*call).find},
	"_explain":            {"POST": (*call).explain},
	"_index":              {"GET": (*call).listIndexes, "POST": withObject((*call).createIndex)},
	"_compact":            {"POST": databaseAdmin((*call).compact)},
	"_view_cleanup":       {"POST": databaseAdmin((*call).viewCleanup)},
	"_purge":              {"POST": serverAdmin(withObject((*call).purge))},
	"_security":           {"GET": (*call).getSecurity, "PUT": databaseAdmin((*call).putSecurity)},
	"_revs_limit":         {"GET": (*call).getRevsLimit, "PUT": databaseAdmin((*call).putRevsLimit)},
}

var (
	listings          = map[string]listing{"_all_docs": allDocs, "_design_docs": designDocs, "_local_docs": localDocs}
	documentMethods   = methods{"GET": (*call).getDocument, "PUT": (*call).putDocument, "DELETE": (*call).deleteDocument, "COPY": (*call).copyDocument}
	attachmentMethods = methods{"GET": (*call).getAttachment, "PUT": (*call).putAttachment, "DELETE": (*call).deleteAttachment}
)

// target is the document, and perhaps the attachment, that a path names.
type target struct{ id, attachment string }

func (m methods) serve(c *call) error {
	method := c.r.Method
	if method == http.MethodHead {
		method = http.MethodGet
	}
	if handle, ok := m[method]; ok {
		return handle(c)
	}
	names := slices.Collect(maps.Keys(m))
	if m[http.MethodGet] != nil {
		names = append(names, http.MethodHead)
	}
	slices.Sort(names)
	allowed := strings.Join(names, ",")
	return apierr.New(http.StatusMethodNotAllowed, "method_not_allowed", "Only %s allowed", allowed).WithHeader("Allow", allowed)
}

func notImplemented(format string, args ...any) *apierr.Error {
	e := apierr.New(http.StatusNotImplemented, "not_implemented", format, args...)
	e.Reason += "; use CouchDB (--couchdb-url)"
	return e
}

func (c *call) route() error {
	path := splitPath(c.r.URL.EscapedPath())
	var name string
	if len(path) > 0 {
		name = path[0]
	}
	c.tenant = c.tenants.enter(name)
	defer func() { c.tenants.leave(c.tenant, c.bodyBytes) }()
	route, isServer := serverRoutes[name]
	isCluster := slices.Contains(clusterRoutes, name)
	isCreation := len(path) == 1 && c.r.Method == http.MethodPut
	err := c.inSnapshot(func(s storage.Snapshot) (err error) {
		if err := c.authenticate(s); err != nil || isServer || isCluster || isCreation {
			return err
		}
		if c.db, err = s.DatabaseNamed(name); err == nil && c.isPlainRead(path) {
			c.fetched, err = s.Document(c.db.ID, path[1], storage.WithContent)
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case isServer:
		return route.serve(c)
	case isCluster:
		return notImplemented("The embedded store has no %s", name)
	case isCreation:
		return c.createDatabase(name)
	}
	if err := c.requireMember(); err != nil {
		return err
	}
	return c.routeInDatabase(path[1:])
}

// isPlainRead is true of a GET of a document without options. That is the commonest request,
// so route reads the document in the same snapshot as the database.
func (c *call) isPlainRead(path []string) bool {
	return len(path) == 2 && path[1][0] != '_' && len(c.query) == 0 && c.r.Method == http.MethodGet
}

func (c *call) routeInDatabase(path []string) error {
	if len(path) == 0 {
		return databaseRoutes[""].serve(c)
	}
	if route, ok := databaseRoutes[path[0]]; ok && len(path) == 1 {
		return route.serve(c)
	}
	switch first := path[0]; {
	case len(path) == 2 && path[1] == "queries" && listings[first].ids.To != "":
		return methods{"POST": listings[first].serveQueries}.serve(c)
	case first == "_index":
		return c.routeIndex(path[1:])
	case first == "_compact":
		c.target.id = designPrefix + path[1]
		return methods{"POST": databaseAdmin((*call).compactDesign)}.serve(c)
	case first == "_partition":
		return apierr.BadRequest("database is not partitioned")
	case first == "_temp_view":
		return apierr.New(http.StatusGone, "gone", "Temporary views are not supported in CouchDB")
	case strings.HasPrefix(first, designPrefix) && c.r.Method == http.MethodGet:
		return c.redirectToDesign()
	}
	var err error
	if c.target, err = parseTarget(path); err != nil {
		return err
	}
	switch {
	case c.target.attachment == "":
		return documentMethods.serve(c)
	case strings.HasPrefix(c.target.id, designPrefix) && strings.HasPrefix(c.target.attachment, "_"):
		if path[0] == "_design" {
			path = path[1:]
		}
		return c.routeInDesign(path[1:])
	}
	return attachmentMethods.serve(c)
}

// parseTarget reads the segments after the database. There is at least one.
func parseTarget(path []string) (target, error) {
	id, rest := path[0], path[1:]
	if (id == "_design" || id == "_local") && len(rest) > 0 {
		id, rest = id+"/"+rest[0], rest[1:]
	}
	if id == "_local" || id == storage.LocalPrefix {
		return target{}, apierr.BadRequest("Invalid _local document id.")
	}
	if strings.HasPrefix(id, storage.LocalPrefix) && len(rest) > 0 {
		return target{}, apierr.BadRequest("_local documents do not accept attachments.")
	}
	return target{id, strings.Join(rest, "/")}, nil
}

// redirectToDesign does what CouchDB does for a design document's id with an escaped slash.
func (c *call) redirectToDesign() error {
	segments := strings.FieldsFunc(c.r.URL.EscapedPath(), func(r rune) bool { return r == '/' })
	slash := strings.Index(strings.ToUpper(segments[1]), "%2F")
	segments[1] = designPrefix + segments[1][slash+len("%2F"):]
	location := c.origin() + "/" + strings.Join(segments, "/")
	if c.r.URL.RawQuery != "" {
		location += "?" + c.r.URL.RawQuery
	}
	c.setHeader("Location", location)
	c.status = http.StatusMovedPermanently
	return nil
}

// routeInDesign serves _view, _info and the other endpoints of a design document.
func (c *call) routeInDesign(path []string) error {
	switch path[0] {
	case "_view":
		return c.routeView(path[1:])
	case "_info":
		return methods{"GET": (*call).designInfo}.serve(c)
	}
	if _, err := c.openRevision(c.target.id, nil, readOptions{}); err != nil {
		return err
	}
	switch path[0] {
	case "_show", "_list", "_update", "_rewrite":
		return notImplemented("The embedded store has no %s functions", path[0][1:])
	case "_search", "_search_info", "_nouveau", "_nouveau_info":
		return notImplemented("The embedded store has no search indexes")
	}
	return attachmentMethods.serve(c)
}
