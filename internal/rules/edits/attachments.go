package edits

import (
	"context"
	"crypto/md5" //nolint:gosec // CouchDB's digest of an attachment.
	"encoding/base64"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const attachmentsField = "_attachments"

// attachmentChange is a PUT or a DELETE of an attachment's own URL.
type attachmentChange struct {
	name string
	// entry describes the new content. It is nil for a deletion.
	entry leaves.Fields
}

// PutAttachment is the edit that sets one attachment of a document. The caller sends the content itself.
func PutAttachment(target Target, name, contentType string, length int64) (*Edit, error) {
	// The content has not been read, so it counts as changed.
	return changeAttachment(target, name, describe(contentType, length, ""))
}

// DeleteAttachment is the edit that removes one attachment of a document.
func DeleteAttachment(target Target, name string) (*Edit, error) {
	return changeAttachment(target, name, nil)
}

func changeAttachment(target Target, name string, entry leaves.Fields) (*Edit, error) {
	e, err := Parse([]byte("{}"), Target{ID: target.ID, Rev: target.Rev})
	if err == nil {
		e.attachment = &attachmentChange{name, entry}
	}
	return e, err
}

func describe(contentType string, length int64, digest string) leaves.Fields {
	if contentType == "" {
		contentType = "application/octet-stream"
	}
	return leaves.Fields{
		{Name: "content_type", Value: leaves.Quote(contentType)},
		{Name: "length", Value: strconv.FormatInt(length, 10)},
		{Name: "digest", Value: leaves.Quote(digest)},
	}
}

// asRulesSeeIt returns the document that an edit makes. Its attachments are described
// by what they are, whatever the client says of their length or digest.
func (c Checker) asRulesSeeIt(ctx context.Context, e *Edit, history leaves.History, tree []leaves.Leaf) (string, error) {
	if e.attachment != nil {
		return e.attachment.applyTo(e, tree)
	}
	seen := e.fields.With("_id", leaves.Quote(e.ID))
	given := e.fields.Get(attachmentsField)
	if !given.Exists() {
		return seen.JSON(), nil
	}
	if !given.IsObject() {
		return "", apierr.New(http.StatusBadRequest, "doc_validation", "Bad special document member: _attachments")
	}
	var described, sent leaves.Fields
	var inherited map[string]gjson.Result
	for _, attachment := range leaves.FieldsOf(given.Raw) {
		entry := leaves.FieldsOf(attachment.Value)
		var description string
		var err error
		if entry.Get("stub").Type == gjson.True {
			if inherited == nil {
				inherited, err = c.inheritable(ctx, e.ID, history, tree)
			}
			if description = inherited[attachment.Name].Raw; err == nil && description == "" {
				err = apierr.New(http.StatusPreconditionFailed, "missing_stub", "Invalid attachment stub in %s for %s", e.ID, attachment.Name)
			}
		} else {
			entry = entry.Without("stub", "follows", "digest", "length", "encoding", "encoded_length")
			description, err = c.describeInline(ctx, e.ID, attachment.Name, entry, leaves.Winner(tree))
		}
		if err != nil {
			return "", err
		}
		described = append(described, leaves.Field{Name: attachment.Name, Value: description})
		sent = append(sent, leaves.Field{Name: attachment.Name, Value: entry.JSON()})
	}
	e.fields = e.fields.With(attachmentsField, sent.JSON())
	return withAttachments(seen, described), nil
}

func withAttachments(doc, attachments leaves.Fields) string {
	if len(attachments) == 0 {
		return doc.Without(attachmentsField).JSON()
	}
	return doc.With(attachmentsField, attachments.JSON()).JSON()
}

func (a *attachmentChange) applyTo(e *Edit, tree []leaves.Leaf) (string, error) {
	doc := leaves.Fields{{Name: "_id", Value: leaves.Quote(e.ID)}}
	if i := slices.IndexFunc(tree, func(leaf leaves.Leaf) bool { return leaf.Rev() == e.Rev() }); i >= 0 {
		if tree[i].Deleted {
			e.History = nil // The store would else bring back the fields of the deletion.
		} else {
			doc = leaves.FieldsOf(tree[i].Doc)
		}
	}
	attachments := leaves.FieldsOf(doc.Get(attachmentsField).Raw)
	if a.entry != nil {
		return withAttachments(doc, attachments.With(a.name, a.entry.JSON())), nil
	}
	if !attachments.Get(a.name).Exists() {
		return "", apierr.NotFound("Document is missing attachment")
	}
	return withAttachments(doc, attachments.Without(a.name)), nil
}

// inheritable returns the attachments that a new revision's stubs can stand for: those of its nearest stored
// ancestor. An earlier revision must be readable itself, or a stub could fetch what the user was never allowed to see.
func (c Checker) inheritable(ctx context.Context, id string, history leaves.History, tree []leaves.Leaf) (map[string]gjson.Result, error) {
	for _, rev := range history[1:] {
		if !leaves.Contains(tree, rev) {
			continue
		}
		// CouchDB resolves a stub against what is on disk, and never against another revision in the same request.
		if c.unstored[[2]string{id, rev}] != nil {
			return nil, nil
		}
		if i := slices.IndexFunc(tree, func(leaf leaves.Leaf) bool { return leaf.Rev() == rev && !leaf.Deleted }); i >= 0 {
			return gjson.Get(tree[i].Doc, attachmentsField).Map(), nil
		}
		ancestor, found, err := leaves.ReadRevision(ctx, c.Source, id, rev)
		if !found || c.Judge.Read(ancestor.Doc, nil) != nil {
			return nil, err
		}
		return gjson.Get(ancestor.Doc, attachmentsField).Map(), nil
	}
	return nil, nil
}

// describeInline describes an attachment that came with its content. PouchDB pushes all of a
// document's attachments so, each time, and one that is as it was must not count as changed.
func (c Checker) describeInline(ctx context.Context, id, name string, entry leaves.Fields, winner leaves.Leaf) (string, error) {
	data := entry.Get("data")
	sum := md5.New() //nolint:gosec // See the import.
	length, err := io.Copy(sum, base64.NewDecoder(base64.StdEncoding, strings.NewReader(data.Str)))
	if data.Type != gjson.String || err != nil {
		return "", apierr.BadRequest("Invalid attachment data for %s", name)
	}
	digest := "md5-" + base64.StdEncoding.EncodeToString(sum.Sum(nil))
	stored := gjson.Get(winner.Doc, attachmentsField).Map()[name]
	if c.Judge.UsesDigests() && !winner.Deleted && stored.Exists() && stored.Get("length").Int() == length && stored.Get("digest").Str != digest {
		// CouchDB compresses text, and its digest is then of the compressed bytes. Only the content can tell.
		path := couch.DocumentPath(id) + couch.Path(name) + "?rev=" + url.QueryEscape(winner.Rev())
		content, err := c.Source.Fetch(ctx, http.MethodGet, path, nil, length)
		if err != nil && transfer.Status(err) != http.StatusNotFound {
			return "", apierr.Unavailable("the store", err)
		}
		if err == nil && base64.StdEncoding.EncodeToString([]byte(content)) == data.Str {
			digest = stored.Get("digest").Str
		}
	}
	return describe(entry.Get("content_type").Str, length, digest).JSON(), nil
}
