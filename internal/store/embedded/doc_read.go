package embedded

import (
	"slices"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/revid"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

var (
	errMissing = apierr.NotFound("missing")
	errDeleted = apierr.NotFound("deleted")
)

// readOptions say what to show of a revision.
type readOptions struct {
	revs, revsInfo, conflicts, deletedConflicts, localSeq bool
	// latest answers with the leaves that descend from the revision asked for. deleted shows a winner that is a tombstone.
	latest, deleted bool
	// attachments sends content in place of stubs, except for attachments that a revision in attsSince already had.
	attachments, encodingInfo bool
	attsSince                 map[revtree.Rev]bool
}

func parseReadOptions(query params) (o readOptions, err error) {
	// CouchDB takes the last value of some parameters, and any "true" of others.
	ever := func(name string) bool { return slices.Contains(query, param{name, "true"}) }
	meta := ever("meta")
	o = readOptions{
		revs: query.isTrue("revs"), localSeq: query.isTrue("local_seq"), latest: query.isTrue("latest"), deleted: query.isTrue("deleted"),
		revsInfo: meta || ever("revs_info"), conflicts: meta || ever("conflicts"), deletedConflicts: meta || ever("deleted_conflicts"),
		attachments: ever("attachments"), encodingInfo: query.isTrue("att_encoding_info"),
	}
	for _, p := range query {
		if p.name == "atts_since" && err == nil {
			o.attachments = true
			o.attsSince, err = setOf(parseRevParam(p.value))
		}
	}
	return o, err
}

func parseRevParam(text string) ([]revtree.Rev, error) {
	list, err := parseJSON([]byte(text))
	if err != nil {
		return nil, err
	}
	return parseRevList(list)
}

func setOf(revs []revtree.Rev, err error) (map[revtree.Rev]bool, error) {
	set := make(map[revtree.Rev]bool, len(revs))
	for _, rev := range revs {
		set[rev] = true
	}
	return set, err
}

// detail is what must be read to show a winner.
func (o readOptions) detail() storage.Detail {
	switch {
	case o.revs || o.revsInfo || len(o.attsSince) > 0:
		return storage.WithContent | storage.WithTree
	case o.conflicts || o.deletedConflicts:
		return storage.WithContent | storage.WithBranches
	}
	return storage.WithContent
}

// revision is one revision, ready to be shown outside the snapshot that read it.
type revision struct {
	doc     *storage.Document
	rev     string
	deleted bool
	content storage.Content
	// node is the revision's position in the document's tree, if that was read.
	node int
	// named says that it was asked for by name. CouchDB then lists no conflicts.
	named bool
}

func winnerOf(doc *storage.Document) *revision {
	r := &revision{doc: doc, rev: doc.Rev, deleted: doc.Deleted, content: doc.Content, node: revtree.None}
	if doc.Tree != nil {
		r.node = doc.Tree.Winner()
	}
	return r
}

// revisionAt needs a document with its tree and content, and a node that has a body.
func (c *call) revisionAt(s storage.Snapshot, doc *storage.Document, node int) (r *revision, err error) {
	n := doc.Tree.At(node)
	r = &revision{doc: doc, rev: n.String(), deleted: n.Deleted, content: doc.Content, node: node, named: true}
	if r.rev != doc.Rev {
		r.content, err = s.Content(c.db.ID, n.Body)
	}
	return r, err
}

// lookUp reads a document of any kind, or returns nil.
func (c *call) lookUp(s storage.Snapshot, id string, detail storage.Detail) (*storage.Document, error) {
	if strings.HasPrefix(id, storage.LocalPrefix) {
		return s.LocalDocument(c.db.ID, id)
	}
	return s.Document(c.db.ID, id, detail)
}

// nodeFor returns the position of a revision, or None if a request for it has no answer.
// With latest its leaves are the answer, so it need not have a body.
func nodeFor(doc *storage.Document, rev revtree.Rev, latest bool) int {
	if doc == nil || doc.Tree == nil {
		return revtree.None
	}
	node := doc.Tree.Find(rev)
	if node != revtree.None && !latest && doc.Tree.At(node).Body == 0 {
		return revtree.None
	}
	return node
}

// openRevision reads the first revision of path, or the winner if path is empty.
func (c *call) openRevision(id string, path []revtree.Rev, o readOptions) (*revision, error) {
	if c.fetched != nil && !c.fetched.Deleted {
		return winnerOf(c.fetched), nil
	}
	detail := o.detail()
	if len(path) > 0 {
		detail |= storage.WithTree
	}
	return fromSnapshot(c, func(s storage.Snapshot) (*revision, error) {
		doc, err := c.lookUp(s, id, detail)
		switch {
		case err != nil:
			return nil, err
		case doc == nil:
			return nil, errMissing
		case len(path) > 0 && doc.Tree != nil:
			node := nodeFor(doc, path[0], o.latest)
			if node == revtree.None {
				return nil, errMissing
			} else if o.latest {
				node = doc.Tree.LeavesOf(node)[0]
			}
			return c.revisionAt(s, doc, node)
		case doc.Deleted && !o.deleted:
			return nil, errDeleted
		}
		return winnerOf(doc), nil
	})
}

func (c *call) getDocument() error {
	o, err := parseReadOptions(c.query)
	if err != nil {
		return err
	}
	if list, ok := c.query.lookup("open_revs"); ok && list != "[]" {
		return c.getOpenRevs(list, o)
	}
	path, err := c.query.rev()
	if err != nil {
		return err
	}
	r, err := c.openRevision(c.target.id, path, o)
	if err != nil {
		return err
	}
	if strings.HasPrefix(r.doc.ID, storage.LocalPrefix) {
		// Its revision can repeat with other content, so the ETag is never answered with 304.
		c.setHeader("Etag", `"`+r.rev+`"`)
	}
	// What is said of other revisions can change while this one stays.
	if !o.revsInfo && !o.localSeq && !strings.HasPrefix(r.doc.ID, storage.LocalPrefix) &&
		(!r.doc.Branched || !o.conflicts && !o.deletedConflicts) && c.notModified(r.rev) {
		return nil
	}
	if o.attachments && len(r.content.Attachments) > 0 && c.accepts("multipart/related") {
		boundary := newID()
		c.setHeader("Content-Type", relatedType(boundary))
		return c.addRelated(r, o, boundary)
	}
	err = c.addRevision(r, o)
	c.add("\n")
	return err
}

// requestedRevision is a revision that was asked for, or the name of one that is missing.
type requestedRevision struct {
	*revision
	missing revtree.Rev
}

// load returns a revision from openRevisions with its content, and reads the content if openRevisions did not.
func (c *call) load(r *revision) (*revision, error) {
	if r.content.JSON != nil {
		return r, nil
	}
	return fromSnapshot(c, func(s storage.Snapshot) (*revision, error) { return c.revisionAt(s, r.doc, r.node) })
}

// openRevisions finds the revisions asked for, or every leaf if revs is nil.
// There may be any number, so it reads a page of them and leaves the rest to load.
func (c *call) openRevisions(s storage.Snapshot, doc *storage.Document, revs []revtree.Rev, latest bool) (all []requestedRevision, err error) {
	if doc != nil && doc.Tree == nil {
		return []requestedRevision{{revision: winnerOf(doc)}}, nil
	}
	var nodes []int
	if revs == nil && doc != nil {
		nodes = doc.Tree.Leaves()
	}
	var missing []requestedRevision
	for _, rev := range revs {
		if node := nodeFor(doc, rev, latest); node != revtree.None {
			nodes = append(nodes, node)
		} else {
			missing = append(missing, requestedRevision{missing: rev})
		}
	}
	if latest && revs != nil && nodes != nil {
		nodes = doc.Tree.LeavesOf(nodes...)
	}
	slices.SortFunc(nodes, func(a, b int) int { return revid.Compare(doc.Tree.At(a).Rev, doc.Tree.At(b).Rev) })
	var budget pageBudget
	for _, node := range slices.Compact(nodes) {
		r := &revision{doc: doc, rev: doc.Tree.At(node).String(), node: node}
		if budget.left() {
			if r, err = c.revisionAt(s, doc, node); err != nil {
				return nil, err
			}
			budget.spend(r.content.Size())
		}
		all = append(all, requestedRevision{revision: r})
	}
	return append(all, missing...), nil
}

func (c *call) getOpenRevs(list string, o readOptions) (err error) {
	var revs []revtree.Rev
	if list != "all" {
		if revs, err = parseRevParam(list); err != nil {
			return err
		}
	}
	all, err := fromSnapshot(c, func(s storage.Snapshot) ([]requestedRevision, error) {
		doc, err := s.Document(c.db.ID, c.target.id, storage.WithContent|storage.WithTree)
		if err != nil {
			return nil, err
		}
		return c.openRevisions(s, doc, revs, o.latest)
	})
	switch {
	case err != nil:
		return err
	case len(all) == 0:
		return errMissing
	case c.accepts("multipart/mixed"):
		return c.addMixed(all, o)
	}
	c.add("[")
	for _, one := range all {
		c.addComma()
		if one.revision == nil {
			c.addMissing(one.missing)
		} else if err := c.addFound(one.revision, o); err != nil {
			return err
		}
	}
	c.add("]\n")
	return nil
}

// addFound appends a revision from openRevisions.
func (c *call) addFound(r *revision, o readOptions) error {
	r, err := c.load(r)
	if err != nil {
		return err
	}
	c.add(`{"ok":`)
	err = c.addRevision(r, o)
	c.add("}")
	return err
}
