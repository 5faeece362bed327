package proxy

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
)

const (
	// maxCheckpointBatch is how many _local documents are read or written in one request.
	maxCheckpointBatch = 500
	// maxBatchedCheckpoint is the largest that is written in a batch. PouchDB's are under 2 KiB.
	maxBatchedCheckpoint = 16 << 10
	// maxCheckpointReply bounds the answer to a batch. If the documents are larger, each is read alone.
	maxCheckpointReply = 4 << 20
)

// localKey is what the calls of one batch have in common.
type localKey struct {
	database, method string
}

// localCall is a read or a write of one _local document, which is how a replication keeps its checkpoint.
type localCall struct {
	db *database
	// id begins with _local/.
	id string
	// document is what a write stores, with its _id.
	document []byte
}

// sendLocal sends a request for a _local document, together with others for the same database if it is a plain one.
// A write is answered only once the store has answered its batch.
func (p *Proxy) sendLocal(db *database, req *http.Request, name string, body *requestBody) (resp *http.Response, err error) {
	alone := func() { resp, err = db.send(req.WithContext(asCheckpoint(req.Context())), couch.AsMember) }
	call := localCall{db: db, id: "_local/" + name}
	// A space may have been a + in the path, and CouchDB has a setting for how to read that.
	batchable := req.URL.RawQuery == "" && req.Header["If-Match"] == nil && utf8.ValidString(name) && !strings.Contains(name, " ")
	if req.Method == http.MethodPut && batchable {
		call.document = batchableDocument(call.id, body)
	}
	if !batchable || req.Method != http.MethodGet && call.document == nil {
		alone()
		return resp, err
	}
	reply, batched, gone := p.locals.do(req.Context(), localKey{db.upstream, req.Method}, call, alone)
	switch {
	case gone != nil:
		return nil, gone
	case batched && reply != nil:
		return reply.response()
	case batched:
		alone()
	}
	return resp, err
}

var localRevision = regexp.MustCompile(`^0-(0|[1-9][0-9]{0,14})$`)

// batchableDocument returns a PUT's body with its _id, or nil if the store might refuse it. One bad document fails a whole bulk write.
func batchableDocument(id string, body *requestBody) []byte {
	if body.json == nil || body.stream != nil || body.json.file != nil || body.json.size > maxBatchedCheckpoint {
		return nil
	}
	text := string(body.json.data)
	if !json.Valid(body.json.data) || !utf8.ValidString(text) || !gjson.Parse(text).IsObject() {
		return nil
	}
	fields := leaves.FieldsOf(text)
	for _, field := range fields {
		value := gjson.Parse(field.Value)
		isPlain := field.Name == "_id" && strings.HasPrefix(value.Str, "_local/") || field.Name == "_rev" && localRevision.MatchString(value.Str)
		if !isPlain && strings.HasPrefix(field.Name, "_") {
			return nil
		}
	}
	// As in the store, the id in the path counts. For a user's own document it is not the one that they sent.
	return fields.With("_id", leaves.Quote(id)).AppendJSON(nil)
}

// sendLocalBatch answers reads, or writes, with one request. A call whose answer is nil goes alone, and so gets the store's own error.
func sendLocalBatch(ctx context.Context, calls []localCall) []*wholeReply {
	send := readLocals
	if calls[0].document != nil {
		send = writeLocals
	}
	replies, err := send(asCheckpoint(ctx), calls)
	if err != nil {
		return slices.Repeat([]*wholeReply{{err: err}}, len(calls))
	}
	return replies
}

func readLocals(ctx context.Context, calls []localCall) ([]*wholeReply, error) {
	keys := make([]string, len(calls))
	for i, call := range calls {
		keys[i] = call.id
	}
	var found struct {
		Rows []struct {
			Key, Error string
			Doc        json.RawMessage
		}
	}
	status, err := calls[0].db.postBatch(ctx, "/_local_docs?include_docs=true", map[string][]string{"keys": keys}, &found)
	if status != http.StatusOK || len(found.Rows) != len(calls) {
		return nil, err
	}
	replies := make([]*wholeReply, len(calls))
	for i, row := range found.Rows {
		switch {
		case row.Key != calls[i].id:
		case row.Error == "not_found":
			replies[i] = localMissing
		case bytes.HasPrefix(row.Doc, []byte("{")):
			replies[i] = localReply(http.StatusOK, row.Doc, row.Doc)
		}
	}
	return replies, nil
}

func writeLocals(ctx context.Context, calls []localCall) ([]*wholeReply, error) {
	// sent holds the places of the calls in the batch. A second write of one document goes alone, after it.
	var sent []int
	seen := make(map[string]bool, len(calls))
	request := []byte(`{"docs":[`)
	for i, call := range calls {
		if !seen[call.id] {
			seen[call.id], sent, request = true, append(sent, i), append(append(request, call.document...), ',')
		}
	}
	request = append(request[:len(request)-1], "]}"...)
	var rows []struct {
		OK  bool   `json:"ok"`
		ID  string `json:"id"`
		Rev string `json:"rev"`
	}
	status, err := calls[0].db.postBatch(ctx, "/_bulk_docs", json.RawMessage(request), &rows)
	if status == 0 || len(rows) != len(sent) {
		return nil, err
	}
	replies := make([]*wholeReply, len(calls))
	for n, i := range sent {
		if call := calls[i]; rows[n].OK && rows[n].ID == call.id {
			answer, _ := json.Marshal(rows[n]) // Strings cannot fail.
			replies[i] = localReply(status, answer, call.document)
			replies[i].header["Location"] = []string{call.db.path + "/" + url.QueryEscape(call.id)}
		}
	}
	return replies, nil
}

var (
	jsonType     = []string{"application/json"}
	localMissing = &wholeReply{
		status: http.StatusNotFound, header: http.Header{"Content-Type": jsonType}, body: []byte(`{"error":"not_found","reason":"missing"}` + "\n"),
	}
)

// localReply is the store's reply for one _local document. As in CouchDB, its ETag is a digest, since such a revision may repeat.
func localReply(status int, body, document []byte) *wholeReply {
	digest := sha256.Sum256(document)
	etag := `"` + base64.RawURLEncoding.EncodeToString(digest[:16]) + `"`
	return &wholeReply{status: status, header: http.Header{"Content-Type": jsonType, "Etag": {etag}}, body: append(body, '\n')}
}

// postBatch decodes the reply to a batch. The status is 0 unless that is a success of a bounded size.
func (db database) postBatch(ctx context.Context, target string, body, reply any) (status int, err error) {
	resp, err := couch.Open(ctx, db, http.MethodPost, db.path+target, body)
	if _, refused := errors.AsType[*couch.Refusal](err); refused {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	text, err := couch.ReadAll(resp, maxCheckpointReply)
	if err != nil && !errors.Is(err, couch.ErrTooLong) {
		return 0, apierr.Unavailable("the store", err)
	}
	if json.Unmarshal(text, reply) != nil {
		return 0, nil
	}
	return resp.StatusCode, nil
}
