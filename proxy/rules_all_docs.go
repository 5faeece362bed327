package proxy

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/keyrange"
	"couchgate/internal/rules"
	"couchgate/internal/store/leaves"
)

// listQuery is one query of _all_docs or _design_docs.
type listQuery struct {
	keyrange.Range
	// keys is nil unless the query names its documents. Each is JSON.
	keys                              []string
	includeDocs, conflicts, updateSeq bool
	opts                              rules.ReadOptions
}

// with returns the parameters with the members of a JSON object added.
func (p *parameters) with(object string) *parameters {
	both := &parameters{values: maps.Clone(p.values)}
	for _, field := range leaves.FieldsOf(object) {
		both.values[field.Name] = field.Value
	}
	return both
}

func (p *parameters) count(name string, otherwise int) int {
	value, given := p.values[name]
	count, err := strconv.Atoi(value)
	if !given {
		return otherwise
	} else if err != nil || count < 0 {
		p.err = apierr.New(http.StatusBadRequest, "query_parse_error", "Invalid value for positive integer: %s", leaves.Quote(value))
	}
	return count
}

// bound reads the first of some parameters that is given. A key that is no string sorts before every id, or after.
func (p *parameters) bound(names ...string) *string {
	for _, name := range names {
		value, given := p.values[name]
		if !given {
			continue
		} else if !gjson.Valid(value) {
			p.err = apierr.BadRequest("invalid UTF-8 JSON")
		}
		key := gjson.Parse(value)
		if key.Type == gjson.JSON {
			key.Str = "\xff"
		}
		return &key.Str
	}
	return nil
}

func (p *parameters) listQuery() (q listQuery, err error) {
	q.Range = keyrange.Range{
		Start: p.bound("startkey", "start_key", "key"), End: p.bound("endkey", "end_key", "key"),
		InclusiveEnd: p.flag("inclusive_end") || p.values["inclusive_end"] == "", Descending: p.flag("descending"),
		Skip: p.count("skip", 0), Limit: p.count("limit", math.MaxInt),
	}
	q.includeDocs, q.conflicts, q.updateSeq, q.opts = p.flag("include_docs"), p.flag("conflicts"), p.flag("update_seq"), p.readOptions()
	q.opts.Revs = false
	if list, given := p.values["keys"]; given {
		var keys []json.RawMessage
		if json.Unmarshal([]byte(list), &keys) != nil || keys == nil {
			return q, apierr.BadRequest("`keys` body member must be an array.")
		}
		for q.keys = []string{}; len(keys) > 0; keys = keys[1:] {
			q.keys = append(q.keys, string(keys[0]))
		}
	}
	switch {
	case p.err != nil:
		return q, p.err
	case q.keys != nil && (q.Start != nil || q.End != nil):
		return q, apierr.New(http.StatusBadRequest, "query_parse_error", "`keys` is incompatible with `key`, `start_key` and `end_key`")
	}
	return q, nil
}

// listDocuments serves _all_docs and _design_docs, and their lists of queries, from the index.
func (g *gatedRequest) listDocuments() error {
	body, err := g.readObject()
	if err != nil {
		return err
	}
	objects, opening, closing := []gjson.Result{gjson.Parse(body)}, "", ""
	if _, below := nextSegment(g.subpath); strings.Trim(below, "/") != "" {
		list := gjson.Get(body, "queries")
		if !list.IsArray() {
			return apierr.BadRequest("POST body must include `queries` parameter.")
		}
		objects, opening, closing = list.Array(), `{"results":[`, "]}"
	}
	queries := make([]listQuery, len(objects))
	for i, object := range objects {
		params := parametersOf(g.r).with(object.Raw)
		if opening == "" {
			maps.Copy(params.values, parametersOf(g.r).values) // The URL outranks a body, but not one of a list of queries.
		}
		if queries[i], err = params.listQuery(); err != nil {
			return err
		}
	}
	reply := listReply{w: g.w, pending: opening}
	for i := 0; i < len(queries) && err == nil; i++ {
		if i > 0 {
			reply.pending += ",\r\n"
		}
		err = cmp.Or(g.r.Context().Err(), g.list(&reply, queries[i]))
	}
	return reply.end(closing, err)
}

func (g *gatedRequest) list(reply *listReply, q listQuery) error {
	info, err := g.reader.Info()
	if err != nil {
		return err
	}
	total, offset, keys, prefix := info.Live, "null", q.keys, ""
	if g.grant.Route == "_design_docs" {
		prefix = "_design/"
	}
	var ids []string
	if keys == nil || prefix != "" {
		if ids, err = g.reader.LiveIDs(prefix); err != nil {
			return err
		}
		total = len(ids)
	}
	if keys != nil {
		keys, _ = q.Pick(keys)
	} else {
		picked, before := q.Pick(ids)
		for offset = strconv.Itoa(before); len(picked) > 0; picked = picked[1:] {
			keys = append(keys, leaves.Quote(picked[0]))
		}
	}
	if reply.pending, reply.hasRow = reply.pending+fmt.Sprintf(`{"total_rows":%d,"offset":%s,`, total, offset), false; q.updateSeq {
		reply.pending += `"update_seq":` + leaves.Quote(info.Seq) + ","
	}
	reply.pending += "\"rows\":[\r\n"
	for some := range slices.Chunk(keys, rowsAtOnce) {
		if err := g.listSome(reply, q, some); err != nil {
			return err
		}
	}
	reply.pending += "\r\n]}"
	return nil
}

func (g *gatedRequest) listSome(reply *listReply, q listQuery, keys []string) error {
	ids := make([]string, len(keys))
	for i, key := range keys {
		ids[i] = gjson.Parse(key).Str
	}
	shown, err := g.reader.Show(ids...)
	if err != nil {
		return err
	}
	var winners []rules.Revision
	var places []int
	for i, doc := range shown {
		if q.includeDocs && !doc.Winner().Deleted {
			winners, places = append(winners, rules.Revisions(doc)[0]), append(places, i)
		}
	}
	next := 0
	send := func(doc string) {
		key, winner := keys[next], shown[next].Winner()
		row := `{"id":` + key + `,"key":` + key + `,"value":{"rev":` + leaves.Quote(winner.Revs.Rev())
		if winner.Deleted {
			row += `,"deleted":true`
		}
		if row += "}"; q.conflicts {
			doc = withList(doc, "_conflicts", otherLeaves(shown[next], winner.Revs.Rev(), false))
		}
		if q.includeDocs {
			row += `,"doc":` + cmp.Or(doc, "null")
		}
		switch next++; {
		case q.keys == nil && winner.Deleted: // It has gone since it was listed.
		case winner.Revs == nil:
			reply.row(`{"key":` + key + `,"error":"not_found"}`)
		default:
			reply.row(row + "}")
		}
	}
	err = g.renderEach(winners, q.opts, func(i int, doc string) {
		for next < places[i] {
			send("")
		}
		send(doc)
	})
	for err == nil && next < len(keys) {
		send("")
	}
	return err
}
