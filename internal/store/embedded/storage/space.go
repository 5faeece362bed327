package storage

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"time"

	sqlite3 "modernc.org/sqlite/lib"

	"couchgate/internal/protocol/apierr"
)

const (
	// uploadReserve is the space that an upload must leave. Removing its chunks is a
	// write too, so one that took the last of the disk could never be cleared away.
	uploadReserve = 4 * uploadBufferSize
	// lowSpace is where the background cleanup begins to give back every free page.
	lowSpace = 32 << 20
	// readerWait is how long writes may be held up for readers to leave the write-ahead log.
	readerWait = 50 * time.Millisecond
)

// describeError turns the failures that an operator can cure into errors that say how.
func describeError(err error) error {
	if err == nil {
		return nil
	}
	switch code := resultCode(err); {
	case code == sqlite3.SQLITE_FULL, code == sqlite3.SQLITE_IOERR_SHMSIZE, errors.Is(err, syscall.ENOSPC):
		return noSpace("the disk that holds the data directory is full", err)
	case code == sqlite3.SQLITE_IOERR_WRITE:
		return noSpace("the data directory cannot be written to (is it over a quota or a file size limit?)", err)
	case code&0xff == sqlite3.SQLITE_BUSY:
		return apierr.Unavailable("the data directory, which another process has locked,", err)
	}
	return err
}

func noSpace(reason string, cause error) error {
	e := apierr.New(http.StatusInsufficientStorage, "insufficient_storage", "%s; this change was not saved", reason)
	e.Cause = cause
	return e
}

// hasFreeSpace also sets aside the size of the write-ahead log, whose pages are yet to be copied into the main file. It is true if the system cannot tell.
func (e *Engine) hasFreeSpace(bytes int64) bool {
	free, err := freeSpace(filepath.Dir(e.path))
	return err != nil || free >= uint64(e.logSize()+bytes)
}

// checkFreeSpace refuses the next part of an upload if it would eat into the reserve.
func (e *Engine) checkFreeSpace() error {
	if e.hasFreeSpace(uploadReserve) || (e.truncateLog() == nil && e.hasFreeSpace(uploadReserve)) {
		return nil
	}
	e.wakeCleanup()
	return describeError(syscall.ENOSPC)
}

// writeToReclaim is write for a step that frees space, and may need that of the log to do so.
func (e *Engine) writeToReclaim(ctx context.Context, step func(*tx) error) error {
	err := e.write(ctx, step)
	if apierr.HasStatus(err, http.StatusInsufficientStorage) && e.truncateLog() == nil {
		return e.write(ctx, step)
	}
	return err
}

func (e *Engine) logSize() int64 {
	log, err := os.Stat(e.path + "-wal")
	if err != nil {
		return 0
	}
	return log.Size()
}

// truncateLog empties the write-ahead log, unless a reader keeps it for longer than writers should wait.
func (e *Engine) truncateLog() error {
	// The first does most of the copying, and holds up no write.
	_, err := e.checkpoint("PASSIVE")
	if err == nil {
		_, err = e.checkpoint("TRUNCATE")
	}
	return err
}

// checkpoint copies the write-ahead log into the file, in one of SQLite's modes. It reports false if others kept it from finishing.
func (e *Engine) checkpoint(mode string) (done bool, err error) {
	c, err := connect(e.path, fmt.Sprint("busy_timeout = ", readerWait.Milliseconds()), "synchronous = FULL", "fullfsync = ON")
	if err != nil {
		return false, describeError(err)
	}
	busy, err := c.number(`PRAGMA wal_checkpoint(` + mode + `)`)
	return busy == 0, describeError(errors.Join(err, c.close()))
}

// Disk is how much room a data directory has.
type Disk struct {
	Free uint64
	// Full means that uploads are refused, and that any other write may be.
	Full bool
	// Low means that the disk is nearly full.
	Low bool
}

// DiskOf looks at the file system that holds dir. It reports nothing if the system cannot tell.
func DiskOf(dir string) Disk {
	free, err := freeSpace(dir)
	return Disk{Free: free, Full: err == nil && free < uploadReserve, Low: err == nil && free < lowSpace}
}
