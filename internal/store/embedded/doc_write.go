package embedded

import (
	"net/http"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

const replicatorDatabase = "_replicator"

// checkEdit decides whether the caller may store an edit here, and whether the store can honour it.
func (c *call) checkEdit(edit *storage.Edit) *apierr.Error {
	switch {
	case strings.HasPrefix(edit.ID, storage.LocalPrefix):
		return nil
	case strings.HasPrefix(edit.ID, designPrefix):
		if refusal := c.requireDesignRights(); refusal != nil {
			return refusal
		}
		if err := c.checkDesign(edit.JSON); err != nil {
			return apierr.From(err)
		}
	case c.db.Name == usersDatabase:
		return prepareUser(edit)
	case c.db.Name == replicatorDatabase:
		return notImplemented("The embedded store has no replicator")
	}
	return nil
}

// store validates and applies one edit that has passed checkEdit, and returns its revision.
func (c *call) store(edit *storage.Edit, replicated bool) (string, error) {
	edits := []*storage.Edit{edit}
	settled, err := c.validate(edits, replicated)
	if err != nil {
		return "", err
	}
	result, found := settled[edit]
	if !found {
		results, err := c.storeStep(edits, replicated)
		if err != nil {
			return "", err
		}
		result = results[0]
	}
	if result.Err != nil {
		return "", result.Err
	}
	return result.Rev, nil
}

// save stores one document with its attachments, and replies.
func (c *call) save(doc *incomingDocument, replicated bool, status int) error {
	if refusal := c.checkEdit(&doc.Edit); refusal != nil {
		return refusal
	}
	if err := c.uploadParts(doc); err != nil {
		return err
	}
	if err := c.uploadInline(doc); err != nil {
		return err
	}
	return c.storeAndReply(&doc.Edit, replicated, status)
}

func (c *call) storeAndReply(edit *storage.Edit, replicated bool, status int) error {
	rev, err := c.store(edit, replicated)
	if err != nil {
		return err
	}
	c.status = status
	// batch=ok would allow answering before the write. We write first anyway, and only answer in its form.
	if c.query.get("batch") == "ok" && c.target.attachment == "" && c.r.Method != http.MethodDelete {
		c.status, rev = http.StatusAccepted, ""
	} else {
		c.setHeader("Etag", `"`+rev+`"`)
	}
	c.addSaved(edit.ID, rev)
	c.add("\n")
	return nil
}

func (c *call) addSaved(id, rev string) {
	c.out = rawjson.AppendString(append(c.out, `{"ok":true,"id":`...), id)
	if rev != "" {
		c.out = rawjson.AppendString(append(c.out, `,"rev":`...), rev)
	}
	c.add("}")
}

// namedRev is the revision that the query string, If-Match and the body agree on, if any names one.
func (c *call) namedRev(inBody []revtree.Rev) ([]revtree.Rev, error) {
	path := inBody
	agree := func(text, clash string) error {
		rev, err := parseRev(text)
		if len(path) == 0 {
			path = []revtree.Rev{rev}
		}
		if err == nil && path[0] != rev {
			return apierr.BadRequest("%s", clash)
		}
		return err
	}
	if text, ok := c.query.lookup("rev"); ok {
		if err := agree(text, "Document rev from request body and query string have different values"); err != nil {
			return nil, err
		}
	}
	if text := c.r.Header.Get("If-Match"); text != "" {
		if err := agree(strings.Trim(text, `"`), "Document rev and etag have different values"); err != nil {
			return nil, err
		}
	}
	return path, nil
}

func (c *call) readDocument() (*incomingDocument, error) {
	body, err := c.readJSON()
	if err != nil {
		return nil, err
	}
	return parseDocument(body)
}

func (c *call) postDocument() error {
	if err := c.requireJSON(); err != nil {
		return err
	}
	doc, err := c.readDocument()
	if err != nil {
		return err
	}
	if doc.ID == "" {
		doc.ID, doc.Path = newID(), nil
	}
	c.setLocation(c.db.Name, doc.ID)
	return c.save(doc, false, http.StatusCreated)
}

func (c *call) putDocument() error {
	if err := checkID(c.target.id); err != nil {
		return err
	}
	c.setLocation(c.db.Name, c.target.id)
	read := c.readDocument
	if c.mediaType() == "multipart/related" {
		read = c.readMultipart
	}
	doc, err := read()
	if err != nil {
		return err
	}
	doc.ID = c.target.id
	replicated := c.query.get("new_edits") == "false"
	switch doc.Path, err = c.namedRev(doc.Path); {
	case err != nil:
		return err
	case replicated && len(doc.Path) == 0:
		return errNeedsRev
	case doc.Deleted:
		return c.save(doc, replicated, http.StatusOK)
	}
	return c.save(doc, replicated, http.StatusCreated)
}

func (c *call) deleteDocument() error {
	if _, err := c.openRevision(c.target.id, nil, readOptions{}); err != nil {
		return err
	}
	path, err := c.namedRev(nil)
	if err != nil {
		return err
	}
	tombstone := storage.Edit{ID: c.target.id, Path: path, Deleted: true, Content: storage.Content{JSON: rawjson.Value("{}")}}
	return c.save(&incomingDocument{Edit: tombstone}, false, http.StatusOK)
}

func (c *call) copyDocument() error {
	sourceRev, err := c.namedRev(nil)
	if err != nil {
		return err
	}
	edit, err := parseDestination(c.r.Header.Get("Destination"))
	if err != nil {
		return err
	}
	source, err := c.openRevision(c.target.id, sourceRev, readOptions{})
	if err != nil {
		return err
	}
	edit.Deleted, edit.Content = source.deleted, source.content
	c.setLocation(c.db.Name, edit.ID)
	return c.save(&incomingDocument{Edit: edit}, false, http.StatusCreated)
}

func parseDestination(header string) (edit storage.Edit, err error) {
	switch {
	case header == "":
		return edit, apierr.BadRequest("Destination header is mandatory for COPY.")
	case strings.HasPrefix(header, "http://") || strings.HasPrefix(header, "https://"):
		return edit, apierr.BadRequest("Destination URL must be relative.")
	}
	id, query, _ := strings.Cut(header, "?")
	if edit.Path, err = parseParams(query).rev(); err != nil {
		return edit, err
	}
	edit.ID = unescape(id)
	return edit, checkID(edit.ID)
}
