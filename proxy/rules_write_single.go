package proxy

import (
	"cmp"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/rules/edits"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
)

// writeSingle serves a PUT, POST, DELETE or COPY of one document, or a write to one attachment.
func (g *gatedRequest) writeSingle() error {
	target, attachment, err := targetOf(g.r, g.subpath)
	if err != nil {
		return err
	}
	if g.r.Method == "COPY" {
		return g.copyDocument(target)
	}
	body, err := g.readWholeBody(g.w, g.r, g.grant.Body)
	if err != nil {
		return err
	}
	defer body.close()
	switch {
	case attachment != "":
		return g.writeAttachment(target, attachment, body)
	case g.r.Method == http.MethodDelete:
		e, err := edits.Parse(`{"_deleted":true}`, target)
		if err != nil {
			return err
		}
		e.NeedsDocument = true
		return g.writeOne(e, documentOverhead, "")
	case body.json == nil:
		return apierr.BadRequest("invalid UTF-8 JSON")
	}
	return g.writeSpooled(target, body.json)
}

// documentOf reads which document a path names, and which attachment if any.
func documentOf(subpath string) (id, attachment string) {
	var parts []string
	for segment := range strings.FieldsFuncSeq(subpath, func(r rune) bool { return r == '/' }) {
		part, _ := url.QueryUnescape(segment) // acl has refused a broken escape.
		parts = append(parts, part)
	}
	if len(parts) > 1 && (parts[0] == "_design" || parts[0] == "_local") {
		parts = append([]string{parts[0] + "/" + parts[1]}, parts[2:]...)
	}
	if len(parts) == 0 {
		return "", ""
	}
	return parts[0], strings.Join(parts[1:], "/")
}

// targetOf reads which document and revision a write names, and which attachment if any.
func targetOf(r *http.Request, subpath string) (target edits.Target, attachment string, err error) {
	target.ID, attachment = documentOf(subpath)
	params := parametersOf(r).values
	target.Replicated = params["new_edits"] == "false" && r.Method == http.MethodPut && attachment == ""
	etag := strings.Trim(r.Header.Get("If-Match"), `"`)
	if etag != "" && params["rev"] != "" && etag != params["rev"] {
		return target, "", apierr.BadRequest("Document rev and etag have different values")
	}
	target.Rev = cmp.Or(params["rev"], etag)
	return target, attachment, nil
}

// writeSpooled writes the document in a spool, without some of its members.
func (g *gatedRequest) writeSpooled(target edits.Target, doc *spool, without ...string) error {
	release, err := g.holdInMemory(doc.size)
	if err != nil {
		return err
	}
	defer release()
	text, err := doc.text()
	if err != nil {
		return err
	} else if len(without) > 0 {
		text = leaves.FieldsOf(text).Without(without...).JSON()
	}
	e, err := edits.Parse(text, target)
	if err != nil {
		return err
	} else if target.Replicated {
		e.Sent = text
	}
	return g.writeOne(e, doc.size+documentOverhead, "")
}

func (g *gatedRequest) writeAttachment(target edits.Target, name string, body *requestBody) error {
	e, err := edits.Parse("{}", target)
	if err != nil {
		return err
	}
	file := edits.File{Name: name, Removed: true}
	if g.r.Method != http.MethodDelete {
		if file, err = g.readAttachment(name, body); err != nil {
			return err
		}
	}
	e.OfOneFile, e.Files, e.NeedsDocument = true, []edits.File{file}, file.Removed
	return g.writeOne(e, file.Length+documentOverhead, couch.Path(name))
}

// readAttachment takes in all of the content, since rules see its decoded length and digest.
func (g *gatedRequest) readAttachment(name string, body *requestBody) (file edits.File, err error) {
	source, sum := body.stream, g.r.Header.Get("Content-Md5")
	if source == nil {
		source = http.NoBody
	}
	if body.encoding != "" && !strings.EqualFold(body.encoding, "identity") {
		if source, err = gzip.NewReader(source); err != nil || !strings.EqualFold(body.encoding, "gzip") {
			return file, apierr.New(http.StatusUnsupportedMediaType, "bad_content_type", "an attachment's Content-Encoding must be gzip, and its content valid")
		}
		sum = "" // It is of the compressed bytes, and gzip has its own check.
	}
	content := body.newSpool()
	if err := content.copyFrom(io.LimitReader(source, g.opts.MaxRequestSize+1)); errors.Is(err, gzip.ErrChecksum) || errors.Is(err, io.ErrUnexpectedEOF) {
		return file, apierr.BadRequest("the attachment is cut short or damaged")
	} else if err != nil {
		return file, err
	}
	if content.size > g.opts.MaxRequestSize {
		return file, apierr.TooLarge("the attachment, once inflated, is larger than a request's body may be (--max-request-size)")
	}
	if file, err = edits.NewFile(name, body.contentType, content.reader); err == nil && sum != "" && "md5-"+sum != file.Digest {
		err = apierr.New(http.StatusBadRequest, "content_md5_mismatch", "Possible message corruption.")
	}
	return file, cmp.Or(err, file.CheckName())
}

// writeOne answers as the store does. below is what follows the document's path in the Location.
func (g *gatedRequest) writeOne(e *edits.Edit, size int64, below string) error {
	finish, err := g.reserve(size, e.Deleted && size <= maxTombstoneFields)
	if err != nil {
		return err
	}
	defer finish()
	if err := g.writeEdits(e); err != nil {
		return err
	}
	if e.Refusal != nil {
		if name, reason, _ := strings.Cut(e.Refusal.Reason, ": "); name == "document_too_large" || name == "attachment_too_large" {
			return apierr.New(http.StatusRequestEntityTooLarge, name, "%s", reason)
		}
		return e.Refusal
	}
	status, rev := http.StatusCreated, e.StoredRev
	if e.Replicated {
		rev = e.Rev()
	}
	if g.w.Header().Set("Etag", leaves.Quote(rev)); g.r.Method == http.MethodDelete {
		status = http.StatusOK
	} else {
		g.w.Header().Set("Location", g.opts.BasePath+g.prefix+couch.DocumentPath(e.ID)+below)
	}
	return writeJSON(g.w, status, rules.Result{OK: true, ID: e.ID, Rev: rev})
}

// copyDocument serves a COPY as a read of what the user may read, and then a write that is judged like any other.
func (g *gatedRequest) copyDocument(from edits.Target) error {
	destination := g.r.Header.Get("Destination")
	escaped, query, _ := strings.Cut(destination, "?")
	id, err := url.QueryUnescape(escaped)
	if err != nil || id == "" || strings.HasPrefix(destination, "http://") || strings.HasPrefix(destination, "https://") {
		return apierr.BadRequest("COPY needs a Destination header with the id of a document")
	}
	path, err := g.pathToCopy(from)
	if err != nil {
		return err
	}
	resp, err := couch.Open(g.r.Context(), g.db, http.MethodGet, g.db.path+path, nil)
	if refusal, refused := errors.AsType[*couch.Refusal](err); refused {
		return apierr.New(refusal.Status, refusal.Code, "%s", refusal.Reason)
	} else if err != nil {
		return err
	}
	body := g.newBody(g.caller, "application/json")
	defer body.close()
	doc := body.newSpool()
	err = doc.copyFrom(io.LimitReader(resp.Body, g.opts.MaxRequestSize+1))
	if _ = resp.Body.Close(); err != nil {
		return err
	}
	if doc.size > g.opts.MaxRequestSize {
		return apierr.TooLarge("under rules, COPY takes a document of at most %d bytes with its attachments (--max-request-size)", g.opts.MaxRequestSize)
	}
	return g.writeSpooled(edits.Target{ID: id, Rev: strings.TrimPrefix(query, "rev=")}, doc, "_rev")
}

// pathToCopy is where the source has the document that a COPY names, with its attachments.
func (g *gatedRequest) pathToCopy(from edits.Target) (string, error) {
	switch {
	case !isRuled(g.caller):
	case g.grant.LocalID != "" && g.inForce.OwnLocals:
		return ownLocalPath(g.caller.User, g.grant.LocalID), nil
	case g.grant.LocalID == "":
		if err := g.findReader(true); err != nil {
			return "", err
		}
		shown, err := g.reader.Show(from.ID)
		if err != nil {
			return "", err
		}
		found, err := g.findRevision(shown[0], from.Rev, false)
		if from.Rev = found.Shows; err != nil || found.Deleted {
			return "", cmp.Or[error](err, errMissing)
		}
	}
	query := url.Values{"attachments": {"true"}}
	if from.Rev != "" {
		query.Set("rev", from.Rev)
	}
	return couch.DocumentPath(from.ID) + "?" + query.Encode(), nil
}
