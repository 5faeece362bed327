package archive

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const pageSize = 500

// Progress is told how many documents are done. The total is the count at the start.
type Progress func(done, total int)

// dump reads databases into an archive.
type dump struct {
	*writer
	store    *couch.Store
	progress Progress
	total    int
}

// filter reports whether a document belongs in the archive, given one of its leaves. The winner and each other leaf must pass.
type filter = func(leaf string) bool

func sourceIn(store *couch.Store, name string) transfer.Database {
	return transfer.In(store, name).ReadOnly()
}

// all calls write for each of the upstream databases, and ends the archive.
func (d *dump) all(names []string, write func(i int) error) (Summary, error) {
	// The total is needed only if anyone follows the progress.
	for i := 0; i < len(names) && d.progress != nil; i++ {
		info, err := sourceIn(d.store, names[i]).Info(d.ctx)
		if err != nil && !transfer.IsMissing(err) {
			return Summary{}, err
		}
		d.total += info.Documents()
	}
	for i := range names {
		if err := write(i); err != nil {
			return Summary{}, err
		}
	}
	summary, err := d.finish()
	if err == nil && d.progress != nil {
		d.progress(summary.Documents, summary.Documents)
	}
	return summary, err
}

// database writes the upstream database name as db, with the entries that content adds. Its deletion meanwhile is no failure.
func (d *dump) database(name string, db database, content func(transfer.Database) error) error {
	source := sourceIn(d.store, name)
	if err := source.Call(d.ctx, http.MethodGet, "/_revs_limit", nil, &db.RevsLimit); transfer.IsMissing(err) {
		return nil
	} else if err != nil {
		return err
	}
	if err := d.startDatabase(db); err != nil {
		return err
	}
	err := content(source)
	if transfer.IsMissing(err) {
		if _, gone := source.Info(d.ctx); transfer.IsMissing(gone) {
			return d.writeBytes(d.nextName()+deletedSuffix, nil)
		}
	}
	return err
}

// documents writes every leaf. currentFilter, if set, is asked again for each page.
func (d *dump) documents(source transfer.Database, currentFilter func(context.Context) (filter, error)) error {
	// Design documents come last, so that a restored validation function does not judge documents that are older than it.
	for _, designs := range []bool{false, true} {
		changes := source.Changes
		if designs {
			changes = source.DesignChanges
		}
		for since, more := "", true; more; {
			page, err := changes(d.ctx, since, pageSize)
			if err != nil {
				return err
			}
			var keep filter
			if currentFilter != nil && !designs {
				if keep, err = currentFilter(d.ctx); err != nil {
					return err
				}
			}
			whole, err := d.page(source, wantedRevisions(page, designs), keep)
			if err != nil {
				return err
			}
			// A revision that could not be read has been replaced, and its successor is further on in the changes.
			since, more = page.Since, len(page.Documents) == pageSize || !whole
			if d.progress != nil && d.summary.Documents < d.total {
				d.progress(d.summary.Documents, d.total)
			}
		}
	}
	return nil
}

// wantedRevisions lists each document's leaves one by one, the winner first. Asked for together, they would all be in memory at once.
func wantedRevisions(page transfer.Page, designs bool) (wanted []transfer.Leaves) {
	for i, doc := range page.Documents {
		if leaves.IsDesign(doc.ID) != designs {
			continue
		}
		wanted = append(wanted, transfer.Leaves{ID: doc.ID, Revs: []string{page.Winners[i]}})
		for _, rev := range doc.Revs {
			if rev != page.Winners[i] {
				wanted = append(wanted, transfer.Leaves{ID: doc.ID, Revs: []string{rev}})
			}
		}
	}
	return wanted
}

// page writes revisions, and reports whether all of them could still be read.
func (d *dump) page(source transfer.Database, wanted []transfer.Leaves, keep filter) (whole bool, err error) {
	var withAttachments, unread []transfer.Leaves
	current, kept := "", false
	err = source.Read(d.ctx, wanted, func(leaf transfer.Document) error {
		if !leaf.Whole() {
			unread = append(unread, leaf.Leaves)
		}
		if leaf.ID != current {
			current, kept = leaf.ID, keep == nil || leaf.Whole() && keep(string(leaf.Revisions[0].JSON))
			if kept {
				d.summary.Documents++
			} else if leaf.Whole() {
				d.summary.Partial = true
			}
		}
		switch {
		case !kept || !leaf.Whole():
			return nil
		case keep != nil && !keep(string(leaf.Revisions[0].JSON)) && !isBareDeletion(leaf.Revisions[0]):
			d.summary.Partial = true
			return nil
		case leaf.Revisions[0].HasAttachments():
			withAttachments = append(withAttachments, leaf.Leaves)
			return nil
		}
		d.summary.Revisions++
		return d.addLine(revisionsSuffix, leaf.Revisions[0].JSON)
	})
	if err == nil {
		err = d.flushLines(revisionsSuffix)
	}
	for i := 0; i < len(withAttachments) && err == nil; i++ {
		if err = d.revisionWithAttachments(source, withAttachments[i]); transfer.IsMissing(err) {
			unread, err = append(unread, withAttachments[i]), nil
		}
	}
	for i := 0; i < len(unread) && err == nil; i++ {
		err = d.requireReplaced(source, unread[i])
	}
	return len(unread) == 0, err
}

func isBareDeletion(revision transfer.Revision) bool {
	return len(leaves.FieldsOf(string(revision.JSON)).Without("_id", "_rev", "_revisions", "_deleted")) == 0 && revision.Fields()["_deleted"] != nil
}

// requireReplaced fails for a revision that could not be read although it is still a leaf. The archive would silently lack it.
func (d *dump) requireReplaced(source transfer.Database, leaf transfer.Leaves) error {
	now, err := source.LeavesOf(d.ctx, []string{leaf.ID})
	if err == nil && len(now) > 0 && slices.Contains(now[0].Revs, leaf.Revs[0]) {
		err = fmt.Errorf("the store lists revision %s of %q, but cannot read it", leaf.Revs[0], leaf.ID)
	}
	return err
}

func (d *dump) revisionWithAttachments(source transfer.Database, leaf transfer.Leaves) error {
	revision, err := source.OpenRevision(d.ctx, leaf.ID, leaf.Revs[0])
	if err != nil {
		return err
	}
	defer revision.Close()
	name := d.nextName()
	if err := d.writeBytes(name+revisionSuffix, revision.JSON); err != nil {
		return err
	}
	for i, part := range revision.Parts() {
		content, err := revision.Next()
		if err == nil {
			err = d.write(fmt.Sprintf("%s/%d-%s", name, i+1, fileName(part)), part.Size, content)
		}
		if err != nil {
			return err
		}
	}
	d.summary.Revisions++
	return nil
}

// fileName is a likeness of an attachment's name that is safe to unpack anywhere. A restore takes the name from the revision.
func fileName(part transfer.Part) string {
	const longest = 60
	name := strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '.' || r == '-' {
			return r
		}
		return '_'
	}, part.Name)
	if name = name[max(0, len(name)-longest):]; part.Gzip {
		name += ".gz"
	}
	return name
}
