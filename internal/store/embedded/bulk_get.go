package embedded

import (
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

// bulkGetEntry is one entry of a _bulk_get, and then its answer.
type bulkGetEntry struct {
	// rawID and rawRev are as sent, since an error repeats them.
	rawID, rawRev rawjson.Value
	id            string
	revs          []revtree.Rev
	attsSince     map[revtree.Rev]bool

	found []requestedRevision
	err   error
}

func parseBulkGetEntry(entry rawjson.Value) (w bulkGetEntry) {
	w.rawID = entry.Get("id")
	switch {
	case entry.Kind() != rawjson.Object || len(entry) == len("{}"):
		w.err = apierr.BadRequest("document must be a JSON object")
	case w.rawID == nil:
		w.err = apierr.BadRequest("document id missed")
	case w.rawID.Is(designPrefix):
		w.id = designPrefix // Format 1 could store an index under this id, and a pull must get past it.
	default:
		w.id, w.err = parseID(w.rawID)
	}
	if rev := entry.Get("rev"); rev != nil && w.err == nil {
		w.rawRev, w.revs = rev, make([]revtree.Rev, 1)
		w.revs[0], w.err = parseRevValue(rev)
	}
	if since := entry.Get("atts_since"); since != nil && w.err == nil {
		w.attsSince, w.err = setOf(parseRevList(since))
	}
	return w
}

func (c *call) bulkGet() error {
	for _, name := range []string{"open_revs", "new_edits", "w", "rev", "atts_since"} {
		if _, ok := c.query.lookup(name); ok {
			return apierr.BadRequest("%q query parameter is not acceptable", name)
		}
	}
	o, err := parseReadOptions(c.query)
	if err != nil {
		return err
	}
	body, err := c.readObject()
	if err != nil {
		return err
	}
	list := body.Get("docs")
	if list.Kind() != rawjson.Array {
		return apierr.BadRequest("Missing JSON list of 'docs'.")
	}
	entries, err := collect(list)
	if err != nil {
		return err
	}
	add, end := c.startBulkGet()
	g := bulkGetReader{c, o.latest, map[string]*storage.Document{}}
	err = inPages(c, entries, g.readEntry, func(w bulkGetEntry) error {
		clear(g.docs) // The next page has another snapshot.
		own := o
		own.attsSince, own.attachments = w.attsSince, o.attachments || len(w.attsSince) > 0
		return add(w, own)
	})
	c.add(end)
	return err
}

// bulkGetReader reads the entries of one page. It reads a document once, however many of its revisions are asked for.
type bulkGetReader struct {
	*call
	latest bool
	docs   map[string]*storage.Document
}

func (g bulkGetReader) readEntry(s storage.Snapshot, entry rawjson.Value) (w bulkGetEntry, size int, err error) {
	if w = parseBulkGetEntry(entry); w.err != nil {
		return w, 0, nil
	}
	doc, seen := g.docs[w.id]
	if !seen {
		if doc, err = s.Document(g.db.ID, w.id, storage.WithContent|storage.WithTree); err != nil {
			return w, 0, err
		}
		// The first is not counted, or a document too large for a page would be read again for each entry.
		if g.docs[w.id] = doc; doc != nil && len(g.docs) > 1 {
			size = doc.Size()
		}
	}
	if w.found, err = g.openRevisions(s, doc, w.revs, g.latest); len(w.found) == 0 || w.found[0].revision == nil {
		if w.found, w.err = nil, errMissing; w.rawRev == nil {
			w.rawRev = rawjson.Value(`"undefined"`)
		}
	}
	for _, one := range w.found {
		size += revisionSize + one.content.Size()
	}
	return w, size + revisionSize*len(w.attsSince), err
}

// startBulkGet begins the reply in the form that the client accepts.
func (c *call) startBulkGet() (add func(bulkGetEntry, readOptions) error, end string) {
	kind := "multipart/mixed"
	if !c.accepts(kind) {
		kind = "multipart/related"
	}
	if c.accepts("application/json") || !c.accepts(kind) {
		c.add(`{"results":[`)
		return c.addBulkGetEntry, "]}\n"
	}
	boundary := newID()
	c.setHeader("Content-Type", kind+`; boundary="`+boundary+`"`)
	return func(w bulkGetEntry, o readOptions) error {
		if w.err != nil {
			c.add("\r\n--", boundary, errorPartHeader)
			c.addBulkGetError(w)
		}
		for _, one := range w.found {
			c.add("\r\n--", boundary, "\r\nX-Doc-Id: ", headerSafe(w.id), "\r\nX-Rev-Id: ", headerSafe(one.rev))
			if err := c.addPart(one.revision, o); err != nil {
				return err
			}
		}
		return nil
	}, "\r\n--" + boundary + "--\r\n"
}

func (c *call) addBulkGetEntry(w bulkGetEntry, o readOptions) error {
	c.addComma()
	c.add(`{"id":`)
	c.addValue(w.rawID)
	c.add(`,"docs":[`)
	if w.err != nil {
		c.add(`{"error":`)
		c.addBulkGetError(w)
		c.add("}")
	}
	for _, one := range w.found {
		c.addComma()
		if err := c.addFound(one.revision, o); err != nil {
			return err
		}
	}
	c.add("]}")
	return nil
}

func (c *call) addBulkGetError(w bulkGetEntry) {
	c.add(`{"id":`)
	c.addValue(w.rawID)
	c.addName("rev")
	c.addValue(w.rawRev)
	c.addFailure(apierr.From(w.err))
}

// addValue appends null for an absent value.
func (c *call) addValue(value rawjson.Value) {
	if value == nil {
		c.add("null")
	}
	c.out = append(c.out, value...)
}
