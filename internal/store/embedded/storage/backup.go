package storage

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	sqlite3 "modernc.org/sqlite/lib"
)

// partialPrefix begins the names of the files of a backup that is under way, or was killed.
const partialPrefix = FileName + ".partial"

func isPartial(entry fs.DirEntry) bool { return strings.HasPrefix(entry.Name(), partialPrefix) }

// refuseUnfinishedBackup keeps a restore that was killed from being served as a new, empty store.
func refuseUnfinishedBackup(dir string) error {
	entries, _ := os.ReadDir(dir) // A folder that cannot be read fails at the next step.
	if slices.ContainsFunc(entries, isPartial) && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == FileName }) {
		return errors.New("a backup into this folder has not finished: run the same couchgate backup again")
	}
	return nil
}

// Backup copies a data directory into a new or empty one. The copy's file gets its name only once it is whole.
func Backup(ctx context.Context, dir, destination string) error {
	if err := backup(ctx, dir, destination); err != nil {
		if resultCode(err) == sqlite3.SQLITE_FULL {
			err = fmt.Errorf("the destination's disk is full: %w", err)
		}
		return fmt.Errorf("cannot back up %s to %s: %w", dir, destination, err)
	}
	return nil
}

func backup(ctx context.Context, dir, destination string) (err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	// The source is not migrated: a backup is often taken just before an upgrade.
	source, _, err := openExisting(filepath.Join(dir, FileName))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.close()) }()

	if destination, err = filepath.Abs(destination); err != nil {
		return err
	}
	entries, err := os.ReadDir(destination)
	isNew := errors.Is(err, fs.ErrNotExist)
	if !isNew && (err != nil || slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !isPartial(e) })) {
		return errors.New("the destination already exists, and a backup never overwrites")
	}
	// Each run has its own name, so one that is still running fails, and cannot put another's half-written file into place.
	for _, left := range entries {
		if err := os.Remove(filepath.Join(destination, left.Name())); err != nil {
			return err
		}
	}
	partial := filepath.Join(destination, partialPrefix+"-"+rand.Text())
	if err := createPrivately(partial); err != nil {
		return err
	}
	if err = copyInto(ctx, source, partial); err == nil {
		err = renameIntoPlace(partial, filepath.Join(destination, FileName))
	}
	if err != nil {
		_ = os.Remove(partial + "-journal") // There may be none.
		if err = errors.Join(err, os.Remove(partial)); isNew {
			err = errors.Join(err, os.Remove(destination))
		}
	}
	return err
}

func copyInto(ctx context.Context, source *conn, path string) (err error) {
	vacuum, args, err := source.prepare(`VACUUM INTO ?`, []any{path})
	if err != nil {
		return err
	}
	if _, err := vacuum.ExecContext(ctx, args); err != nil {
		return err
	}
	c, err := connect(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	return c.transaction(func() error { return c.exec(prepareForRestore) })
}

// prepareForRestore changes a backup so that devices which synced past it, with the original, lose nothing when it is restored.
const prepareForRestore = `
-- A new epoch keeps them from skipping the changes that the copy makes under the same numbers.
INSERT INTO past_epochs SELECT id, epoch, seq FROM databases;
UPDATE databases SET epoch = ` + newEpoch + `;
-- Replication checkpoints go. A device that found its session here would resume from its own, later
-- checkpoint, and never push again what the backup lacks.
DELETE FROM local_documents WHERE iif(json_valid(CAST(json AS TEXT)),
	CAST(json AS TEXT) -> 'session_id' IS NOT NULL
		AND coalesce(CAST(json AS TEXT) -> 'last_seq', CAST(json AS TEXT) -> 'source_last_seq') IS NOT NULL, 0);
-- Each deployment's registry gets a mark, which tells the first start on this folder that it is a restore.
INSERT OR REPLACE INTO local_documents SELECT id, '_local/couchgate-restored', 1, CAST('{}' AS BLOB) FROM databases
	WHERE name GLOB '*_registry' AND EXISTS (SELECT 1 FROM documents d
		WHERE key >= databases.id << 36 AND key < (databases.id + 1) << 36 AND d.id = 'deployment:settings')`

func renameIntoPlace(partial, path string) error {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return errors.New("something else has begun to use the destination")
	}
	file, err := os.OpenFile(partial, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(partial, path); err != nil {
		return err
	}
	syncDirectory(filepath.Dir(path))
	return nil
}
