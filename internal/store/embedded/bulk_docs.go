package embedded

import (
	"fmt"
	"maps"
	"net/http"
	"slices"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/storage"
)

// A transaction keeps all other writers waiting, so a large request is stored in steps.
const (
	maxStepEdits = 10_000
	maxStepBytes = 16 << 20
	// repeatWeight is how many edits a further edit of the same document counts for, since it may search a large tree.
	repeatWeight = 10
	// A step of largeStepEdits or largeStepBytes waits for the tenant's other large steps, outside the writer's queue.
	largeStepEdits, largeStepBytes = 500, 1 << 20
)

// storeStep stores the first of some edits, as many as fit in one transaction.
func (c *call) storeStep(edits []*storage.Edit, replicated bool) ([]storage.Result, error) {
	seen := make(map[string]bool, min(len(edits), maxStepEdits))
	n, weight, size := 0, 0, 0
	for ; n < len(edits) && weight < maxStepEdits && size < maxStepBytes; n++ {
		edit := edits[n]
		if weight++; seen[edit.ID] && !replicated {
			weight += repeatWeight
		}
		seen[edit.ID] = true
		size += edit.Size() + revisionSize*len(edit.Path)
	}
	if weight >= largeStepEdits || size >= largeStepBytes {
		if err := c.tenant.largeWrite.Acquire(c.ctx, 1); err != nil {
			return nil, err
		}
		defer c.tenant.largeWrite.Release(1)
	}
	return c.engine.Update(c.ctx, c.db.ID, edits[:n], replicated)
}

func (c *call) bulkDocs(body rawjson.Value) error {
	docs, replicated, err := parseBulk(body)
	if err != nil {
		return err
	}
	// settled has the results of the edits that do not reach the writer.
	settled := map[*storage.Edit]storage.Result{}
	edits := make([]*storage.Edit, 0, len(docs))
	for _, doc := range docs {
		if refusal := c.checkEdit(&doc.Edit); refusal != nil {
			settled[&doc.Edit] = storage.Result{Err: refusal}
		} else if err := c.uploadInline(doc); err != nil {
			return err
		} else {
			edits = append(edits, &doc.Edit)
		}
	}
	invalid, err := c.validate(edits, replicated)
	if err != nil {
		return err
	}
	maps.Copy(settled, invalid)
	edits = slices.DeleteFunc(edits, func(edit *storage.Edit) bool { _, found := invalid[edit]; return found })
	var results []storage.Result
	for len(results) < len(edits) {
		step := edits[len(results):]
		more, err := c.storeStep(step, replicated)
		if err != nil && len(results) > 0 {
			return partialFailure(err, slices.IndexFunc(docs, func(doc *incomingDocument) bool { return &doc.Edit == step[0] }))
		} else if err != nil {
			return err
		}
		results = append(results, more...)
	}
	c.status = http.StatusCreated
	c.add("[")
	for _, doc := range docs {
		result, found := settled[&doc.Edit]
		if !found {
			result, results = results[0], results[1:]
		}
		c.addResult(doc, result, replicated)
		if err := c.sendIfLarge(); err != nil {
			return err
		}
	}
	c.add("]\n")
	return nil
}

// partialFailure adds to an error that earlier steps were saved, which the client would not assume.
func partialFailure(err error, done int) error {
	e := *apierr.From(err)
	e.Reason = fmt.Sprintf("the first %d documents were saved unless refused, and the rest failed: %s", done, e.Reason)
	return &e
}

func parseBulk(body rawjson.Value) (docs []*incomingDocument, replicated bool, err error) {
	var list rawjson.Value
	for name, value := range body.Members() {
		switch kind := value.Kind(); {
		case name.Is("docs"):
			list = value
		case name.Is("new_edits") && kind != rawjson.True && kind != rawjson.False:
			return nil, false, apierr.BadRequest("`new_edits` parameter must be a boolean.")
		case name.Is("new_edits"):
			replicated = kind == rawjson.False
		case name.Is("all_or_nothing") && kind == rawjson.True:
			return nil, false, apierr.New(http.StatusExpectationFailed, "not_implemented", "all_or_nothing is not supported")
		}
	}
	if list == nil {
		return nil, false, apierr.BadRequest("POST body must include `docs` parameter.")
	} else if list.Kind() != rawjson.Array {
		return nil, false, apierr.BadRequest("`docs` parameter must be an array.")
	}
	revisions, attachments := 0, 0
	for value := range list.Elements() {
		if len(docs) == maxListLength {
			return nil, false, errListTooLong
		}
		doc, err := parseDocument(value)
		if err != nil {
			return nil, false, err
		}
		if revisions += len(doc.Path); revisions > maxRevisions {
			return nil, false, errTooManyRevisions
		}
		if attachments += len(doc.Attachments); attachments > maxListLength {
			return nil, false, errListTooLong
		}
		if replicated && len(doc.Path) == 0 {
			return nil, false, errNeedsRev
		}
		if doc.ID == "" {
			doc.ID = newID()
		}
		docs = append(docs, doc)
	}
	return docs, replicated, nil
}

// addResult appends a document's row. With new_edits=false, only failures have one.
func (c *call) addResult(doc *incomingDocument, result storage.Result, replicated bool) {
	if result.Err == nil {
		if !replicated {
			c.addComma()
			c.addSaved(doc.ID, result.Rev)
		}
		return
	}
	c.addComma()
	c.add(`{"id":`)
	c.addString(doc.ID)
	if replicated {
		c.addName("rev")
		c.addString(doc.Path[0].String())
	}
	c.addFailure(result.Err)
}

// addFailure ends the open object with an error's name and reason.
func (c *call) addFailure(e *apierr.Error) {
	c.addName("error")
	c.addString(e.Name)
	c.addName("reason")
	c.addValue(reasonOf(e))
	c.add("}")
}
