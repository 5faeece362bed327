package copies

import (
	"cmp"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// followBoth reads the changes of the copy and of the source to their ends. It skips the copy if that was read
// since copyWritten, and the source if that was read since sourceWritten. A pass that has started over reads both in any case.
func (p *pass) followBoth(copyWritten, sourceWritten time.Time) error {
	// The copy comes first, so that what other instances have put there is known when the source's changes are judged.
	if err := p.followCopy(copyWritten); err != nil {
		return err
	}
	return p.followSource(sourceWritten)
}

// followSource applies the source's changes, up to a read of them that began no sooner than notBefore.
func (p *pass) followSource(notBefore time.Time) error {
	for p.sourceRead.IsZero() || p.sourceRead.Before(notBefore) {
		if err := p.step(func() error { return p.applySourcePages(notBefore) }); err != nil {
			return err
		}
	}
	return nil
}

// applySourcePages applies up to pagesPerStep pages. The store reads each while the one before it is judged and copied.
func (p *pass) applySourcePages(notBefore time.Time) error {
	changes, err := p.service.pages.read(p.ctx, p.sourceDB, p.SourceSeq, notBefore)
	if p.SourceSeq != "" && transfer.Status(err) == http.StatusBadRequest {
		p.SourceSeq = "" // It is from another kind of store.
		return nil
	}
	for count := 1; changes != nil && err == nil; count++ {
		var next *page
		var reading errgroup.Group
		if since := changes.seq; changes.more && count < pagesPerStep {
			reading.Go(func() (err error) {
				next, err = p.service.pages.read(p.ctx, p.sourceDB, since, notBefore)
				return err
			})
		}
		err = p.applySourcePage(changes)
		err = cmp.Or(err, reading.Wait())
		changes = next
	}
	return err
}

func (p *pass) applySourcePage(changes *page) error {
	if err := p.reconcileRows(changes.rows, p.affectsCopy); err != nil {
		return err
	}
	if p.SourceSeq = changes.seq; !changes.more {
		p.sourceRead = changes.began
	}
	return p.advance(len(changes.rows))
}

// affectsCopy reports whether a change of the source may call for a write to the copy.
func (p *pass) affectsCopy(row change) bool {
	held, _ := p.lookUp(row.id)
	if row.deleted || !p.mayRead(row.id, row.doc) {
		return held.live
	}
	return held.leaves != row.leaves
}

func (p *pass) mayRead(id, doc string) bool { return leaves.IsDesign(id) || p.judge.Read(doc, nil) == nil }

// followCopy checks whatever was written to the copy that this instance did not expect.
func (p *pass) followCopy(notBefore time.Time) error {
	for p.copyRead.IsZero() || p.copyRead.Before(notBefore) {
		err := p.step(func() error {
			changes, err := readPage(p.ctx, p.db, p.CopySeq, false)
			if p.CopySeq != "" && transfer.Status(err) == http.StatusBadRequest || err == nil && changes.rewound && p.CopySeq != "" {
				// This may be another database than the one that the position was reached with.
				p.startOver(p.Fingerprint)
				return nil
			}
			if err != nil {
				return err
			}
			err = p.reconcileRows(changes.rows, func(row change) bool {
				held, _ := p.lookUp(row.id)
				if held.leaves != row.leaves {
					p.note(row.id, summary{live: true})
				}
				return held.leaves != row.leaves
			})
			if err != nil {
				return err
			}
			if p.CopySeq = changes.seq; !changes.more {
				p.copyRead = changes.began
			}
			return p.advance(len(changes.rows))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) reconcileRows(rows []change, needed func(change) bool) error {
	if len(rows) == 0 {
		return nil
	}
	if err := p.listHeld(); err != nil {
		return err
	}
	var ids []string
	listed := map[string]bool{}
	for _, row := range rows {
		// A document that is written while a page is read can be in it twice.
		if !listed[row.id] && needed(row) {
			ids, listed[row.id] = append(ids, row.id), true
		}
	}
	return p.reconcile(ids, nil)
}

// step runs a bounded piece of work once there is a slot for it.
func (p *pass) step(work func() error) error {
	tenant := string(p.description.Tenant)
	if _, err := p.service.tenantSteps.Acquire(p.ctx, tenant); err != nil {
		return err
	}
	defer p.service.tenantSteps.Release(tenant)
	if err := p.service.steps.Acquire(p.ctx, 1); err != nil {
		return err
	}
	defer p.service.steps.Release(1)
	return work()
}
