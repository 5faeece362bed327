package storage

import (
	"encoding/json"
	"fmt"

	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
)

// DesignPrefix starts the id of a design document.
const DesignPrefix = "_design/"

// Content is what one revision holds.
type Content struct {
	// JSON is an object without CouchDB's own members, such as _id.
	JSON        rawjson.Value
	Attachments []Attachment
}

// Document is a document's winning revision and as much else as the read's Detail asked for.
type Document struct {
	ID      string
	Seq     int64
	Rev     string
	Deleted bool
	// Branched says that there are other leaves than the winner.
	Branched bool
	Tree     *revtree.Tree
	Content  Content

	// treeBytes is the stored size of Tree.
	treeBytes int
}

// Size is about how much memory the content takes.
func (content Content) Size() int { return len(content.JSON) + 200*len(content.Attachments) }

// Size is about how much memory the document takes.
func (doc *Document) Size() int {
	size := len(doc.ID) + doc.Content.Size()
	if doc.Tree != nil {
		size += doc.Tree.Size()
	}
	return size
}

// Detail says which costly parts of a Document to read.
type Detail int

// The details, which combine.
const (
	WithContent Detail = 1 << iota
	WithTree
	// WithBranches reads the tree only of a document that is Branched.
	WithBranches
)

// documentColumns has the columns that scanDocument reads, for each Detail.
var documentColumns = func() (columns [2 * WithBranches]string) {
	for detail := range Detail(len(columns)) {
		tree, content, join := "NULL", "", ""
		if detail&WithTree != 0 {
			tree = "d.tree"
		} else if detail&WithBranches != 0 {
			tree = "iif(d.branched, d.tree, NULL)"
		}
		if detail&WithContent != 0 {
			content, join = ", b.attachments, b.json", " LEFT JOIN bodies b ON b.key = (d.db << 36) + d.body"
		}
		columns[detail] = "SELECT d.key, d.id, d.rev, d.deleted + 2 * d.branched, " + tree + content + " FROM documents d" + join + " "
	}
	return columns
}()

// scanDocument takes the results of a query for one row.
func scanDocument(r row, failure error) (doc *Document, err error) {
	if r == nil {
		return nil, failure
	}
	doc = &Document{Seq: r.int(0) & MaxSeq, ID: r.text(1), Rev: r.text(2), Deleted: r.int(3)&1 != 0, Branched: r.int(3)&2 != 0}
	if tree := r.bytes(4); tree != nil {
		doc.treeBytes = len(tree)
		doc.Tree, err = revtree.Decode(tree)
	}
	if len(r) > 5 && err == nil {
		doc.Content, err = scanContent(r[5:])
	}
	if err != nil {
		return nil, fmt.Errorf("document %q: %w", doc.ID, err)
	}
	return doc, nil
}

func scanContent(r row) (content Content, err error) {
	if len(r) < 2 || len(r.bytes(1)) < len("{}") {
		return content, fmt.Errorf("a stored body is missing")
	}
	content.JSON = r.bytes(1)
	if attachments := r.bytes(0); attachments != nil {
		err = json.Unmarshal(attachments, &content.Attachments)
	}
	return content, err
}

// Document returns a document, even a deleted one, or nil.
func (s Snapshot) Document(db DB, id string, detail Detail) (*Document, error) {
	return scanDocument(s.c.one(documentColumns[detail]+`WHERE d.db = ? AND d.id = ?`, int64(db), id))
}

// LiveBody returns the JSON of a document's winner, or nil if it or its database is missing or deleted.
func (s Snapshot) LiveBody(database, id string) (rawjson.Value, error) {
	r, err := s.c.one(`SELECT b.json FROM databases JOIN documents d ON d.db = databases.id JOIN bodies b ON b.key = (d.db << 36) + d.body
		WHERE databases.name = ? AND d.id = ? AND d.deleted = 0`, database, id)
	if r == nil {
		return nil, err
	}
	return r.bytes(0), nil
}

// Content returns what a node's Body refers to.
func (s Snapshot) Content(db DB, body int64) (Content, error) {
	r, err := s.c.one(`SELECT attachments, json FROM bodies WHERE key = ?`, db.key(body))
	if err != nil {
		return Content{}, err
	}
	return scanContent(r)
}

// Range is the keys from From up to but not including To, compared as bytes.
type Range struct {
	From, To   string
	Descending bool
}

// Top is above every id and name, since UTF-8 never has this byte.
const Top = "\xff"

// After returns the least key above key.
func After(key string) string { return key + "\x00" }

// Past returns what is left of r after visiting key.
func (r Range) Past(key string) Range {
	if r.Descending {
		r.To = key
	} else {
		r.From = After(key)
	}
	return r
}

func (r Range) order() string {
	if r.Descending {
		return " DESC"
	}
	return ""
}

// Visit is called for each document of a scan, until it returns false or an error.
type Visit func(*Document) (more bool, err error)

func (visit Visit) row(r row) error {
	doc, err := scanDocument(r, nil)
	if err != nil {
		return err
	}
	return stopUnless(visit(doc))
}

func stopUnless(more bool, err error) error {
	if err == nil && !more {
		return errStop
	}
	return err
}

// Documents visits, by id, the documents in a range that are not deleted.
func (s Snapshot) Documents(db DB, ids Range, detail Detail, visit Visit) error {
	query := documentColumns[detail] + `WHERE d.db = ? AND d.id >= ? AND d.id < ? AND d.deleted = 0 ORDER BY d.id` + ids.order()
	return s.c.each(query, []any{int64(db), ids.From, ids.To}, visit.row)
}

// Changes visits the documents changed after a sequence, or before it if descending.
func (s Snapshot) Changes(db DB, since int64, descending bool, detail Detail, visit Visit) error {
	if descending {
		return s.c.each(documentColumns[detail]+`WHERE d.key > ? AND d.key < ? ORDER BY d.key DESC`, []any{db.key(0), db.key(since)}, visit.row)
	}
	return s.c.each(documentColumns[detail]+`WHERE d.key > ? AND d.key <= ? ORDER BY d.key`, []any{db.key(since), db.key(MaxSeq)}, visit.row)
}

// SeqsBetween returns the sequences of the documents in a range of ids, deleted ones too.
func (s Snapshot) SeqsBetween(db DB, from, to string) ([]int64, error) {
	return s.c.numbers(`SELECT key & ? FROM documents WHERE db = ? AND id >= ? AND id < ?`, int64(MaxSeq), int64(db), from, to)
}

// DocumentAt returns the document whose last change has a sequence, or nil.
func (s Snapshot) DocumentAt(db DB, seq int64, detail Detail) (*Document, error) {
	return scanDocument(s.c.one(documentColumns[detail]+`WHERE d.key = ?`, db.key(seq)))
}
