package embedded

import (
	"context"
	"errors"
	"slices"

	"couchgate/internal/store/embedded/storage"
)

// changesFeed is the source of _changes.
type changesFeed struct {
	*feed
	filter      changesFilter
	allLeaves   bool
	includeDocs bool
	options     readOptions
	// position is the last sequence looked at.
	position int64
	caughtUp bool
}

// change is a row of the feed.
type change struct {
	doc *storage.Document
	// revs are the leaves to list, where that is not just the winner.
	revs []string
	// passed says that the filter let some revision through.
	passed bool
}

func (c *call) changes() error {
	f, err := c.newFeed()
	if err != nil {
		return err
	}
	on := c.query.isTrue
	source := &changesFeed{
		feed: f, allLeaves: c.query.get("style") == "all_docs", includeDocs: on("include_docs"),
		options: readOptions{conflicts: on("conflicts"), attachments: on("attachments"), encodingInfo: on("att_encoding_info")},
	}
	if source.filter, err = c.readChangesFilter(); err != nil {
		return err
	}
	if source.position, err = source.start(); err != nil {
		return err
	}
	return f.run(c.db.Name, source)
}

func (f *changesFeed) start() (position int64, err error) {
	if f.descending {
		return f.db.Seq + 1, nil
	}
	if f.since.epoch == "" || f.since.epoch == f.db.Epoch {
		return f.since.resolve(f.db.Seq, f.db.Epoch), nil
	}
	// After a restore, a sequence is good up to where the backup was taken.
	position, err = fromSnapshot(f.call, func(s storage.Snapshot) (int64, error) { return s.SharedHistory(f.db.ID, f.since.epoch) })
	return min(position, f.since.seq), err
}

func (f *changesFeed) sendPage() (bool, error) {
	var page []change
	var reached int64
	read := func(context.Context) error {
		return f.inSnapshot(func(s storage.Snapshot) (err error) {
			page, reached, err = f.readPage(s)
			return err
		})
	}
	var err error
	if f.filter.test == nil {
		err = read(f.ctx)
	} else if err = f.compute(read); err == nil { // A filter may discard all, so no client paces this reading.
		err = f.applyFilter(page)
	}
	for i := 0; i < len(page) && err == nil; i++ {
		if page[i].passed {
			err = f.sendChange(page[i])
		}
		if f.left == 0 {
			reached, f.caughtUp = page[i].doc.Seq, false
			break
		}
	}
	if err == nil {
		f.position = reached
	}
	return f.caughtUp, err
}

// readPage reads the next changes, and returns the sequence up to which it has looked.
func (f *changesFeed) readPage(s storage.Snapshot) (page []change, reached int64, err error) {
	db, err := s.Database(f.db.ID)
	if err != nil {
		return nil, 0, err
	}
	var detail storage.Detail
	if f.includeDocs || f.filter.test != nil {
		detail |= storage.WithContent
	}
	if f.allLeaves || f.options.conflicts {
		detail |= storage.WithBranches
	}
	rows := f.left
	if f.filter.test != nil {
		rows = max(rows, 100) // Most may be filtered out.
	}
	var budget pageBudget
	page, reached, f.caughtUp = make([]change, 0, min(rows, 128)), f.position, true
	err = f.scan(s, db, detail, func(doc *storage.Document) (bool, error) {
		if reached = doc.Seq; f.filter.allowsID(doc.ID) {
			row := change{doc: doc, passed: f.filter.test == nil}
			if row.passed && f.allLeaves && doc.Branched {
				for _, leaf := range doc.Tree.Leaves() {
					row.revs = append(row.revs, doc.Tree.At(leaf).String())
				}
			}
			page = append(page, row)
		}
		f.caughtUp = budget.spend(doc.Size()) && len(page) < rows
		return f.caughtUp, nil
	})
	if f.caughtUp && !f.descending {
		reached = db.Seq
	}
	return page, reached, err
}

// scan visits the changes past the position. Where the filter names its documents, it looks up just those.
func (f *changesFeed) scan(s storage.Snapshot, db *storage.Database, detail storage.Detail, visit storage.Visit) error {
	ahead := db.Seq - f.position
	if f.descending {
		ahead = f.position
	}
	if f.filter.ranges == nil || len(f.filter.ranges) > 1000 || ahead <= int64(len(f.filter.ranges)) {
		return s.Changes(db.ID, f.position, f.descending, detail, visit)
	}
	var seqs []int64
	for _, ids := range f.filter.ranges {
		more, err := s.SeqsBetween(db.ID, ids.From, ids.To)
		if err != nil {
			return err
		}
		seqs = append(seqs, more...)
	}
	if slices.Sort(seqs); f.descending {
		slices.Reverse(seqs)
	}
	for _, seq := range seqs {
		if seq == f.position || (seq < f.position) != f.descending {
			continue
		}
		doc, err := s.DocumentAt(db.ID, seq, detail)
		if err != nil {
			return err
		}
		if more, err := visit(doc); err != nil || !more {
			return err
		}
	}
	return nil
}

// applyFilter marks the rows that pass. With style=all_docs each leaf is tested, and listed if it passes.
func (f *changesFeed) applyFilter(page []change) error {
	var docs [][]byte
	var onPass []func()
	size := 0
	test := func() error {
		passed, err := f.filter.test(docs)
		for i := 0; i < len(docs) && err == nil; i++ {
			if passed[i] {
				onPass[i]()
			}
		}
		docs, onPass, size = nil, nil, 0
		return err
	}
	for i := range page {
		row := &page[i]
		leaves := []*revision{winnerOf(row.doc)}
		if f.allLeaves && row.doc.Branched {
			leaves = nil
			for _, leaf := range row.doc.Tree.Leaves() {
				leaves = append(leaves, &revision{doc: row.doc, node: leaf})
			}
		}
		for _, leaf := range leaves {
			r, err := f.load(leaf)
			if err != nil {
				return err
			}
			doc, rev := r.appendJSON(nil, readOptions{conflicts: f.options.conflicts}), r.rev
			docs, onPass = append(docs, doc), append(onPass, func() { row.passed, row.revs = true, append(row.revs, rev) })
			if size += len(doc); size > maxPageBytes {
				if err := test(); err != nil {
					return err
				}
			}
		}
	}
	return test()
}

func (f *changesFeed) sendChange(row change) error {
	f.startRow(row.doc.Seq, f.db.Epoch)
	f.add(`,"id":`)
	f.addString(row.doc.ID)
	f.add(`,"changes":[`)
	revs := row.revs
	if revs == nil {
		revs = []string{row.doc.Rev}
	}
	for _, rev := range revs {
		f.addComma()
		f.add(`{"rev":`)
		f.addString(rev)
		f.add("}")
	}
	f.add("]")
	if row.doc.Deleted {
		f.add(`,"deleted":true`)
	}
	if f.includeDocs {
		f.add(`,"doc":`)
		if err := f.addDocument(winnerOf(row.doc)); err != nil {
			return err
		}
	}
	return f.endRow(row.doc.Seq, f.db.Epoch)
}

// addDocument appends a revision, or those of its fields that a selector filter asks for.
func (f *changesFeed) addDocument(r *revision) error {
	if len(f.filter.fields) == 0 {
		return f.addRevision(r, f.options)
	}
	return f.compute(func(ctx context.Context) error {
		fields, err := f.filter.fields.Project(ctx, r.appendJSON(nil, readOptions{conflicts: f.options.conflicts}))
		f.addValue(fields)
		return err
	})
}

func (f *changesFeed) addPosition() error {
	var pending int64
	if !f.caughtUp {
		var err error
		if pending, err = fromSnapshot(f.call, f.countPending); err != nil && !errors.Is(err, storage.ErrNoDatabase) {
			return err
		}
	}
	last := f.position
	if f.descending {
		last = min(last, f.db.Seq)
	}
	f.add(`"last_seq":"`, formatSeq(last, f.db.Epoch), `","pending":`)
	f.addNumber(pending)
	return nil
}

func (f *changesFeed) countPending(s storage.Snapshot) (int64, error) {
	if !f.descending {
		return s.CountSince(f.db.ID, f.position)
	}
	db, err := s.Database(f.db.ID)
	if err != nil {
		return 0, err
	}
	sent, err := s.CountSince(db.ID, f.position-1)
	return db.Live + db.Deleted - sent, err
}
