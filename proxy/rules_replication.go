package proxy

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/acl"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

func (g *gatedRequest) bulkGet() error {
	body, err := g.readObject()
	params := parametersOf(g.r)
	opts, latest, docs := params.readOptions(), params.flag("latest"), gjson.Get(body, "docs")
	if err = cmp.Or(err, params.err); err != nil {
		return err
	} else if !docs.IsArray() {
		return apierr.BadRequest("Missing JSON list of 'docs'.")
	}
	reply := listReply{w: g.w, pending: `{"results":[`}
	for some := range slices.Chunk(docs.Array(), rowsAtOnce) {
		if err = g.bulkGetSome(&reply, some, opts, latest); err != nil {
			break
		}
	}
	return reply.end("]}", err)
}

func (g *gatedRequest) bulkGetSome(reply *listReply, asked []gjson.Result, opts rules.ReadOptions, latest bool) error {
	ids := make([]string, len(asked))
	for i, ask := range asked {
		ids[i] = ask.Get("id").Str
	}
	shown, err := g.reader.Show(ids...)
	if err != nil {
		return err
	}
	var found []rules.Revision
	var askedBy []int
	for i, ask := range asked {
		more := rules.Revisions(shown[i])
		if rev := ask.Get("rev"); rev.Exists() {
			if more, err = g.reader.Find(g.r.Context(), shown[i], rev.Str, latest); err != nil {
				return err
			}
		}
		for _, v := range more {
			if since := ask.Get("atts_since"); since.IsArray() {
				v.AttsSince = json.RawMessage(since.Raw)
			}
			found, askedBy = append(found, v), append(askedBy, i)
		}
	}
	next, answers := 0, ""
	sendUpTo := func(end int) {
		for ; next < end; next, answers = next+1, "" {
			id := cmp.Or(asked[next].Get("id").Raw, "null")
			if answers == "" {
				answers = "," + bulkGetFailure(id, asked[next])
			}
			reply.row(`{"id":` + id + `,"docs":[` + answers[1:] + "]}")
		}
	}
	err = g.renderEach(found, opts, func(i int, doc string) {
		if sendUpTo(askedBy[i]); doc != "" {
			answers += `,{"ok":` + doc + "}"
		}
	})
	if err == nil {
		sendUpTo(len(asked))
	}
	return err
}

func bulkGetFailure(id string, ask gjson.Result) string {
	rev, name, reason := cmp.Or(ask.Get("rev").Raw, `"undefined"`), "not_found", "missing"
	if generation, _ := leaves.Split(ask.Get("rev").Str); ask.Get("id").Type != gjson.String {
		rev, name, reason = "null", "illegal_docid", "Document id must be a string"
	} else if ask.Get("rev").Exists() && generation == 0 {
		name, reason = "bad_request", "Invalid rev format"
	}
	return `{"error":{"id":` + id + `,"rev":` + rev + `,"error":"` + name + `","reason":"` + reason + `"}}`
}

// revsDiff serves _missing_revs too.
func (g *gatedRequest) revsDiff() error {
	body, err := g.readObject()
	if err != nil {
		return err
	}
	var offered []transfer.Leaves
	var ids []string
	for _, field := range leaves.FieldsOf(body) {
		doc := transfer.Leaves{ID: field.Name}
		if json.Unmarshal([]byte(field.Value), &doc.Revs) != nil || slices.ContainsFunc(doc.Revs, func(rev string) bool { n, _ := leaves.Split(rev); return n == 0 }) {
			return apierr.BadRequest("Invalid rev format")
		}
		offered, ids = append(offered, doc), append(ids, doc.ID)
	}
	if err := g.findReader(!g.gate.FollowsBatch(g.key(), rules.AskingWhatIsMissing, ids...)); err != nil {
		return err
	}
	differences, err := g.reader.RevsDiff(g.r.Context(), offered, g.inForce)
	if err != nil {
		return err
	}
	rows := make(map[string]any, len(differences))
	for _, difference := range differences {
		if rows[difference.ID] = difference; g.grant.Route == "_missing_revs" {
			rows[difference.ID] = difference.Missing
		}
	}
	if g.grant.Route == "_missing_revs" {
		rows = map[string]any{"missing_revs": rows}
	}
	return writeJSON(g.w, http.StatusOK, rows)
}

// checkpointTag is the member of a stored checkpoint that says which reader it was made for.
const checkpointTag = "couchgate_reader"

// serveLocal serves a _local document. A checkpoint counts only for the reader that it was made for. So once the gate has
// forgotten what a device was shown, the device offers all that it holds, and what it may not have is withdrawn.
func (g *gatedRequest) serveLocal() error {
	if g.inForce.OwnLocals {
		g.grant.Action = acl.UseOwnLocal
	}
	if !acl.GuardsCheckpoint(g.grant.LocalID) || g.r.Method == http.MethodDelete {
		return g.forward(g.dbRequest, g.db)
	}
	tag, err := g.readerTag(false)
	if err != nil {
		return err
	}
	body, err := g.readBody(g.w, g.r, g.grant.Body)
	if err != nil {
		return err
	}
	defer body.close()
	if body.json != nil && body.stream == nil && body.json.size <= maxAllowedLocalSize {
		if text, _ := body.json.text(); gjson.Valid(text) && gjson.Parse(text).IsObject() {
			fields := leaves.FieldsOf(text)
			stamp, err := g.stampFor(fields, tag)
			if err != nil {
				return err
			}
			body.json = body.newSpool()
			if _, err := body.json.Write(fields.With(checkpointTag, leaves.Quote(stamp)).AppendJSON(nil)); err != nil {
				return err
			}
		}
	}
	resp, err := g.sendBody(g.dbRequest, g.db, body)
	if err != nil {
		return err
	}
	if g.r.Method == http.MethodGet && resp.StatusCode == http.StatusOK {
		text, err := readAndClose(resp)
		if err != nil {
			return err
		}
		fields := leaves.FieldsOf(string(text))
		if !isOfPull(fields, tag) && !g.gate.FollowsBatch(g.key(), rules.SavingCheckpoint) {
			// A push asks only once where to begin, so the tag must not be a moment old. After a batch it only saves its place.
			if tag, err = g.readerTag(true); err != nil {
				return err
			}
		}
		if fields.Get(checkpointTag).Str != tag {
			return errMissing
		}
		setBody(resp, append(fields.Without(checkpointTag).AppendJSON(nil), '\n'))
	}
	return g.respond(g.dbRequest, g.db, resp)
}

func (g *gatedRequest) readerTag(fresh bool) (string, error) {
	if err := g.findReader(fresh); err != nil {
		return "", err
	}
	return g.reader.Tag()
}

// isOfPull reports whether a checkpoint holds one of the reader's own sequences, which become void by themselves.
func isOfPull(checkpoint leaves.Fields, tag string) bool {
	return strings.Contains(checkpoint.Get("last_seq").Str, "-"+tag)
}

// stampFor returns the checkpointTag to store. The first session that pushes after the tag has changed may have begun
// before that, and so may not have offered everything. Its checkpoints read as missing, and the next session's count.
func (g *gatedRequest) stampFor(checkpoint leaves.Fields, tag string) (string, error) {
	if isOfPull(checkpoint, tag) {
		return tag, nil
	}
	// A crowd's reads go in batches, as their own do.
	batched := sendFunc(func(req *http.Request) (*http.Response, error) {
		return g.exchange(g.dbRequest, batchedCall{g.db, couch.AsMember, req}, new(requestBody))
	})
	source := transfer.Database{Transport: batched, Name: g.db.upstream}
	text, err := source.Fetch(g.r.Context(), http.MethodGet, localPath(g.dbRequest), nil, leaves.ReplyLimit(1))
	isNew := transfer.Status(err) == http.StatusNotFound
	if err != nil && !isNew {
		return "", transfer.PublicError(err)
	}
	stored, doubted := gjson.Get(text, checkpointTag).Str, fmt.Sprintf("%s %.40s", tag, checkpoint.Get("session_id").Str)
	// A database that is recovering may have lost the checkpoint too.
	if isNew && g.gate.RecoveringUntil().IsZero() || stored == tag || strings.HasPrefix(stored, tag+" ") && stored != doubted {
		return tag, nil
	}
	return doubted, nil
}
