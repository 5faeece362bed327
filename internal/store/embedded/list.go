package embedded

import (
	"slices"
	"strings"

	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/storage"
)

// listing is the documents that _all_docs, _design_docs or _local_docs shows.
type listing struct {
	ids   storage.Range
	local bool
}

// '0' follows '/', so these ranges hold exactly the ids with each prefix.
var (
	allDocs    = listing{ids: storage.Range{To: storage.Top}}
	designDocs = listing{ids: storage.Range{From: designPrefix, To: "_design0"}}
	localDocs  = listing{ids: storage.Range{From: storage.LocalPrefix, To: "_local0"}, local: true}
)

func (l listing) serve(c *call) error { return c.answerQuery(l) }

func (l listing) serveQueries(c *call) error { return c.answerQueries(l) }

func (listing) check(q *listQuery) error { return q.check(false) }

func (l listing) add(c *call, q *listQuery) (err error) {
	if err := c.inSnapshot(func(s storage.Snapshot) error { return l.addTotals(c, s, q) }); err != nil {
		return err
	}
	c.add(`,"rows":[`)
	if q.keys != nil {
		err = l.addKeys(c, q)
	} else {
		err = l.each(c, q, q.detail(), func(doc *storage.Document) error { return c.addRow(doc, q) })
	}
	c.add("]}")
	return err
}

func (l listing) addTotals(c *call, s storage.Snapshot, q *listQuery) error {
	db, err := s.Database(c.db.ID)
	if err != nil {
		return err
	}
	if l.local {
		c.add(`{"total_rows":null,"offset":null`)
		if q.updateSeq {
			c.add(`,"update_seq":null`)
		}
		return nil
	}
	below := func(id string) (n int64) {
		if id == storage.Top {
			return db.Live
		}
		if id != "" && err == nil {
			n, err = s.CountBelow(db.ID, id)
		}
		return n
	}
	c.add(`{"total_rows":`)
	c.addNumber(below(l.ids.To) - below(l.ids.From))
	c.addName("offset")
	// The offset counts among all documents, for _design_docs too.
	if ids := q.within(l.ids); q.keys != nil {
		c.add("null")
	} else {
		offset := below(ids.From)
		if q.descending {
			offset = db.Live - below(ids.To)
		}
		if q.skip > 0 {
			offset += min(int64(q.skip), max(below(ids.To)-below(ids.From), 0))
		}
		c.addNumber(offset)
	}
	if q.updateSeq {
		c.addName("update_seq")
		c.addString(formatSeq(db.Seq, db.Epoch))
	}
	return err
}

func (q *listQuery) detail() storage.Detail {
	if q.includeDocs {
		return q.options.detail()
	}
	return 0
}

// each calls use, outside any snapshot, with the documents in a query's range.
func (l listing) each(c *call, q *listQuery, detail storage.Detail, use func(*storage.Document) error) error {
	ids, skip, left := q.within(l.ids), q.skip, q.limit
	for more := left > 0; more; {
		var page []*storage.Document
		var budget pageBudget
		visit := func(doc *storage.Document) (bool, error) {
			if ids = ids.Past(doc.ID); skip > 0 {
				skip--
			} else {
				page = append(page, doc)
				left--
			}
			return budget.spend(doc.Size()) && left > 0, nil
		}
		err := c.inSnapshot(func(s storage.Snapshot) error {
			if l.local {
				return s.LocalDocuments(c.db.ID, ids, visit)
			}
			return s.Documents(c.db.ID, ids, detail, visit)
		})
		for i := 0; i < len(page) && err == nil; i++ {
			err = use(page[i])
		}
		if err != nil {
			return err
		}
		more = left > 0 && !budget.left()
	}
	return nil
}

func (l listing) addKeys(c *call, q *listQuery) error {
	keys, err := collect(q.keys)
	if err != nil {
		return err
	}
	if q.descending {
		slices.Reverse(keys)
	}
	keys = keys[min(q.skip, len(keys)):]
	keys = keys[:min(q.limit, len(keys))]
	if l != allDocs {
		keys = slices.DeleteFunc(keys, func(key rawjson.Value) bool { return !strings.HasPrefix(idOf(key), l.ids.From) })
	}
	type answer struct {
		key rawjson.Value
		doc *storage.Document
	}
	read := func(s storage.Snapshot, key rawjson.Value) (a answer, size int, err error) {
		if a.key = key; l.local {
			a.doc, err = s.LocalDocument(c.db.ID, idOf(key))
		} else {
			a.doc, err = s.Document(c.db.ID, idOf(key), q.detail())
		}
		if a.doc != nil {
			size = a.doc.Size()
		}
		return a, size, err
	}
	return inPages(c, keys, read, func(a answer) error {
		if a.doc != nil {
			return c.addRow(a.doc, q)
		}
		c.addComma()
		c.add(`{"key":`, string(a.key), `,"error":"not_found"}`)
		return nil
	})
}

func (c *call) addRow(doc *storage.Document, q *listQuery) error {
	c.addComma()
	c.add(`{"id":`)
	c.addString(doc.ID)
	c.add(`,"key":`)
	c.addString(doc.ID)
	c.add(`,"value":{"rev":`)
	c.addString(doc.Rev)
	if doc.Deleted {
		c.add(`,"deleted":true`)
	}
	c.add("}")
	if q.includeDocs {
		if c.add(`,"doc":`); doc.Deleted {
			c.add("null")
		} else if err := c.addRevision(winnerOf(doc), q.options); err != nil {
			return err
		}
	}
	c.add("}")
	return c.sendIfLarge()
}
