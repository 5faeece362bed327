package transfer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"couchgate/internal/protocol/revid"
)

// Revision is one revision as a replicator reads it: with its history, and stubs for its attachments.
type Revision struct {
	ID, Rev string
	JSON    json.RawMessage
	// Original, if set, is the source's revision that has the attachments, and JSON is written in place of its fields.
	Original string
	// Stubs says that the revision's parent at the target has all its attachments, so that none is sent.
	Stubs bool
}

// Fields returns the top-level fields.
func (r Revision) Fields() (fields map[string]json.RawMessage) {
	_ = json.Unmarshal(r.JSON, &fields) // Read has parsed it as an object.
	return fields
}

// Ancestors lists the revisions that this one descends from, the nearest first.
func (r Revision) Ancestors() (revs []string) {
	var history struct {
		Start int64
		IDs   []string
	}
	_ = json.Unmarshal(r.Fields()["_revisions"], &history) // Without a history there are none.
	for i := 1; i < len(history.IDs); i++ {
		revs = append(revs, revid.Rev{Gen: history.Start - int64(i), Hash: history.IDs[i]}.String())
	}
	return revs
}

// Document is what a database has of the revisions that were asked for.
type Document struct {
	Leaves
	// Revisions lacks those whose content is gone, as after a compaction.
	Revisions []Revision
}

// Whole reports whether every revision could be read.
func (d Document) Whole() bool { return len(d.Revisions) == len(d.Revs) }

// Read visits each of the documents, in order, as it arrives.
func (d Database) Read(ctx context.Context, documents []Leaves, visit func(Document) error) error {
	// CouchDB holds all the documents of one request in its memory.
	const perRequest = 250
	for some := range slices.Chunk(documents, perRequest) {
		if err := d.read(ctx, some, visit); err != nil {
			return err
		}
	}
	return nil
}

func (d Database) read(ctx context.Context, documents []Leaves, visit func(Document) error) error {
	type revisionRef struct {
		ID  string `json:"id"`
		Rev string `json:"rev"`
	}
	var wanted []revisionRef
	for _, doc := range documents {
		for _, rev := range doc.Revs {
			wanted = append(wanted, revisionRef{doc.ID, rev})
		}
	}
	type result struct {
		ID   string
		Docs []struct {
			OK    json.RawMessage
			Error Refusal
		}
	}
	var found []Revision
	answered := 0
	err := decodeEach(ctx, d, http.MethodPost, "/_bulk_get?revs=true", map[string]any{"docs": wanted}, "results", func(r result) error {
		if len(documents) == 0 || r.ID != documents[0].ID || len(r.Docs) != 1 {
			return d.unreadable(errors.New("_bulk_get answers for other revisions than were asked for"))
		}
		doc, answer := documents[0], r.Docs[0]
		if len(answer.OK) > 0 && answer.OK[0] == '{' {
			found = append(found, Revision{ID: doc.ID, Rev: doc.Revs[answered], JSON: answer.OK})
		} else if answer.Error.Code != "not_found" {
			return d.unreadable(fmt.Errorf("document %q: %s", doc.ID, answer.Error.text()))
		}
		if answered++; answered < len(doc.Revs) {
			return nil
		}
		whole := Document{doc, found}
		documents, found, answered = documents[1:], nil, 0
		return visit(whole)
	})
	if err == nil && len(documents) > 0 {
		err = d.unreadable(errors.New("_bulk_get left documents out"))
	}
	return err
}
