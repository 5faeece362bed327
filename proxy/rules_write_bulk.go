package proxy

import (
	"net/http"
	"slices"

	"couchgate/acl"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/rules/edits"
	"couchgate/internal/store/leaves"
)

// A bulk write is judged and stored in batches of at most this much, unless one document is larger.
const (
	batchDocuments = 500
	batchBytes     = 4 << 20
)

// writeBulk refuses documents one by one, so that a sync goes on. A passing fault fails the whole request.
func (g *gatedRequest) writeBulk() error {
	body, err := g.readBody(g.w, g.r, acl.BulkDocsBody)
	if err != nil {
		return err
	}
	defer body.close()
	if err := body.requireDocumentList(); err != nil {
		return err
	}
	replicated, s := false, body.json.scanner()
	scanMember(s, "new_edits", func() {
		if replicated = s.Peek() == 'f'; !replicated && s.Peek() != 't' {
			s.Stop(apierr.BadRequest("`new_edits` parameter must be a boolean."))
		}
		s.Skip()
	})
	if err := jsonError(s.End()); err != nil {
		return err
	}
	docs, live := body.bulk.documents, body.idsWithLiveSiblings(replicated)
	finish, overQuota := g.reserve(body.storedSize(), onlyDeletes(g.dbRequest, body))
	if apierr.HasStatus(overQuota, http.StatusInsufficientStorage) && replicated {
		// Deletions are how a device makes room, and would otherwise wait for ever beside the edits that need that room.
		docs = slices.DeleteFunc(docs, func(doc document) bool { return !body.isTombstone(doc.Span) || live[body.stringAt(doc.id)] })
		if finish, err = g.reserve(sizeOf(docs), true); err != nil {
			return overQuota
		}
	} else if overQuota != nil {
		return overQuota
	}
	defer finish()
	results := []rules.Result{}
	for len(docs) > 0 {
		count := 1
		for size := docs[0].Len(); count < min(len(docs), batchDocuments) && size+docs[count].Len() <= batchBytes; count++ {
			size += docs[count].Len()
		}
		if results, err = g.writeBatch(results, body, docs[:count], replicated, live); err != nil {
			return err
		}
		docs = docs[count:]
	}
	if overQuota != nil {
		return overQuota
	}
	return writeJSON(g.w, http.StatusCreated, results)
}

func sizeOf(docs []document) (size int64) {
	for _, doc := range docs {
		size += doc.Len() + documentOverhead
	}
	return size
}

// idsWithLiveSiblings lists the documents of which a push has both a deletion and a live leaf.
func (b *requestBody) idsWithLiveSiblings(replicated bool) map[string]bool {
	deleted, both := map[string]bool{}, map[string]bool{}
	for _, doc := range b.bulk.documents {
		if replicated && doc.deleted {
			deleted[b.stringAt(doc.id)] = true
		}
	}
	for _, doc := range b.bulk.documents {
		if len(deleted) > 0 && !doc.deleted && deleted[b.stringAt(doc.id)] {
			both[b.stringAt(doc.id)] = true
		}
	}
	return both
}

// writeBatch adds the rows of some documents to results.
func (g *gatedRequest) writeBatch(results []rules.Result, body *requestBody, docs []document, replicated bool, live map[string]bool) ([]rules.Result, error) {
	release, err := g.holdInMemory(sizeOf(docs))
	if err != nil {
		return nil, err
	}
	defer release()
	batch := make([]*edits.Edit, len(docs))
	for i, doc := range docs {
		text, err := body.json.textAt(doc.Span)
		if err != nil {
			return nil, err
		}
		e, err := edits.Parse(text, edits.Target{Replicated: replicated})
		if err != nil {
			e = &edits.Edit{ID: body.stringAt(doc.id), History: leaves.History{body.stringAt(doc.rev)}, Refusal: apierr.From(err)}
		} else if e.Sent, e.HasLiveSibling = text, live[e.ID]; doc.refusal != "" {
			e.Refusal = apierr.Forbidden("%s", doc.refusal)
		}
		batch[i] = e
	}
	if err := g.writeEdits(batch...); err != nil {
		return nil, err
	}
	// Stock replicators expect a row only for a failure.
	listWaiting := false
	if slices.ContainsFunc(batch, func(e *edits.Edit) bool { return e.Waits }) {
		s := body.json.scanner()
		scanMember(s, "list_waiting", func() {
			listWaiting = s.Peek() == 't'
			s.Skip()
		})
	}
	for _, e := range batch {
		switch {
		case e.Waits && listWaiting:
			results = append(results, rules.Result{ID: e.ID, Rev: e.Rev(), Waiting: true})
		case e.Refusal == nil && !replicated:
			results = append(results, rules.Result{OK: true, ID: e.ID, Rev: e.StoredRev})
		case e.Refusal == nil:
		case !replicated:
			results = append(results, rules.Result{ID: e.ID, Error: e.Refusal.Name, Reason: e.Refusal.Reason})
		case e.Refusal.Status < http.StatusInternalServerError && e.Refusal.Name != "unauthorized":
			// After any other word than forbidden, PouchDB would send the same batch for ever.
			results = append(results, rules.Result{ID: e.ID, Rev: e.Rev(), Error: "forbidden", Reason: e.Refusal.Reason})
		default:
			results = append(results, rules.Result{ID: e.ID, Rev: e.Rev(), Error: e.Refusal.Name, Reason: e.Refusal.Reason})
		}
	}
	return results, nil
}
