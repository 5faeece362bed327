package embedded

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/javascript"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

// maxValidatorsSize bounds a database's design documents that have a validate_doc_update, which every write needs.
const maxValidatorsSize = 32 << 20

// designVersion names one state of a database's design documents.
type designVersion struct {
	db  storage.DB
	seq int64
}

// validator is a validate_doc_update. unusable is set if it cannot run here, and then refuses every write.
type validator struct {
	javascript.Function
	unusable *apierr.Error
}

func sizeOfValidators(_ designVersion, all []validator) int {
	size := 100
	for _, v := range all {
		size += 100 + len(v.Source) + len(v.Design)
	}
	return size
}

func (c *call) validators() (all []validator, err error) {
	version := designVersion{c.db.ID, c.db.DesignSeq}
	if version.seq == 0 {
		return nil, nil
	} else if all, found := c.validatorCache.Get(version); found {
		return all, nil
	}
	size := 0
	err = c.eachDesign(func(doc *storage.Document) error {
		source := doc.Content.JSON.Get("validate_doc_update")
		if source.Kind() != rawjson.String {
			return nil
		}
		v := validator{Function: c.function(javascript.Validate, source, winnerOf(doc).appendJSON(nil, readOptions{}))}
		if !isJavaScript(doc.Content.JSON) {
			v.unusable = unknownLanguage(doc.Content.JSON)
		}
		if all, size = append(all, v), size+len(v.Design); size > maxValidatorsSize {
			return apierr.BadRequest("The design documents that have a validate_doc_update are over %d MiB together, as of %s; delete some", maxValidatorsSize>>20, doc.ID)
		}
		return nil
	})
	if err == nil {
		c.validatorCache.Set(version, all)
	}
	return all, err
}

// validation is one edit on its way through the validation functions.
type validation struct {
	edit *storage.Edit
	// arguments is [newDoc, oldDoc].
	arguments []byte
	// result is set once it is known that the edit is not to be stored.
	result *storage.Result
}

// validate runs the database's validation functions, and returns the result of each edit that is not to be stored.
// It runs before the write and holds no lock. That is sound because an edit is judged against its parent revision,
// which never changes; if another edit of that parent gets in first, the write finds the conflict.
func (c *call) validate(edits []*storage.Edit, replicated bool) (map[*storage.Edit]storage.Result, error) {
	if c.db.DesignSeq == 0 {
		return nil, nil
	}
	edits = slices.DeleteFunc(slices.Clone(edits), func(edit *storage.Edit) bool {
		return strings.HasPrefix(edit.ID, designPrefix) || strings.HasPrefix(edit.ID, storage.LocalPrefix)
	})
	if len(edits) == 0 {
		return nil, nil
	}
	validators, err := c.validators()
	if len(validators) == 0 || err != nil {
		return nil, err
	}
	results := map[*storage.Edit]storage.Result{}
	var pending []validation
	size := 0
	prepare := func(s storage.Snapshot, edit *storage.Edit) (validation, int, error) {
		return c.prepareValidation(s, edit, replicated)
	}
	err = inPages(c, edits, prepare, func(v validation) (err error) {
		if v.result != nil {
			results[v.edit] = *v.result
		} else if pending, size = append(pending, v), size+len(v.arguments); size > maxPageBytes {
			pending, size, err = nil, 0, c.runValidators(validators, pending, results)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return results, c.runValidators(validators, pending, results)
}

// prepareValidation finds the revision that an edit replaces: its nearest ancestor whose content is still stored.
func (c *call) prepareValidation(s storage.Snapshot, edit *storage.Edit, replicated bool) (v validation, size int, err error) {
	v.edit = edit
	doc, err := s.Document(c.db.ID, edit.ID, storage.WithContent|storage.WithTree)
	if err != nil {
		return v, 0, err
	}
	tree, parent := &revtree.Tree{}, revtree.None
	if doc != nil {
		tree, size = doc.Tree, doc.Size()
	}
	if replicated && tree.Find(edit.Path[0]) != revtree.None {
		v.result = &storage.Result{Rev: edit.Path[0].String()}
		return v, size, nil
	} else if !replicated && edit.Conflicts(tree) {
		v.result = &storage.Result{Err: storage.ErrConflict}
		return v, size, nil
	}
	for i := 0; i < len(edit.Path) && parent == revtree.None; i++ {
		parent = tree.Find(edit.Path[i])
	}
	for parent != revtree.None && tree.At(parent).Body == 0 {
		parent = tree.Parent(parent)
	}
	old := &revision{}
	if parent != revtree.None {
		if old, err = c.revisionAt(s, doc, parent); err != nil {
			return v, 0, err
		}
	}
	if v.arguments = append(appendEdit([]byte{'['}, edit, old.content.Attachments), ','); parent == revtree.None {
		v.arguments = append(v.arguments, "null]"...)
	} else {
		v.arguments = append(old.appendJSON(v.arguments, readOptions{revs: true}), ']')
	}
	return v, size + len(v.arguments), nil
}

// appendEdit appends an edit as validation functions see it. Its stubs are filled in from the attachments that it inherits.
func appendEdit(out []byte, edit *storage.Edit, inherited []storage.Attachment) []byte {
	out = rawjson.AppendString(append(out, `{"_id":`...), edit.ID)
	if len(edit.Path) > 0 {
		out = rawjson.AppendString(append(out, `,"_rev":`...), edit.Path[0].String())
	}
	if len(edit.JSON) > len("{}") {
		out = append(append(out, ','), edit.JSON[1:len(edit.JSON)-1]...)
	}
	if edit.Deleted {
		out = append(out, `,"_deleted":true`...)
	}
	if len(edit.Path) > 0 {
		out = append(strconv.AppendInt(append(out, `,"_revisions":{"start":`...), edit.Path[0].Gen, 10), `,"ids":[`...)
		for _, rev := range edit.Path {
			out = rawjson.AppendString(rawjson.AppendComma(out), rev.Hash)
		}
		out = append(out, "]}"...)
	}
	if len(edit.Attachments) > 0 {
		byName := map[string]storage.Attachment{}
		for _, a := range inherited {
			byName[a.Name] = a
		}
		out = append(out, `,"_attachments":{`...)
		for _, a := range edit.Attachments {
			if stored, found := byName[a.Name]; found && a.Stub {
				a = stored
			}
			out = appendAttachment(out, &a, "stub", false)
		}
		out = append(out, '}')
	}
	return append(out, '}')
}

// runValidators adds the edits that a function refuses to results.
func (c *call) runValidators(validators []validator, pending []validation, results map[*storage.Edit]storage.Result) error {
	shared, err := json.Marshal([]any{c.userContext(), rawjson.Value(c.db.Security)})
	for i := 0; i < len(validators) && len(pending) > 0 && err == nil; i++ {
		if validators[i].unusable != nil {
			return validators[i].unusable
		}
		inputs := make([][]byte, len(pending))
		for j, v := range pending {
			inputs[j] = v.arguments
		}
		var accepted []validation
		err = c.callEach(validators[i].Function, shared, inputs, func(_ context.Context, j int, verdict rawjson.Value) error {
			if verdict.Kind() == rawjson.Null {
				accepted = append(accepted, pending[j])
			} else {
				results[pending[j].edit] = storage.Result{Err: refusalFrom(verdict)}
			}
			return nil
		})
		pending = accepted
	}
	return err
}

// maxReasonSize is where a validation function's reason is cut, since a request keeps one for each document.
const maxReasonSize = 4 << 10

// jsonReason is the Cause of an error whose reason is JSON other than a string, as in throw({forbidden: {field: "x"}}).
type jsonReason rawjson.Value

func (reason jsonReason) Error() string { return string(reason) }

// reasonOf returns the "reason" of an error's reply.
func reasonOf(e *apierr.Error) rawjson.Value {
	if reason, ok := errors.AsType[jsonReason](e.Cause); ok {
		return rawjson.Value(reason)
	}
	return rawjson.AppendString(nil, e.Reason)
}

// refusalFrom reads the [error, reason] that a validation function threw.
func refusalFrom(verdict rawjson.Value) *apierr.Error {
	var first, second rawjson.Value
	for element := range verdict.Elements() {
		first, second = second, element
	}
	name, _ := first.Text()
	reason, isText := second.Text()
	if !isText {
		reason = string(second)
	}
	refusal := functionError(fmt.Sprintf("%.100s", cmp.Or(name, "unknown_error")), "%.*s", maxReasonSize, reason)
	if status := map[string]int{"forbidden": http.StatusForbidden, "unauthorized": http.StatusUnauthorized}[name]; status != 0 {
		refusal.Status = status
		if !isText && second != nil && len(second) <= maxReasonSize {
			refusal.Cause = jsonReason(slices.Clone(second))
		}
	}
	return refusal
}
