package archive

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// Outcome is what a restore did.
type Outcome struct {
	// Refused counts the revisions that the store refused. Each has a line in the report.
	Refused int
	// Merged says that a tenant existed already, so that the archive was only added to it.
	Merged bool
	// Added counts the revisions that the store lacked. Differing counts the
	// documents, in the archive's databases, whose current revision is not one of the archive's.
	Added, Differing int
}

// loader writes an archive's databases to a store. It only adds revisions, so it can be run again.
type loader struct {
	ctx     context.Context
	archive *Checked
	store   *couch.Store
	report  *transfer.Report
	// create makes a database ready, and returns its upstream name, or "" to leave it out.
	create func(database) (string, error)

	// to has no name while a database is left out. wasFilled says that it may have some of the revisions already.
	to        transfer.Database
	wasFilled bool
	// shown is the database's name in the report.
	shown string
	// current counts its documents whose winner is the archive's.
	current int

	revisionsDone int
	Outcome
}

// load reads the archive again, and writes it.
func (c *Checked) load(ctx context.Context, store *couch.Store, report *transfer.Report, create func(database) (string, error)) (Outcome, error) {
	if _, err := c.file.Seek(0, io.SeekStart); err != nil {
		return Outcome{}, err
	}
	r, _, err := newReader(c.file)
	if err != nil {
		return Outcome{}, err
	}
	l := &loader{ctx: ctx, archive: c, store: store, report: report, create: create}
	if _, err := r.visit(ctx, l); err != nil {
		return l.Outcome, err
	}
	report.Progress(c.Summary.Documents, c.Summary.Documents)
	return l.Outcome, l.countDiffering()
}

// countDiffering finishes a database.
func (l *loader) countDiffering() error {
	if !l.compares() {
		return nil
	}
	info, err := l.to.Info(l.ctx)
	l.Differing, l.current = l.Differing+max(info.Documents()-l.current, 0), 0
	return err
}

// compares reports whether the database can end up with other documents than the archive has.
func (l *loader) compares() bool { return l.wasFilled && l.archive.Tenant != nil }

// countCurrent counts those of the archive's revisions that are their document's winner in the store.
func (l *loader) countCurrent(batch []transfer.Leaves) error {
	if !l.compares() {
		return nil
	}
	var reply struct {
		Rows []struct{ Value struct{ Rev string } }
	}
	if err := l.to.Call(l.ctx, http.MethodPost, "/_all_docs", map[string]any{"keys": transfer.IDs(batch)}, &reply); err != nil {
		return err
	}
	if len(reply.Rows) != len(batch) {
		return fmt.Errorf("%q listed %d of %d documents", l.to.Name, len(reply.Rows), len(batch))
	}
	for i, row := range reply.Rows {
		if row.Value.Rev == batch[i].Revs[0] {
			l.current++
		}
	}
	return nil
}

func (l *loader) database(db database) error {
	if err := l.countDiffering(); err != nil {
		return err
	}
	return transfer.Retry(l.ctx, func() error {
		name, err := l.create(db)
		l.to, l.shown = transfer.In(l.store, name), db.Name
		if err != nil || name == "" {
			return err
		}
		info, err := l.to.Info(l.ctx)
		if l.wasFilled = info.Documents() > 0; err != nil || l.wasFilled {
			return err
		}
		return l.to.SetRevsLimit(l.ctx, db.RevsLimit)
	})
}

func (l *loader) revisions(batch []transfer.Revision) error {
	return transfer.Retry(l.ctx, func() error {
		return l.addMissing(batch, func(copier *transfer.Copier, missing []transfer.Revision) error {
			if err := copier.Add(l.ctx, l.to.Name, missing); err != nil {
				return err
			}
			return copier.Flush(l.ctx)
		})
	})
}

func (l *loader) withAttachments(revision transfer.Revision, next func() (io.Reader, error)) error {
	return l.addMissing([]transfer.Revision{revision}, func(copier *transfer.Copier, _ []transfer.Revision) error {
		return copier.WriteStreamed(l.ctx, l.to.Name, revision, next)
	})
}

// addMissing calls write with those of the revisions that are still to be written, if there are any, and reports the progress.
func (l *loader) addMissing(batch []transfer.Revision, write func(*transfer.Copier, []transfer.Revision) error) error {
	asked := make([]transfer.Leaves, len(batch))
	for i, revision := range batch {
		asked[i] = transfer.Leaves{ID: revision.ID, Revs: []string{revision.Rev}}
	}
	missing := batch
	if l.to.Name == "" {
		missing = nil
	} else if l.wasFilled {
		lacking, err := l.to.Missing(l.ctx, asked)
		if err != nil {
			return err
		}
		revs := transfer.RevsByID(lacking)
		missing = slices.DeleteFunc(slices.Clone(batch), func(r transfer.Revision) bool { return !slices.Contains(revs[r.ID], r.Rev) })
	}
	copier := &transfer.Copier{To: l.to.Transport}
	if len(missing) > 0 {
		if err := write(copier, missing); err != nil {
			return err
		}
	}
	if err := l.countCurrent(asked); err != nil {
		return err
	}
	l.Added += len(missing)
	for _, id := range slices.Sorted(maps.Keys(copier.Refused)) {
		l.Refused++
		l.report.Finding("refused", l.shown+"/"+id, copier.Refused[id])
	}
	// A document's leaves can be in several entries, so the documents that are done are estimated from the revisions.
	total := l.archive.Summary
	if l.revisionsDone += len(batch); l.revisionsDone < total.Revisions {
		l.report.Progress(int(int64(total.Documents)*int64(l.revisionsDone)/int64(total.Revisions)), total.Documents)
	}
	return nil
}

func (l *loader) locals(docs []json.RawMessage) error {
	if l.to.Name == "" {
		return nil
	}
	var results []struct{ ID, Error, Reason string }
	err := transfer.Retry(l.ctx, func() error {
		return l.to.Call(l.ctx, http.MethodPost, "/_bulk_docs", map[string]any{"docs": docs}, &results)
	})
	for _, result := range results {
		if result.Error != "" {
			return fmt.Errorf("writing %q to %q: %s: %s", result.ID, l.to.Name, result.Error, result.Reason)
		}
	}
	return err
}

// deleted removes the part of a database that has been restored, unless the database held other data before.
func (l *loader) deleted() error {
	if l.to.Name == "" || l.wasFilled {
		return nil
	}
	return l.to.Call(l.ctx, http.MethodDelete, "", nil, nil)
}
