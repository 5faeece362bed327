package rules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	eval "couchgate/acl/rules"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	pageRows = 2000
	// describeInterval is how often a source is asked whether anything was purged, which its changes do not tell.
	describeInterval = 5 * time.Second
)

// position is what is known of the source, beside the head.
type position struct {
	// readTo is at or after the head's SourceSeq.
	readTo      string
	describedAt time.Time
}

// sourcePage is a stretch of the source's changes.
type sourcePage struct {
	rows []sourceRow
	// seq is where the next page begins.
	seq  string
	more bool
	// skipped is how many more writes the sequence has counted than there are rows. It is negative if the source began again.
	skipped int64
}

// sourceRow is a document's leaves. Only those whose bodies were read are known.
type sourceRow struct {
	id     string
	leaves []index.Leaf
	known  []bool
}

func (g *Gate) wantsBodies(app *eval.App) bool {
	g.state.Lock()
	defer g.state.Unlock()
	return app.Projection() != "" && len(g.hints) == 0
}

// readPage reads on from since, which is empty at the start. It takes fewer rows where documents are large.
func (g *Gate) readPage(ctx context.Context, since string, app *eval.App, withBodies bool) (*sourcePage, error) {
	for rows := pageRows; ; rows = max(rows/8, 1) {
		// CouchDB spends much of its time on the sequence of each row, unless it may leave most out.
		query := fmt.Sprintf("/_changes?style=all_docs&limit=%d&seq_interval=%[1]d&include_docs=%t&since=%s", rows, withBodies, url.QueryEscape(cmp.Or(since, "0")))
		reply, err := g.fetchChanges(ctx, since, query, leaves.ReplyLimit(rows))
		if errors.Is(err, transfer.ErrTooLong) && rows > 1 {
			continue
		} else if err != nil {
			return nil, err
		}
		page := new(sourcePage)
		gjson.Parse(reply).ForEach(func(name, value gjson.Result) bool {
			switch name.Str {
			case "last_seq":
				page.seq = strings.Clone(value.String()) // Keeping it must not keep the whole reply.
			case "results":
				value.ForEach(func(_, row gjson.Result) bool {
					page.rows = append(page.rows, parseRow(row, app))
					return true
				})
			}
			return true
		})
		if page.seq == "" {
			return nil, fmt.Errorf("the changes of %q have no last_seq", g.source.Name)
		}
		page.more, page.skipped = len(page.rows) >= rows, countOf(page.seq)-countOf(since)-int64(len(page.rows))
		return page, nil
	}
}

// countOf is the number before a sequence's opaque part. Each change raises it by at least one.
func countOf(seq string) int64 {
	count, _ := leaves.Split(seq)
	return count
}

func parseRow(text gjson.Result, app *eval.App) (row sourceRow) {
	var doc gjson.Result
	var deleted bool
	text.ForEach(func(name, value gjson.Result) bool {
		switch name.Str {
		case "id":
			row.id = strings.Clone(value.Str)
		case "deleted":
			deleted = value.Bool()
		case "doc":
			doc = value
		case "changes":
			value.ForEach(func(_, change gjson.Result) bool {
				row.leaves = append(row.leaves, index.Leaf{Rev: strings.Clone(change.Get("rev").Str)})
				return true
			})
		}
		return true
	})
	row.known = make([]bool, len(row.leaves))
	switch {
	case doc.IsObject():
		if i := slices.IndexFunc(row.leaves, func(leaf index.Leaf) bool { return len(row.leaves) == 1 || leaf.Rev == doc.Get("_rev").Str }); i >= 0 {
			row.learn(i, deleted, app.Project(doc.Raw))
		}
	case len(row.leaves) == 1 && (app.Projection() == "" || leaves.IsDesign(row.id)):
		row.learn(0, deleted, "{}")
	}
	return row
}

func (r sourceRow) learn(leaf int, deleted bool, values string) {
	r.leaves[leaf].Deleted, r.leaves[leaf].Values, r.known[leaf] = deleted, values, true
}

// errLostRevisions says that the source lacks revisions that the index has, or may have begun again.
var errLostRevisions = errors.New("the source has lost revisions")

// gatherDocuments puts the source's changes into the draft. first may have their first page.
func (d *draft) gatherDocuments(first *sourcePage) error {
	restored, err := d.noteRestore()
	if err != nil {
		return err
	}
	// Other fields have to be read from every document.
	whole := restored || d.readTo == "" || d.inForce.App.Projection() != d.index.App().Projection()
	if !whole {
		skipped, err := d.readChanges(d.readTo, first, nil)
		whole = errors.Is(err, errLostRevisions) || errors.Is(err, errFrozenReplica) || transfer.Status(err) == http.StatusBadRequest
		if err != nil && !whole {
			return err
		}
		if !d.doubted.Swap(false) && !whole && skipped == 0 && time.Since(d.describedAt) < describeInterval {
			return nil
		}
	}
	purged, err := d.describeSource()
	if err != nil || !whole && !purged {
		return err
	}
	return d.readWhole(purged)
}

// describeSource reports whether anything has been purged since the head was stored.
func (d *draft) describeSource() (purged bool, err error) {
	text, err := d.source.Fetch(d.ctx, http.MethodGet, "", nil, leaves.ReplyLimit(0))
	if err != nil {
		return false, err
	}
	d.describedAt = time.Now()
	d.clustered.Store(gjson.Get(text, "cluster.n").Int() > 1)
	// A replica that lags counts fewer.
	purges := countOf(gjson.Get(text, "purge_seq").String())
	if purged = purges > d.next.Purges; purged || purges < d.next.Purges && !d.clustered.Load() {
		d.next.Purges, d.changesHead = purges, true
	}
	return purged, nil
}

// readWhole compares all of the source with the index. What the source lacks was purged, or else the database is recovering.
func (d *draft) readWhole(purged bool) error {
	d.Documents, d.updated, d.Lost = nil, map[string]*index.Document{}, map[string]bool{}
	seen := map[string]bool{}
	if _, err := d.readChanges("", nil, seen); err != nil {
		return err
	}
	var unseen []*index.Document
	d.state.Lock()
	for doc := range d.index.EachDocument {
		if len(doc.Leaves) > 0 && !seen[doc.ID] {
			unseen = append(unseen, doc)
		}
	}
	d.state.Unlock()
	gone, err := d.lacking(unseen)
	for _, doc := range unseen {
		if gone[doc.ID] {
			d.update(&index.Document{ID: doc.ID})
			d.Lost[doc.ID] = true
		}
	}
	if purged && !d.beginsRecovery {
		clear(d.Lost)
	} else if len(d.Lost) > 0 {
		d.beginRecovery(time.Now())
	}
	d.changesHead = true
	return err
}

// lacking returns the ids of the documents of which the source lacks a leaf. On a cluster it asks all replicas.
func (d *draft) lacking(docs []*index.Document) (map[string]bool, error) {
	lacked := map[string]bool{}
	for some := range slices.Chunk(docs, pageRows) {
		asked := make([]transfer.Leaves, len(some))
		for i, doc := range some {
			asked[i].ID = doc.ID
			for _, leaf := range doc.Leaves {
				asked[i].Revs = append(asked[i].Revs, leaf.Rev)
			}
		}
		missing, err := d.source.Missing(d.ctx, asked)
		if err != nil {
			return nil, err
		}
		for _, doc := range missing {
			lacked[doc.ID] = true
		}
	}
	return lacked, nil
}

// readChanges reads to the end of the changes. With seen, it notes each id there, and goes on past lost revisions.
func (d *draft) readChanges(since string, page *sourcePage, seen map[string]bool) (skipped int64, err error) {
	app := d.inForce.App
	withBodies := d.wantsBodies(app)
	if seen != nil {
		withBodies = app.Projection() != "" && (d.next.Seq == 0 || app.Projection() != d.index.App().Projection())
	}
	for more := true; more; since, more, page = page.seq, page.more, nil {
		step := func() (err error) {
			if page == nil {
				if page, err = d.readPage(d.ctx, since, app, withBodies); err != nil {
					return err
				}
			}
			if skipped += page.skipped; page.skipped < 0 && seen == nil {
				return errLostRevisions
			}
			return d.takeRows(page.rows, seen)
		}
		// One page is all that most rounds read.
		if len(d.Documents)+len(seen) >= pageRows {
			err = d.heavily(d.ctx, step)
		} else {
			err = step()
		}
		if err != nil {
			return 0, err
		}
	}
	d.readTo = since
	return skipped, nil
}

func highestGeneration(all []index.Leaf) (highest int64) {
	for _, leaf := range all {
		highest = max(highest, countOf(leaf.Rev))
	}
	return highest
}

// takeRows adds the rows that tell something new to the draft.
func (d *draft) takeRows(rows []sourceRow, seen map[string]bool) error {
	projection := d.inForce.App.Projection()
	reproject := projection != d.index.App().Projection()
	var doubted []*index.Document
	d.state.Lock()
	rows = slices.DeleteFunc(rows, func(row sourceRow) bool {
		if seen != nil {
			seen[row.id] = true
		}
		old := d.document(row.id)
		if old.HasRevs(row.leaves) && (!reproject || d.updated[row.id] != nil) {
			return true
		}
		// When all is compared, the source may be another one, which has gone on from an earlier state.
		if !old.HasRevs(row.leaves) && old.Winner().Rev != "" && (seen != nil || highestGeneration(row.leaves) < highestGeneration(old.Leaves)) {
			doubted = append(doubted, old)
		}
		for i, leaf := range row.leaves {
			if h := d.hints[row.id]; h.rev == leaf.Rev && h.projection == projection {
				row.learn(i, h.deleted, h.values)
			} else if old == nil || reproject {
				continue
			} else if j := slices.IndexFunc(old.Leaves, func(was index.Leaf) bool { return was.Rev == leaf.Rev }); j >= 0 {
				row.learn(i, old.Leaves[j].Deleted, cmp.Or(old.Leaves[j].Values, "{}"))
			}
		}
		return false
	})
	d.state.Unlock()
	lost, err := d.lacking(doubted)
	if err != nil {
		return err
	} else if len(lost) > 0 && seen == nil {
		return errLostRevisions
	}
	if err := d.readUnknown(rows); err != nil {
		return err
	}
	d.state.Lock()
	defer d.state.Unlock()
	for _, row := range rows {
		// An older row that lacks nothing came from a replica that lags.
		if old := d.document(row.id); old == nil || lost[row.id] || highestGeneration(row.leaves) >= highestGeneration(old.Leaves) {
			d.update(row.document(old))
		} else if reproject {
			return errOvertaken
		}
	}
	maps.Copy(d.Lost, lost)
	return nil
}

// readUnknown reads the leaves whose bodies have not come with their rows.
func (d *draft) readUnknown(rows []sourceRow) error {
	type place struct{ row, leaf int }
	var places []place
	for i, row := range rows {
		for j, known := range row.known {
			if !known {
				places = append(places, place{i, j})
			}
		}
	}
	for some := range slices.Chunk(places, revisionsPerRead) {
		err := leaves.InHalves(some, func(places []place) error {
			asked := make([]revisionRef, len(places))
			for i, at := range places {
				asked[i] = revisionRef{ID: rows[at.row].id, Rev: rows[at.row].leaves[at.leaf].Rev}
			}
			docs, err := d.fetch(d.ctx, d.source, asked, "")
			for i, doc := range docs {
				if doc == "" {
					// It was replaced and compacted meanwhile, or this replica lacks it. The position must not move past it.
					return errOvertaken
				}
				rows[places[i].row].learn(places[i].leaf, gjson.Get(doc, "_deleted").Bool(), d.inForce.App.Project(doc))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// document is the row as the index keeps it. old may be nil.
func (r sourceRow) document(old *index.Document) *index.Document {
	all := r.leaves
	slices.SortFunc(all, func(a, b index.Leaf) int { return index.WinnerFirst(a.Rev, a.Deleted, b.Rev, b.Deleted) })
	for i := range all {
		switch was := old.Winner(); {
		case leaves.IsDesign(r.id) || i > 0 && all[i].Deleted:
			all[i].Values = ""
		case all[i].Deleted && was.Rev != "":
			all[i].Values, all[i].Unseen = was.Values, was.Unseen
		case all[i].Deleted:
			all[i].Unseen = true
		}
	}
	return &index.Document{ID: r.id, Leaves: all}
}

func (d *draft) update(doc *index.Document) {
	if d.next.Seq > 0 {
		doc.At = time.Now().UnixMilli()
	}
	if earlier := d.updated[doc.ID]; earlier != nil {
		*earlier = *doc
	} else {
		d.updated[doc.ID], d.Documents = doc, append(d.Documents, doc)
	}
}
