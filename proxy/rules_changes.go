package proxy

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/feed"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// gatedFeed is a user's _changes under rules.
type gatedFeed struct {
	*gatedRequest
	descending, allLeaves, includeDocs, conflicts bool
	opts                                          rules.ReadOptions
	// wanted and filter are nil unless the feed is filtered by ids, or by content.
	wanted  func(id string) bool
	filter  *rules.Filter
	started bool
}

var errRulesAdded = apierr.Unavailable("this feed", errors.New("its app now has rules"))

// serveOpenFeed serves a feed that waits from the source itself. It ends if its caller comes under rules.
func (p *Proxy) serveOpenFeed(dr *dbRequest, db *database, access *feed.Access) error {
	isMember, rulesAdded := access.Allowed, false
	if isRuled(dr.caller) && !db.shared() {
		access.Allowed = func(ctx context.Context) (bool, error) {
			inForce, err := p.rules.InForce(ctx, db.name)
			if rulesAdded = inForce != nil; rulesAdded || err != nil {
				return false, cmp.Or[error](err, errRulesAdded)
			}
			return isMember(ctx)
		}
	}
	return p.opts.Hub.Serve(dr.w, dr.r, feed.Source{Database: db.upstream, Transport: *db, BeforeStreaming: prepareForSlowReader}, *access)
}

// serveChanges keeps its frame for as long as the feed waits, so the work is in functions that return.
func (g *gatedRequest) serveChanges(access *feed.Access) error {
	query, err := feed.Parse(g.r.URL.RawQuery)
	if err != nil {
		return err
	}
	if query.Waits() {
		defer g.gate.Watch(g.caller.User, g.inForce)()
	}
	f, err := g.newFeed(query)
	if err != nil {
		return transfer.PublicError(err)
	}
	return g.opts.Hub.Stream(g.w, g.r, query, *access, f.read)
}

func (g *gatedRequest) newFeed(query feed.Query) (*gatedFeed, error) {
	body, err := g.readObject()
	if err != nil {
		return nil, err
	} else if limit := g.opts.Hub.MaxBody(); query.Waits() && int64(len(body)) > limit {
		return nil, apierr.TooLarge("the body of a waiting change feed may have %d bytes (--max-json-size)", limit)
	}
	if err := g.findReader(true); err != nil {
		return nil, err
	}
	params := parametersOf(g.r)
	is := func(name string) bool { return params.values[name] == "true" }
	f := &gatedFeed{
		gatedRequest: g, descending: query.Descending, allLeaves: params.values["style"] == "all_docs", includeDocs: is("include_docs"),
		conflicts: is("conflicts"), opts: rules.ReadOptions{Attachments: is("attachments"), EncodingInfo: is("att_encoding_info")},
	}
	switch name := params.values["filter"]; {
	case name == "":
	case name == "_design":
		f.wanted = leaves.IsDesign
	case name == "_doc_ids":
		var ids []string
		if json.Unmarshal([]byte(cmp.Or(gjson.Get(body, "doc_ids").Raw, params.values["doc_ids"])), &ids) != nil {
			return nil, apierr.BadRequest("`doc_ids` filter parameter is not a list of doc ids.")
		}
		slices.Sort(ids)
		f.wanted = func(id string) bool { _, found := slices.BinarySearch(ids, id); return found }
	case name == "_selector" && body == "":
		err = apierr.BadRequest("Selector must be specified in POST payload")
	case name == "_selector":
		f.filter, err = rules.SelectorFilter([]byte(body))
	case name == "_view" && params.values["view"] == "":
		err = apierr.BadRequest("`view` filter parameter is not provided.")
	case name == "_view":
		f.filter, err = g.reader.FunctionFilter(g.r.Context(), "view", params.values["view"], g.filterRequest(body))
	case name[0] == '_':
		err = apierr.BadRequest("unknown builtin filter name")
	default:
		f.filter, err = g.reader.FunctionFilter(g.r.Context(), "filter", name, g.filterRequest(body))
	}
	return f, err
}

// filterRequest is the req that a filter function gets.
func (g *gatedRequest) filterRequest(body string) []byte {
	query := map[string]any{}
	for name, value := range couch.Parameters(g.r.URL.RawQuery) {
		if query[name] = value; slices.Contains([]string{"key", "keys", "startkey", "endkey"}, name) && gjson.Valid(value) {
			query[name] = json.RawMessage(value)
		}
	}
	empty := struct{}{}
	return []byte(jsonOf(map[string]any{
		"method": g.r.Method, "path": []string{g.db.name, "_changes"}, "query": query, "body": cmp.Or(body, "undefined"),
		"headers": empty, "form": empty, "cookie": empty, "secObj": empty, "info": map[string]any{"db_name": g.db.name},
		"userCtx": map[string]any{"db": g.db.name, "name": nil, "roles": []string{}},
	}))
}

func (f *gatedFeed) read(ctx context.Context, since string, limit int) (page feed.Page, err error) {
	if f.descending && !f.started {
		since = ""
	}
	most := rowsAtOnce
	if f.started = true; limit != feed.NoLimit {
		most = min(most, limit)
	}
	for ; ; most /= 2 {
		changes, err := f.reader.Changes(since, f.descending, most, f.wanted)
		if err != nil {
			return page, err
		}
		page = feed.Page{LastSeq: []byte(leaves.Quote(changes.LastSeq)), Pending: changes.Pending, News: changes.News}
		if page.Rows, err = f.rows(ctx, changes.Rows); !errors.Is(err, transfer.ErrTooLong) || most == 1 {
			page.More = changes.Pending > 0 && len(page.Rows) != limit
			return page, transfer.PublicError(err)
		}
	}
}

func (f *gatedFeed) rows(ctx context.Context, changes []rules.Change) (rows []feed.Row, err error) {
	listed := make([][]rules.Revision, len(changes))
	var winners []rules.Revision
	for i, change := range changes {
		if listed[i] = rules.Revisions(change.Shown); !f.allLeaves {
			listed[i] = listed[i][:1]
		}
		winners = append(winners, listed[i][0])
	}
	if f.filter != nil {
		if err := f.applyFilter(ctx, changes, listed); err != nil {
			return nil, err
		}
		winners = winners[:0]
		for i, change := range changes {
			if len(listed[i]) > 0 {
				winners = append(winners, rules.Revisions(change.Shown)[0])
			}
		}
	}
	var docs []string
	if f.includeDocs {
		if docs, err = f.reader.Render(ctx, winners, f.opts); err != nil {
			return nil, err
		}
	}
	for i, change := range changes {
		if len(listed[i]) == 0 {
			continue
		}
		seq, winner := leaves.Quote(change.Seq), change.Winner()
		row := append([]byte(`{"seq":`+seq+`,"id":`), leaves.Quote(change.ID)+`,"changes":[`...)
		for _, v := range listed[i] {
			row = append(row, `{"rev":`+leaves.Quote(v.Revs[0])+"},"...)
		}
		if row[len(row)-1] = ']'; winner.Deleted {
			row = append(row, `,"deleted":true`...)
		}
		if f.includeDocs {
			doc, err := f.document(ctx, docs[0], change)
			if docs = docs[1:]; err != nil {
				return nil, err
			} else if doc == "" {
				continue // It has been replaced, and its successor follows.
			}
			row = append(row, `,"doc":`+doc...)
		}
		rows = append(rows, feed.Row{Seq: []byte(seq), JSON: append(row, '}')})
	}
	return rows, nil
}

func (f *gatedFeed) document(ctx context.Context, doc string, change rules.Change) (string, error) {
	if f.conflicts {
		doc = withList(doc, "_conflicts", otherLeaves(change.Shown, change.Winner().Revs[0], false))
	}
	if f.filter == nil || f.filter.Fields == nil || doc == "" {
		return doc, nil
	}
	projected, err := f.filter.Fields.Project(ctx, []byte(doc))
	return string(projected), err
}

// applyFilter takes out the revisions that do not pass. A made-up tombstone has no fields to pass with, and every device needs it.
func (f *gatedFeed) applyFilter(ctx context.Context, changes []rules.Change, listed [][]rules.Revision) error {
	tested := slices.DeleteFunc(slices.Concat(listed...), func(v rules.Revision) bool { return v.Shows == "" })
	docs, err := f.reader.Render(ctx, tested, rules.ReadOptions{})
	if err != nil {
		return err
	}
	for i, v := range tested {
		// As in CouchDB, a filter sees a document's conflicts unless it sees each leaf.
		if !f.allLeaves {
			changes = changes[slices.IndexFunc(changes, func(c rules.Change) bool { return c.ID == v.ID }):]
			docs[i] = withList(docs[i], "_conflicts", otherLeaves(changes[0].Shown, v.Revs[0], false))
		}
		docs[i] = cmp.Or(strings.TrimSpace(docs[i]), "{}")
	}
	passed, err := f.reader.Apply(ctx, f.filter, docs)
	for i := 0; i < len(listed) && err == nil; i++ {
		listed[i] = slices.DeleteFunc(listed[i], func(v rules.Revision) (fails bool) {
			if v.Shows != "" {
				fails, passed = !passed[0], passed[1:]
			}
			return fails
		})
	}
	return err
}
