package proxy

import (
	"cmp"
	"compress/gzip"
	"io"
	"net/http"
	"net/url"
	"strings"

	"couchgate/acl"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
	"couchgate/internal/rules/edits"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
)

// serveSingle serves a PUT, POST, DELETE or COPY of one document, or a write to one attachment.
func (w *judgedWrite) serveSingle() error {
	r := w.dr.r
	target, attachment, err := targetOf(r, w.dr.subpath)
	if err != nil {
		return err
	}
	if r.Method == "COPY" {
		return w.copyDocument(target)
	}
	body, err := w.readWholeBody(w.dr.w, r, w.dr.grant.Body)
	if err != nil {
		return err
	}
	defer body.close()
	switch {
	case attachment != "":
		return w.writeAttachment(target, attachment, body)
	case r.Method == http.MethodDelete:
		return w.writeDocument(edits.Target{ID: target.ID, Rev: target.Rev}, []byte(`{"_deleted":true}`))
	case body.json == nil:
		return apierr.BadRequest("invalid UTF-8 JSON")
	}
	return w.writeSpooled(target, body, func(doc []byte) []byte { return doc })
}

// targetOf reads which document and revision a request names, and which attachment if any.
func targetOf(r *http.Request, subpath string) (target edits.Target, attachment string, err error) {
	var parts []string
	for segment := range strings.FieldsFuncSeq(subpath, func(r rune) bool { return r == '/' }) {
		part, _ := url.QueryUnescape(segment) // acl has refused a broken escape.
		parts = append(parts, part)
	}
	if len(parts) > 1 && (parts[0] == "_design" || parts[0] == "_local") {
		parts = append([]string{parts[0] + "/" + parts[1]}, parts[2:]...)
	}
	if len(parts) > 0 {
		target.ID, attachment = parts[0], strings.Join(parts[1:], "/")
	}
	for name, value := range couch.Parameters(r.URL.RawQuery) {
		switch name {
		case "rev":
			target.Rev = value
		case "new_edits":
			target.Replicated = value == "false" && r.Method == http.MethodPut
		}
	}
	etag := strings.Trim(r.Header.Get("If-Match"), `"`)
	if etag != "" && target.Rev != "" && etag != target.Rev {
		return target, "", apierr.BadRequest("Document rev and etag have different values")
	}
	target.Rev = cmp.Or(target.Rev, etag)
	return target, attachment, nil
}

// writeSpooled writes the document in a body, as edit leaves it.
func (w *judgedWrite) writeSpooled(target edits.Target, body *requestBody, edit func(doc []byte) []byte) error {
	release, err := w.reserve(body.json.size)
	if err != nil {
		return err
	}
	defer release()
	doc, err := readSection(body, jsonscan.Span{End: body.json.size})
	if err != nil {
		return err
	}
	return w.writeDocument(target, edit(doc))
}

func (w *judgedWrite) writeDocument(target edits.Target, doc []byte) error {
	return w.writeOne(func() (*pendingEdit, error) {
		e, err := edits.Parse(doc, target)
		if target.Replicated {
			return &pendingEdit{Edit: e, sent: doc}, err
		}
		return &pendingEdit{Edit: e}, err
	}, func(e *pendingEdit) (*http.Response, error) {
		if w.dr.r.Method == http.MethodDelete {
			return w.send(http.MethodDelete, couch.DocumentPath(e.ID), revQuery(e.Rev()), nil)
		}
		body, err := w.jsonBody(e.AppendJSON(nil), acl.DocumentBody)
		if err != nil {
			return nil, err
		}
		defer body.close()
		if e.Replicated {
			return w.send(http.MethodPut, couch.DocumentPath(e.ID), "new_edits=false", body)
		}
		return w.send(http.MethodPut, couch.DocumentPath(e.ID), "", body)
	})
}

func revQuery(rev string) string {
	if rev == "" {
		return ""
	}
	return "rev=" + url.QueryEscape(rev)
}

func (w *judgedWrite) writeAttachment(target edits.Target, name string, body *requestBody) error {
	if err := w.measureAttachment(body); err != nil {
		return err
	}
	method := w.dr.r.Method
	return w.writeOne(func() (e *pendingEdit, err error) {
		if e = new(pendingEdit); method == http.MethodDelete {
			e.Edit, err = edits.DeleteAttachment(target, name)
		} else {
			e.Edit, err = edits.PutAttachment(target, name, body.contentType, body.streamLength)
		}
		return e, err
	}, func(e *pendingEdit) (*http.Response, error) {
		return w.send(method, couch.DocumentPath(e.ID)+couch.Path(name), revQuery(e.Rev()), body)
	})
}

// measureAttachment takes in content whose decoded length is not known yet, since a rule may limit that.
func (w *judgedWrite) measureAttachment(body *requestBody) (err error) {
	encoded := body.encoding != "" && !strings.EqualFold(body.encoding, "identity")
	if body.stream == nil || body.streamLength >= 0 && !encoded {
		return nil
	}
	source := body.stream
	if encoded {
		if source, err = gzip.NewReader(source); err != nil || !strings.EqualFold(body.encoding, "gzip") {
			return apierr.New(http.StatusUnsupportedMediaType, "bad_content_type", "an attachment's Content-Encoding must be gzip, and its content valid")
		}
		w.dr.r.Header.Del("Content-Md5") // It is of the compressed bytes, and gzip has its own check.
	}
	content := body.newSpool()
	if err := content.copyFrom(io.LimitReader(source, w.opts.MaxRequestSize+1)); err != nil {
		return err
	}
	if content.size > w.opts.MaxRequestSize {
		return apierr.TooLarge("the attachment, once inflated, is larger than a request's body may be (--max-request-size)")
	}
	body.stream, body.streamLength, body.encoding = content.reader(), content.size, ""
	return nil
}

// writeOne judges an edit, sends it if it is allowed, and answers.
func (w *judgedWrite) writeOne(parse func() (*pendingEdit, error), send func(*pendingEdit) (*http.Response, error)) error {
	pending, err := w.judge(func() ([]*pendingEdit, error) {
		e, err := parse()
		return []*pendingEdit{e}, err
	})
	if err != nil {
		return err
	}
	e := pending[0]
	if w.dr.r.Method == http.MethodDelete && e.IsOrdinary() && !e.Existed && !isForbidden(e.Edit) {
		return apierr.NotFound("missing")
	}
	var resp *http.Response
	if !e.Known && e.Refusal == nil {
		if resp, err = send(e); err != nil {
			return err
		}
		var result writeResult
		if err := decodeReply(resp, &result); err != nil {
			return err
		}
		e.record(result, resp.StatusCode)
	}
	switch err := w.finish(pending); {
	case err != nil:
		return err
	case resp != nil:
		return w.respond(w.dr, w.source, resp)
	case e.Refusal != nil:
		return e.Refusal
	}
	return writeJSON(w.dr.w, http.StatusCreated, writeResult{OK: true, ID: e.ID, Rev: e.Rev()})
}

// copyDocument serves a COPY as a read of what the user may read, and then a write that is judged like any other.
func (w *judgedWrite) copyDocument(from edits.Target) error {
	r := w.dr.r
	destination := r.Header.Get("Destination")
	escaped, query, _ := strings.Cut(destination, "?")
	id, err := url.QueryUnescape(escaped)
	if err != nil || id == "" || strings.HasPrefix(destination, "http://") || strings.HasPrefix(destination, "https://") {
		return apierr.BadRequest("COPY needs a Destination header with the id of a document")
	}
	db, err := w.openUpToDate(r.Context(), w.dr.caller, w.source)
	if err != nil {
		return err
	}
	path := couch.DocumentPath(from.ID)
	if w.copied && w.dr.grant.LocalID != "" {
		path = ownLocalPath(w.dr.caller.User, w.dr.grant.LocalID)
	}
	req, err := http.NewRequestWithContext(r.Context(), http.MethodGet, db.path+path+"?attachments=true&"+revQuery(from.Rev), nil)
	if err != nil {
		return err
	}
	req.Header.Set("Accept", "application/json")
	resp, err := db.RoundTrip(req)
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusOK {
		return w.respond(w.dr, db, resp)
	}
	body := w.newBody(w.dr.caller, "application/json")
	defer body.close()
	body.json = body.newSpool()
	err = body.json.copyFrom(io.LimitReader(resp.Body, w.opts.MaxRequestSize+1))
	if _ = resp.Body.Close(); err != nil {
		return err
	}
	if body.json.size > w.opts.MaxRequestSize {
		return apierr.TooLarge("under rules, COPY takes a document of at most %d bytes with its attachments (--max-request-size)", w.opts.MaxRequestSize)
	}
	return w.writeSpooled(edits.Target{ID: id, Rev: strings.TrimPrefix(query, "rev=")}, body, func(doc []byte) []byte {
		return leaves.FieldsOf(string(doc)).Without("_rev").AppendJSON(nil)
	})
}
