package storage

import (
	"context"
	"time"

	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
)

// pagesPerStep is how many pages are looked at in one snapshot, and so the most that one write cleans.
const pagesPerStep = 256

// DiscardDeleted returns once no byte is left, in the file or its log, of the databases and
// documents that have been deleted or purged, or of the old revisions in the named database.
// It works in short steps, between which other writes get their turn.
func (e *Engine) DiscardDeleted(ctx context.Context, name string) error {
	var db *Database
	err := e.InSnapshot(ctx, func(s Snapshot) (err error) {
		db, err = s.DatabaseNamed(name)
		return err
	})
	if err == nil {
		err = e.startCompaction(ctx, db.ID)
	}
	if err == nil {
		err = e.compact(ctx, db.ID)
	}
	if err == nil {
		err = e.removeGarbage(ctx, true)
	}
	// Another write can make two neighbouring pages swap numbers, and so carry one past a pass. The second pass is for those.
	for pass := 0; pass < 2 && err == nil; pass++ {
		err = e.zeroUnusedBytes(ctx)
	}
	if err != nil {
		return err
	}
	return e.emptyLog(ctx)
}

// zeroUnusedBytes overwrites all that SQLite does not use in its file. No setting of SQLite does that: even
// with secure_delete it leaves copies of rows behind when it moves them between pages.
//
// It goes from the end to the start, which is the way that pages move when the file shrinks.
func (e *Engine) zeroUnusedBytes(ctx context.Context) error {
	last, err := e.readNumber(ctx, `PRAGMA page_count`)
	for ; last > 0 && err == nil; last -= pagesPerStep {
		var stale []int64
		err = e.InSnapshot(ctx, func(s Snapshot) error {
			file, err := openPages(s.c)
			for number := last; number > max(0, last-pagesPerStep) && err == nil; number-- {
				var changed bool
				if _, changed, err = file.cleaned(number); changed {
					stale = append(stale, number)
				}
			}
			return err
		})
		if err == nil && len(stale) > 0 {
			err = e.writeToReclaim(ctx, func(t *tx) error { return t.cleanPages(stale) })
		}
		if err == nil && len(stale) > 0 {
			// Otherwise the writer would do this, for many steps at once, while writes wait.
			_, err = e.checkpoint("PASSIVE")
		}
	}
	return err
}

// cleanPages reads the pages again, since they may have changed. It writes even one that looks
// clean, because the writer's copy of a free page can differ from the one on disk.
func (t *tx) cleanPages(numbers []int64) error {
	file, err := openPages(t.c)
	for i := 0; i < len(numbers) && err == nil; i++ {
		var page []byte
		if page, _, err = file.cleaned(numbers[i]); page != nil {
			err = t.c.exec(`UPDATE sqlite_dbpage SET data = ? WHERE pgno = ?`, page, numbers[i])
		}
	}
	return err
}

// emptyLog copies the write-ahead log into the file and truncates it. It waits for readers that still use the log.
func (e *Engine) emptyLog(ctx context.Context) error {
	for deadline := time.Now().Add(lockTimeout); time.Now().Before(deadline); {
		if _, err := e.checkpoint("PASSIVE"); err != nil {
			return err
		}
		var done bool
		var err error
		// A busy writer never leaves the lock free for long enough, so it has to pause.
		if closed := e.betweenWrites(func() { done, err = e.checkpoint("TRUNCATE") }); closed != nil {
			return closed
		}
		if done || err != nil {
			return err
		}
		if err := limit.SleepContext(ctx, 2*readerWait); err != nil {
			return err
		}
	}
	return apierr.Unavailable("the write-ahead log, which another process is still reading,", nil)
}
