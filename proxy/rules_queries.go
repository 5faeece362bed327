package proxy

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/store/leaves"
)

// query serves Mango and views: from the source to a reader who may read whatever is written there, and else from their copy.
func (g *gatedRequest) query() error {
	body, err := g.readBody(g.w, g.r, g.grant.Body)
	if err != nil {
		return err
	}
	defer body.close()
	info, err := g.reader.Info()
	if err != nil {
		return err
	}
	answer := g.queryCopy
	if info.Everything {
		answer = g.querySource
	}
	resp, err := answer(body)
	if err != nil {
		return err
	}
	hideLinkedLocals(g.dbRequest, body, resp)
	return g.respond(g.dbRequest, g.db, resp)
}

func (g *gatedRequest) querySource(body *requestBody) (*http.Response, error) {
	resp, err := g.sendBody(g.dbRequest, g.db, body)
	if err != nil {
		return nil, err
	}
	// The answer may hold what was written since the request caught up, and so after its reader lost a right.
	everything, err := g.reader.StillReadsEverything(g.r.Context())
	if err == nil && !everything {
		err = apierr.Unavailable("the database", errors.New("the caller's rights changed during the query"))
	}
	if err != nil {
		_ = resp.Body.Close()
		return nil, err
	}
	return resp, nil
}

func (g *gatedRequest) queryCopy(body *requestBody) (*http.Response, error) {
	params := parametersOf(g.r)
	if body.json != nil {
		if body.json.size > maxGatedQuery {
			return nil, apierr.TooLarge("in an app with rules, the body of a read may have %d bytes", maxGatedQuery)
		}
		text, err := body.json.text()
		if params = params.with(text); err == nil && gjson.Valid(text) && gjson.Parse(text).IsObject() {
			body.json = body.newSpool()
			_, err = io.WriteString(body.json, g.gate.QueryForCopy(text))
		}
		if err != nil {
			return nil, err
		}
	}
	// A copy can be deleted at any moment, and is then made again.
	for attempt := 1; ; attempt++ {
		name, err := g.reader.QueryCopy(g.r.Context())
		if err != nil {
			return nil, err
		}
		resp, err := g.sendBody(g.dbRequest, g.newDatabase(g.db.databaseKey, name), body)
		if apierr.HasStatus(err, http.StatusServiceUnavailable) && attempt == 1 {
			continue
		} else if err != nil {
			return nil, err
		}
		resp.Header = maps.Clone(resp.Header)
		resp.Header.Del("Etag")
		resp.Body = &replacingBody{ReadCloser: resp.Body, name: []byte(g.gate.AttachmentsInCopy())}
		if opts := params.readOptions(); (opts.Attachments || opts.EncodingInfo) && resp.StatusCode == http.StatusOK {
			return resp, g.addAttachments(resp, opts)
		}
		return resp, nil
	}
}

// replacingBody gives a copy's reply the word _attachments back.
type replacingBody struct {
	io.ReadCloser
	// name is what the copy has in its place.
	name []byte
	// held is what has been read and not handed on. Its end may be the start of the word.
	held []byte
	err  error
}

// Unwrap lets the reply move to a slot for slow readers.
func (b *replacingBody) Unwrap() io.Reader { return b.ReadCloser }

func (b *replacingBody) Read(p []byte) (int, error) {
	word := len(b.name)
	for b.err == nil && len(b.held) < word {
		var n int
		n, b.err = b.ReadCloser.Read(p)
		b.held = bytes.ReplaceAll(append(b.held, p[:n]...), b.name, []byte("_attachments"))
	}
	ready := len(b.held)
	if b.err == nil {
		ready -= word - 1
	}
	n := copy(p, b.held[:ready])
	if b.held = b.held[n:]; len(b.held) > 0 {
		return n, nil
	}
	return n, b.err
}

// addAttachments gives the documents in a view's rows the content or the encoding of their attachments, which the copy lacks.
func (g *gatedRequest) addAttachments(resp *http.Response, opts rules.ReadOptions) error {
	defer resp.Body.Close()
	room := int(leaves.ReplyLimit(1))
	text, err := io.ReadAll(io.LimitReader(resp.Body, int64(room)))
	reply := gjson.ParseBytes(text)
	var whole bytes.Buffer
	done := 0
	for _, doc := range append(reply.Get("rows.#.doc").Array(), reply.Get("results.#.rows.#.doc|@flatten").Array()...) {
		if err != nil || !doc.Get("_attachments").Exists() {
			continue
		}
		var inline string
		inline, err = g.inlineAttachments(doc, opts)
		at := done + bytes.Index(text[done:], []byte(`"doc":`+doc.Raw)) + len(`"doc":`)
		whole.Write(text[done:at])
		whole.WriteString(inline)
		if done = at + len(doc.Raw); whole.Len() > room {
			break
		}
	}
	if whole.Write(text[done:]); err == nil && whole.Len() >= room {
		err = apierr.TooLarge("in an app with a read rule, a view with attachments=true may answer %d bytes; give it a limit", room)
	}
	setBody(resp, whole.Bytes())
	return err
}

func (g *gatedRequest) inlineAttachments(doc gjson.Result, opts rules.ReadOptions) (string, error) {
	shown, err := g.reader.Show(doc.Get("_id").Str)
	if err != nil {
		return "", err
	}
	found, err := g.reader.Find(g.r.Context(), shown[0], doc.Get("_rev").Str, false)
	if err != nil || len(found) == 0 {
		return doc.Raw, err
	}
	docs, err := g.reader.Render(g.r.Context(), found, opts)
	if err != nil || docs[0] == "" {
		return doc.Raw, err
	}
	return leaves.FieldsOf(doc.Raw).With("_attachments", gjson.Get(docs[0], "_attachments").Raw).JSON(), nil
}
