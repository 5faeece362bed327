package embedded

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"slices"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
	"couchgate/internal/store/embedded/views"
)

var errViewGone = apierr.Conflict("The view was removed while this query was using it.")

func (v *view) check(q *listQuery) error {
	if key, n := soleElement(q.keys); n == 1 && q.start == nil && q.end == nil {
		q.start, q.end, q.keys = key, key, nil // CouchDB reads a single key as "key", which needs no grouping.
	}
	if err := q.check(v.hasReduce()); err != nil || q.start == nil || q.end == nil || bytes.Equal(q.start, q.end) {
		return err
	}
	if positions := q.positions(q.start, q.end); bytes.Compare(positions.From, positions.To) > 0 {
		return queryError("No rows can match your key range, reverse your start_key and end_key or set descending=%t", !q.descending)
	}
	return nil
}

func soleElement(list rawjson.Value) (first rawjson.Value, count int) {
	for element := range list.Elements() {
		if count++; count > 1 {
			break
		}
		first = element
	}
	return first, count
}

// positions returns the part of a view between two keys, either of which may be nil.
func (q *listQuery) positions(start, end rawjson.Value) views.Range {
	// edge returns the position before or after a key's row for a document, or without an id all its rows.
	edge := func(key rawjson.Value, id *string, after bool) []byte {
		switch {
		case id == nil && after:
			return views.Position(key, storage.Top)
		case id == nil:
			return views.Position(key, "")
		case after:
			return views.Position(key, storage.After(*id))
		}
		return views.Position(key, *id)
	}
	positions := views.Range{To: views.End, Descending: q.descending}
	first, last := &positions.From, &positions.To
	if q.descending {
		first, last = last, first
	}
	if start != nil {
		*first = edge(start, q.startID, q.descending)
	}
	if end != nil {
		*last = edge(end, q.endID, q.inclusiveEnd != q.descending)
	}
	return positions
}

// viewSearch is a query of a view in progress.
type viewSearch struct {
	*call
	query  *listQuery
	reader *views.Reader
	// ranges has one for each of the query's keys, or else just one.
	ranges []views.Range
	window views.Window
}

func (v *view) add(c *call, q *listQuery) error {
	stored, err := v.open(c, q)
	if err != nil {
		return err
	}
	s := &viewSearch{call: c, query: q, window: views.Window{Skip: int64(q.skip), Limit: int64(q.limit)}}
	s.reader = &views.Reader{State: stored.State, ReadNode: c.nodeReader(stored.Index, true), Reload: func() (views.State, error) {
		now, err := c.storedView(v.signature)
		if err == nil && now.Index != stored.Index {
			err = errViewGone
		}
		return now.State, err
	}}
	reduces := q.reduces(v.hasReduce())
	if err := s.findRanges(reduces); err != nil {
		return err
	}
	c.add("{")
	if !reduces {
		if err := s.addTotals(); err != nil {
			return err
		}
	}
	if q.updateSeq {
		c.addName("update_seq")
		c.addString(formatSeq(stored.Seq, c.db.Epoch))
	}
	c.addName("rows")
	if c.add("["); reduces {
		err = s.addGroups(v)
	} else {
		err = s.addRows()
	}
	c.add("]}")
	return err
}

func (v *view) open(c *call, q *listQuery) (storage.View, error) {
	if q.update == "true" {
		return c.refreshView(v)
	}
	stored, err := c.storedView(v.signature)
	if err == nil && (q.update == "lazy" || v.autoupdate) && stored.Seq < c.db.Seq {
		c.refreshLater(v.signature, func(later *call) error {
			_, err := later.refreshView(v)
			return err
		})
	}
	return stored, err
}

func (s *viewSearch) findRanges(reduces bool) error {
	q := s.query
	if q.keys == nil {
		s.ranges = []views.Range{q.positions(q.start, q.end)}
		return nil
	}
	keys, err := collect(q.keys)
	if err != nil {
		return err
	}
	if q.descending && !reduces {
		slices.Reverse(keys)
	}
	// A key's two positions can be twelve times its size.
	if err := s.reserveBody(13 * int64(len(q.keys))); err != nil {
		return err
	}
	s.ranges = make([]views.Range, len(keys))
	return s.computeEach(len(keys), func(_ context.Context, i int) error {
		s.ranges[i] = q.positions(keys[i], keys[i])
		return nil
	})
}

// addTotals gives as the offset the number of rows before the first one that matches, with those skipped.
func (s *viewSearch) addTotals() (err error) {
	var first views.Range
	for i, found := 0, int64(0); i < len(s.ranges) && found == 0 && err == nil; i++ {
		if first = s.ranges[i]; i+1 < len(s.ranges) {
			found, err = s.reader.Count(first)
		}
	}
	before := views.Range{To: first.From}
	if first.Descending {
		before = views.Range{From: first.To, To: views.End}
	}
	offset, countErr := s.reader.Count(before)
	total := s.reader.State.Rows.Count
	s.add(`"total_rows":`)
	s.addNumber(total)
	s.add(`,"offset":`)
	s.addNumber(min(offset+min(s.window.Skip, total), total))
	return cmp.Or(err, countErr)
}

func (s *viewSearch) addRows() (err error) {
	// With include_docs, rows wait here so that their documents are read in one snapshot.
	var waiting []views.Row
	size := 0
	flush := func() error {
		rows := waiting
		waiting, size = waiting[:0], 0
		return inPages(s.call, rows, s.readLinked, func(row linkedRow) error { return s.addViewRow(row.Row, row.doc) })
	}
	for i := 0; i < len(s.ranges) && s.window.Limit > 0 && err == nil; i++ {
		err = s.reader.Rows(s.ranges[i], &s.window, func(row views.Row) error {
			if !s.query.includeDocs {
				return s.addViewRow(row, nil)
			}
			if waiting, size = append(waiting, row), size+len(row.Key)+len(row.Value); len(waiting) < 100 && size < maxPageBytes {
				return nil
			}
			return flush()
		})
	}
	if err != nil {
		return err
	}
	return flush()
}

// linkedRow is a row with the document to include, or nil if that is gone.
type linkedRow struct {
	views.Row
	doc *revision
}

// readLinked reads a row's own document, or the one that its value names with _id and _rev.
func (s *viewSearch) readLinked(snapshot storage.Snapshot, row views.Row) (linked linkedRow, size int, err error) {
	linked.Row = row
	id, detail, wanted := string(row.ID), s.query.options.detail(), row.Value.Get("_rev")
	if link := row.Value.Get("_id"); link != nil {
		id, _ = link.Text()
	}
	if wanted != nil {
		detail |= storage.WithTree
	}
	doc, err := snapshot.Document(s.db.ID, id, detail)
	if doc == nil {
		return linked, 0, err
	}
	if wanted == nil && !doc.Deleted {
		linked.doc = winnerOf(doc)
	} else if rev, formatErr := parseRevValue(wanted); formatErr == nil && nodeFor(doc, rev, false) != revtree.None {
		linked.doc, err = s.revisionAt(snapshot, doc, doc.Tree.Find(rev))
		size = linked.doc.content.Size()
	}
	return linked, size + doc.Size(), err
}

func (s *viewSearch) addViewRow(row views.Row, doc *revision) error {
	s.addComma()
	s.add(`{"id":`)
	s.addString(string(row.ID))
	s.out = append(append(append(append(s.out, `,"key":`...), row.Key...), `,"value":`...), row.Value...)
	if s.query.includeDocs {
		options := s.query.options
		if row.Value.Get("_id") != nil {
			options = readOptions{} // CouchDB shows a linked document without conflicts or the content of attachments.
		}
		if s.add(`,"doc":`); doc == nil {
			s.add("null")
		} else if err := s.addRevision(doc, options); err != nil {
			return err
		}
	}
	s.add("}")
	return s.sendIfLarge()
}

// addGroups reduces groups a page at a time, since each call to JavaScript is costly.
func (s *viewSearch) addGroups(v *view) error {
	reducer, err := s.reducer(v)
	var keys []rawjson.Value
	var inputs []views.Input
	size := 0
	flush := func() error {
		values, err := reducer.Values(inputs)
		for i := 0; i < len(keys) && err == nil; i++ {
			s.addComma()
			if reason := views.Overflow(values[i]); reason != nil {
				s.add(`{"key":null,"error":"reduce_overflow_error","reason":`, string(reason), "}")
			} else {
				s.out = append(append(append(append(append(s.out, `{"key":`...), keys[i]...), `,"value":`...), values[i]...), '}')
			}
			err = s.sendIfLarge()
		}
		keys, inputs, size = nil, nil, 0
		return err
	}
	for i := 0; i < len(s.ranges) && s.window.Limit > 0 && err == nil; i++ {
		err = s.reader.Groups(s.ranges[i], s.query.level(), &s.window, func(group views.Group) error {
			if keys, inputs, size = append(keys, group.Key), append(inputs, group.Input), size+group.Size; len(keys) < maxPageRows && size < maxPageBytes {
				return nil
			}
			return flush()
		})
	}
	if err != nil {
		return err
	}
	return flush()
}

// routeView serves the paths below _view.
func (c *call) routeView(path []string) error {
	serve := func(answer func(*call, queryable) error) handler {
		return func(c *call) error {
			v, err := c.openView(path[0])
			if err != nil {
				return err
			}
			return answer(c, v)
		}
	}
	switch {
	case len(path) == 1:
		return methods{"GET": serve((*call).answerQuery), "POST": serve((*call).answerQuery)}.serve(c)
	case len(path) == 2 && path[1] == "queries":
		return methods{"POST": serve((*call).answerQueries)}.serve(c)
	}
	return apierr.New(http.StatusMethodNotAllowed, "method_not_allowed", "Only GET,POST,HEAD allowed").WithHeader("Allow", "GET,POST,HEAD")
}
