package proxy

import (
	"errors"
	"net/http"
	"slices"
	"strconv"

	"couchgate/acl"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/edits"
	"couchgate/internal/store/leaves"
)

// A bulk write is judged and stored in batches of at most this much, unless one document is larger.
const (
	batchDocuments = 500
	batchBytes     = 8 << 20
)

// errStoreRefused ends a bulk write that the store has refused as a whole.
var errStoreRefused = errors.New("the store refused the request")

// judgedBulk is a _bulk_docs request under rules, and its reply so far.
type judgedBulk struct {
	*judgedWrite
	body       *requestBody
	replicated bool
	results    []writeResult
	status     int
	// failure is the store's reply after errStoreRefused.
	failure *http.Response
}

// serveBulk refuses documents one by one, so that a sync goes on. A passing fault fails the whole request.
func (w *judgedWrite) serveBulk() error {
	body, err := w.readBody(w.dr.w, w.dr.r, acl.BulkDocsBody)
	if err != nil {
		return err
	}
	defer body.close()
	if err := body.requireDocumentList(); err != nil {
		return err
	}
	b := &judgedBulk{judgedWrite: w, body: body, results: []writeResult{}, status: http.StatusCreated}
	s := body.json.scanner()
	scanMember(s, "new_edits", func() {
		if b.replicated = s.Peek() == 'f'; !b.replicated && s.Peek() != 't' {
			s.Stop(apierr.BadRequest("`new_edits` parameter must be a boolean."))
		}
		s.Skip()
	})
	err = jsonError(s.End())
	for docs := body.bulk.documents; len(docs) > 0 && err == nil; {
		count, size := 0, int64(0)
		for ; count < min(len(docs), batchDocuments) && (count == 0 || size+docs[count].Len() <= batchBytes); count++ {
			size += docs[count].Len()
		}
		err, docs = b.writeBatch(docs[:count], size), docs[count:]
	}
	if errors.Is(err, errStoreRefused) {
		return w.respond(w.dr, w.source, b.failure)
	}
	if err != nil {
		return err
	}
	return writeJSON(w.dr.w, b.status, b.results)
}

func (b *judgedBulk) writeBatch(docs []document, size int64) error {
	release, err := b.reserve(size)
	if err != nil {
		return err
	}
	defer release()
	return leaves.InHalves(docs, func(docs []document) error {
		pending, err := b.judge(func() ([]*pendingEdit, error) { return b.parse(docs) })
		if err != nil {
			return err
		}
		if err := b.store(slices.DeleteFunc(slices.Clone(pending), func(e *pendingEdit) bool { return e.Known || e.Refusal != nil })); err != nil {
			return err
		}
		if err := b.finish(pending); err != nil {
			return err
		}
		b.addResults(pending)
		return nil
	})
}

func (b *judgedBulk) parse(docs []document) ([]*pendingEdit, error) {
	pending := make([]*pendingEdit, len(docs))
	for i, doc := range docs {
		text, err := readSection(b.body, doc.Span)
		if err != nil {
			return nil, err
		}
		e, err := edits.Parse(text, edits.Target{Replicated: b.replicated})
		if pending[i] = (&pendingEdit{Edit: e, sent: text}); err != nil {
			malformed := &edits.Edit{ID: b.body.stringAt(doc.id), History: leaves.History{b.body.stringAt(doc.rev)}, Refusal: apierr.From(err)}
			pending[i] = &pendingEdit{Edit: malformed}
		} else if doc.refusal != "" {
			e.Refusal = apierr.Forbidden("%s", doc.refusal)
		}
	}
	return pending, nil
}

// store sends the allowed edits to the source, and notes what became of each.
func (b *judgedBulk) store(allowed []*pendingEdit) error {
	if len(allowed) == 0 {
		return nil
	}
	text := []byte(`{"new_edits":` + strconv.FormatBool(!b.replicated) + `,"docs":[`)
	for _, e := range allowed {
		text = append(e.AppendJSON(text), ',')
	}
	body, err := b.jsonBody(append(text[:len(text)-1], "]}"...), acl.BulkDocsBody)
	if err != nil {
		return err
	}
	defer body.close()
	resp, err := b.send(http.MethodPost, "/_bulk_docs", "", body)
	if err != nil {
		return err
	}
	if resp.StatusCode >= http.StatusMultipleChoices {
		b.failure = resp
		return errStoreRefused
	}
	var results []writeResult
	if err := decodeReply(resp, &results); err != nil {
		return err
	}
	b.status = max(b.status, resp.StatusCode)
	if !b.replicated && len(results) != len(allowed) {
		return apierr.Unavailable("the store", errors.New("_bulk_docs left documents out of its answer"))
	}
	for i, result := range results {
		// With new_edits=false the store lists only failures, in any order.
		for j, e := range allowed {
			if !b.replicated && i == j || b.replicated && e.ID == result.ID && (result.Rev == "" || result.Rev == e.Rev()) {
				e.record(result, http.StatusInternalServerError)
			}
		}
	}
	return nil
}

func (b *judgedBulk) addResults(pending []*pendingEdit) {
	for _, e := range pending {
		switch {
		case e.Refusal == nil && !b.replicated:
			b.results = append(b.results, writeResult{OK: true, ID: e.ID, Rev: e.storedRev})
		case e.Refusal == nil:
		case !b.replicated:
			b.results = append(b.results, writeResult{ID: e.ID, Error: e.Refusal.Name, Reason: e.Refusal.Reason})
		case e.Refusal.Status == http.StatusBadRequest:
			// After any other word than forbidden, PouchDB would send the same batch for ever.
			b.results = append(b.results, writeResult{ID: e.ID, Rev: e.Rev(), Error: "forbidden", Reason: e.Refusal.Reason})
		default:
			b.results = append(b.results, writeResult{ID: e.ID, Rev: e.Rev(), Error: e.Refusal.Name, Reason: e.Refusal.Reason})
		}
	}
}
