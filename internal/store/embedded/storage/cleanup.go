package storage

import (
	"context"
	"errors"
	"time"
)

const (
	cleanupInterval = time.Minute
	// A database is compacted unasked when it has doubled since the last time, and grown by compactGrowth more.
	compactGrowth = 32 << 20
)

func (e *Engine) wakeCleanup() {
	select {
	case e.cleanupWanted <- struct{}{}:
	default:
	}
}

// runCleanup does the work that no request waits for. What is to be done is in
// the file, so a crash loses none of it and any process may do it.
func (e *Engine) runCleanup() {
	ticker := time.NewTicker(cleanupInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-e.cleanupWanted:
		case <-e.ctx.Done():
			return
		}
		if err := errors.Join(e.expireAbandoned(), e.compactDue(e.ctx), e.removeGarbage(e.ctx, !e.hasFreeSpace(lowSpace))); err != nil && e.ctx.Err() == nil {
			e.logger.Warn("the embedded store could not reclaim space, and will try again", "error", err)
		}
	}
}

func (e *Engine) compactDue(ctx context.Context) error {
	var due []int64
	err := e.InSnapshot(ctx, func(s Snapshot) (err error) {
		due, err = s.c.numbers(`SELECT id FROM databases WHERE compact_to > compacted_seq OR (seq > compacted_seq AND bytes > 2 * compacted_bytes + ?)`, compactGrowth)
		return err
	})
	for i := 0; i < len(due) && err == nil; i++ {
		if err = e.startCompaction(ctx, DB(due[i])); err == nil {
			err = e.compact(ctx, DB(due[i]))
		}
		if errors.Is(err, ErrNoDatabase) {
			err = nil
		}
	}
	return err
}

// A cleanupTask finds the key of some garbage, or 0, and removes it with statements
// that each take that key. Each statement is repeated until it changes nothing.
type cleanupTask struct {
	find   string
	remove []string
}

var cleanupTasks = []cleanupTask{
	{`SELECT db FROM dropped`, []string{
		`DELETE FROM documents WHERE key IN (SELECT key FROM documents WHERE key >= ?1 << 36 AND key < (?1 + 1) << 36 LIMIT 256)`,
		`DELETE FROM bodies WHERE key IN (SELECT key FROM bodies WHERE key >= ?1 << 36 AND key < (?1 + 1) << 36 LIMIT 32)`,
		`DELETE FROM local_documents WHERE rowid IN (SELECT rowid FROM local_documents WHERE db = ? LIMIT 32)`,
		`UPDATE blobs SET db = 0, refs = 0, expires = 0 WHERE id IN (SELECT id FROM blobs WHERE db = ? LIMIT 1000)`,
		`UPDATE indexes SET db = -id WHERE db = ?`,
		`DELETE FROM seq_counts WHERE shift = 7 AND bucket >= ?1 << 29 AND bucket < (?1 + 1) << 29`,
		`DELETE FROM seq_counts WHERE shift = 14 AND bucket >= ?1 << 22 AND bucket < (?1 + 1) << 22`,
		`DELETE FROM seq_counts WHERE shift = 21 AND bucket >= ?1 << 15 AND bucket < (?1 + 1) << 15`,
		`DELETE FROM id_counts WHERE db = ?`,
		`DELETE FROM past_epochs WHERE db = ?`,
		`DELETE FROM dropped WHERE db = ?`,
	}},
	{`SELECT id FROM indexes WHERE db < 0`, []string{
		`DELETE FROM index_entries WHERE idx = ?1 AND id IN (SELECT id FROM index_entries WHERE idx = ?1 LIMIT 1000)`,
		`DELETE FROM view_nodes WHERE rowid IN (SELECT rowid FROM view_nodes WHERE idx = ? LIMIT 100)`,
		`DELETE FROM indexes WHERE id = ?`,
	}},
	// Once expires is 0, neither an upload nor a revision can take the blob back.
	{`SELECT id FROM blobs WHERE refs = 0 AND expires < unixepoch()`, []string{
		`UPDATE blobs SET expires = 0 WHERE id = ? AND expires != 0`,
		`DELETE FROM chunks WHERE rowid IN (SELECT rowid FROM chunks WHERE blob = ? LIMIT 8)`,
		`DELETE FROM blobs WHERE id = ?`,
	}},
}

// removeGarbage removes garbage. It gives free pages back to the file system if they are many, or if asked to shrink.
func (e *Engine) removeGarbage(ctx context.Context, shrink bool) error {
	for _, task := range cleanupTasks {
		if err := e.repeatWhile(ctx, task.find, task.step); err != nil {
			return err
		}
	}
	const manyFree = `SELECT freelist_count > max(page_count / 4, 4096) FROM pragma_freelist_count, pragma_page_count`
	if many, err := e.readNumber(ctx, manyFree); err != nil || (many == 0 && !shrink) {
		return err
	}
	// Counting once ends this loop even while other writes go on freeing pages.
	free, err := e.readNumber(ctx, `PRAGMA freelist_count`)
	for ; free > 0 && err == nil; free -= 128 {
		err = e.writeToReclaim(ctx, func(t *tx) error { return t.c.exec(`PRAGMA incremental_vacuum(128)`) })
	}
	if err != nil {
		return err
	}
	return e.truncateLog()
}

func (e *Engine) readNumber(ctx context.Context, query string) (n int64, err error) {
	err = e.InSnapshot(ctx, func(s Snapshot) (err error) {
		n, err = s.c.number(query)
		return err
	})
	return n, err
}

// repeatWhile takes the write lock only if there is something to do.
func (e *Engine) repeatWhile(ctx context.Context, query string, step func(*tx) error) error {
	for {
		if n, err := e.readNumber(ctx, query); n == 0 {
			return err
		}
		if err := e.writeToReclaim(ctx, step); err != nil {
			return err
		}
	}
}

func (task cleanupTask) step(t *tx) error {
	deadline := time.Now().Add(stepTime)
	for {
		key, err := t.c.number(task.find)
		if key == 0 {
			return err
		}
		for rest := task.remove; len(rest) > 0; {
			changed, err := t.c.change(rest[0], key)
			if changed == 0 {
				rest = rest[1:]
			}
			if err != nil || (changed > 0 && time.Now().After(deadline)) {
				return err
			}
		}
	}
}
