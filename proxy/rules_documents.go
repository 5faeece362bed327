package proxy

import (
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/openrevs"
	"couchgate/internal/rules"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
)

// describe answers with the source's description, and the reader's own counts.
func (g *gatedRequest) describe() error {
	info, err := g.description()
	if err != nil {
		return err
	}
	return writeJSON(g.w, http.StatusOK, info)
}

func (g *gatedRequest) description() (json.RawMessage, error) {
	resp, err := couch.Open(g.r.Context(), sharedSource{g.db}, http.MethodGet, g.db.path, nil)
	if err != nil {
		return nil, err
	}
	text, err := readAndClose(resp)
	if err != nil {
		return nil, err
	}
	own, err := g.reader.Info()
	fields := leaves.FieldsOf(string(g.db.rename(text)))
	sizes := leaves.FieldsOf(fields.Get("sizes").Raw)
	if !own.Everything {
		// Any figure that follows from the true sizes would tell of hidden documents.
		const assumedSize = 1 << 10
		for i := range sizes {
			sizes[i].Value = strconv.Itoa(own.Live * assumedSize)
		}
	}
	return fields.With("doc_count", strconv.Itoa(own.Live)).With("doc_del_count", strconv.Itoa(own.Deleted)).
		With("update_seq", leaves.Quote(own.Seq)).With("sizes", sizes.JSON()).AppendJSON(nil), err
}

// readDocument serves a document, its leaves, or one of its attachments.
func (g *gatedRequest) readDocument() error {
	id, attachment := documentOf(g.subpath)
	params := parametersOf(g.r)
	all, err := g.reader.Show(id)
	if err != nil {
		return err
	}
	shown := all[0]
	if _, given := params.values["open_revs"]; given && attachment == "" {
		return g.openRevs(shown, params)
	}
	named := params.values["rev"]
	if named == "" && params.flag("deleted") {
		named = shown.Winner().Revs.Rev()
	}
	found, err := g.findRevision(shown, named, params.flag("latest"))
	if err != nil {
		return err
	}
	meta := params.flag("meta")
	conflicts, deletedConflicts, revsInfo := meta || params.flag("conflicts"), meta || params.flag("deleted_conflicts"), meta || params.flag("revs_info")
	if params.values["rev"] != "" {
		conflicts, deletedConflicts = false, false // CouchDB has these only for the winner.
	}
	opts := params.readOptions()
	switch {
	case params.err != nil:
		return params.err
	case attachment != "" && found.Deleted:
		return apierr.NotFound("Document is missing attachment")
	case attachment != "":
		return g.forwardRead(couch.DocumentPath(id)+couch.Path(attachment), url.Values{"rev": {found.Shows}})
	case found.IsReal() && !found.Deleted && !conflicts && !deletedConflicts && !revsInfo:
		return g.forwardRead(couch.DocumentPath(id), params.forwarded("rev", found.Shows))
	}
	if found.AttsSince, err = params.attsSince(); err != nil {
		return err
	}
	docs, err := g.reader.Render(g.r.Context(), []rules.Revision{found}, opts)
	if err != nil {
		return err
	} else if docs[0] == "" {
		return errMissing
	}
	doc, rev := docs[0], found.Revs[0]
	if revsInfo {
		infos, err := g.reader.RevsInfo(g.r.Context(), found)
		if err != nil {
			return err
		}
		doc = leaves.FieldsOf(doc).With("_revs_info", jsonOf(infos)).JSON()
	}
	if conflicts {
		doc = withList(doc, "_conflicts", otherLeaves(shown, rev, false))
	}
	if deletedConflicts {
		doc = withList(doc, "_deleted_conflicts", otherLeaves(shown, rev, true))
	}
	if !conflicts && !deletedConflicts && !revsInfo {
		g.w.Header().Set("Etag", leaves.Quote(rev))
	}
	return writeJSON(g.w, http.StatusOK, json.RawMessage(doc))
}

var errMissing = apierr.NotFound("missing")

// findRevision returns the revision that a request names, or without one the winner.
func (g *gatedRequest) findRevision(shown index.Shown, rev string, latest bool) (rules.Revision, error) {
	found := rules.Revisions(shown)
	var err error
	switch generation, _ := leaves.Split(rev); {
	case rev == "" && len(found) > 0 && found[0].Deleted:
		err = apierr.NotFound("deleted")
	case rev != "" && (generation == 0 || !strings.Contains(rev, "-")):
		err = apierr.BadRequest("Invalid rev format")
	case rev != "":
		found, err = g.reader.Find(g.r.Context(), shown, rev, latest)
	}
	if err == nil && len(found) == 0 {
		err = errMissing
	}
	if err != nil {
		return rules.Revision{}, err
	}
	return found[0], nil
}

// forwardRead sends the source a read in place of the client's. It must name the very revisions that the reader may have.
func (g *gatedRequest) forwardRead(subpath string, query url.Values) error {
	return g.forward(g.rewritten(subpath, query.Encode()), g.db)
}

func (g *gatedRequest) rewritten(subpath, rawQuery string) *dbRequest {
	rewritten := *g.dbRequest
	rewritten.subpath, rewritten.r = subpath, g.r.Clone(g.r.Context())
	rewritten.r.URL.RawQuery = rawQuery
	return &rewritten
}

// forwarded is the parameters that only say what comes with a revision, and one more.
func (p *parameters) forwarded(name, value string) url.Values {
	query := url.Values{name: {value}}
	for _, name := range []string{"revs", "attachments", "att_encoding_info", "atts_since", "local_seq"} {
		if value, given := p.values[name]; given {
			query.Set(name, value)
		}
	}
	return query
}

func (p *parameters) attsSince() (json.RawMessage, error) {
	list, given := p.values["atts_since"]
	if !given {
		return nil, nil
	} else if !gjson.Valid(list) || !gjson.Parse(list).IsArray() {
		return nil, apierr.BadRequest("invalid UTF-8 JSON")
	}
	return json.RawMessage(list), nil
}

// maxOpenRevs bounds the revisions that one open_revs names, since each may cost a read of the document's histories.
const maxOpenRevs = 1000

func (g *gatedRequest) openRevs(shown index.Shown, params *parameters) error {
	found, opts, latest := rules.Revisions(shown), params.readOptions(), params.flag("latest")
	var named, missing []string
	attsSince, err := params.attsSince()
	switch list := params.values["open_revs"]; {
	case err != nil:
		return err
	case params.err != nil:
		return params.err
	case list == "all" && len(found) == 0:
		return errMissing
	case list == "all":
	case json.Unmarshal([]byte(list), &named) != nil || len(named) > maxOpenRevs:
		return apierr.BadRequest("open_revs must be all, or a JSON list of at most %d revisions", maxOpenRevs)
	default:
		found = nil
	}
	for _, rev := range named {
		more, err := g.reader.Find(g.r.Context(), shown, rev, latest)
		if err != nil {
			return err
		} else if len(more) == 0 {
			missing = append(missing, rev)
		}
		for _, v := range more {
			if !slices.ContainsFunc(found, func(other rules.Revision) bool { return other.Revs[0] == v.Revs[0] }) {
				found = append(found, v)
			}
		}
	}
	var revs []string
	for i, v := range found {
		if found[i].AttsSince = attsSince; v.IsReal() && !v.Deleted {
			revs = append(revs, v.Shows)
		}
	}
	// The store streams attachments in parts of their own.
	if len(missing) == 0 && len(revs) == 1 && len(found) == 1 {
		return g.forwardRead(couch.DocumentPath(shown.ID), params.forwarded("open_revs", jsonOf(revs)))
	}
	inParts := strings.Contains(g.r.Header.Get("Accept"), "multipart/mixed")
	opts.Attachments = opts.Attachments || inParts
	results := []openrevs.Result{}
	err = g.renderEach(found, opts, func(i int, doc string) {
		if doc == "" {
			missing = append(missing, found[i].Revs[0])
		} else {
			results = append(results, openrevs.Result{OK: json.RawMessage(doc)})
		}
	})
	if err != nil {
		return err
	}
	for _, rev := range missing {
		results = append(results, openrevs.Result{Missing: rev})
	}
	if setJSONHeaders(g.w.Header()); inParts {
		return openrevs.WriteMultipart(g.w, results)
	}
	return writeJSON(g.w, http.StatusOK, results)
}
