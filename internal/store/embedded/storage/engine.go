// Package storage keeps CouchDB-style databases in one SQLite file, which
// several processes may share. It holds no state in memory that could go stale.
package storage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"couchgate/internal/protocol/apierr"
)

// FileName is the SQLite file in a data directory.
const FileName = "couchgate.db"

// ErrClosed is the error of any operation after Close.
var ErrClosed = apierr.Unavailable("the embedded store, which is closed,", nil)

// Engine is an open data directory. It is safe for concurrent use.
type Engine struct {
	// UUID identifies the data directory, and Secret signs its sessions. Neither ever changes.
	UUID, Secret string

	path   string
	logger *slog.Logger

	// readers limits the connections that are reading; idle holds the open ones not in use.
	readers     *semaphore.Weighted
	readerCount int64
	mu          sync.Mutex
	idle        []*conn
	// abandoned are the uploads that are still to be marked as garbage. mu guards it too.
	abandoned []int64

	writer        *conn
	jobs          chan *job
	pauses        chan func()
	watchers      watchers
	cleanupWanted chan struct{}

	ctx       context.Context
	stop      context.CancelFunc
	workers   sync.WaitGroup
	closeOnce sync.Once
}

// Readers is how many snapshots can be open at once.
func Readers() int { return min(max(8, 4*runtime.GOMAXPROCS(0)), 32) }

// Open opens a data directory. Unless asIs, which is for reading only, it
// creates the directory or brings it to the current format if need be.
func Open(dir string, logger *slog.Logger, asIs bool) (*Engine, error) {
	path, err := filepath.Abs(filepath.Join(dir, FileName))
	if err != nil {
		return nil, err
	}
	e := &Engine{
		path: path, logger: logger,
		readers: semaphore.NewWeighted(int64(Readers())), readerCount: int64(Readers()),
		jobs: make(chan *job), pauses: make(chan func()), cleanupWanted: make(chan struct{}, 1),
	}
	if asIs {
		err = e.openAsIs()
	} else {
		err = e.openWriter()
	}
	if err == nil {
		err = e.readIdentity()
	}
	if err != nil {
		if e.writer != nil {
			err = errors.Join(err, e.writer.close())
		}
		return nil, fmt.Errorf("cannot open %s: %w", path, describeError(err))
	}
	e.ctx, e.stop = context.WithCancel(context.Background())
	e.workers.Go(e.runWriter)
	e.workers.Go(e.pollOtherProcesses)
	if !asIs {
		e.workers.Go(e.runCleanup)
	}
	return e, nil
}

// openExisting connects to a file that holds a store in a format we know, and changes nothing.
func openExisting(path string) (c *conn, format int, err error) {
	if _, err := os.Stat(path); err != nil {
		return nil, 0, fmt.Errorf("it is not a data directory: %w", err)
	}
	if c, err = connect(path, "busy_timeout = 30000"); err != nil {
		return nil, 0, err
	}
	if format, err = readFormat(c); err == nil && format == 0 {
		err = fmt.Errorf("it holds no data: %w", fs.ErrNotExist)
	}
	if err != nil {
		return nil, 0, errors.Join(err, c.close())
	}
	return c, format, nil
}

func (e *Engine) openAsIs() (err error) {
	var format int
	if e.writer, format, err = openExisting(e.path); err != nil {
		return err
	}
	if format < Format() {
		return ErrOldFormat
	}
	return e.writer.exec("PRAGMA query_only = ON")
}

func (e *Engine) openWriter() (err error) {
	if err := refuseUnfinishedBackup(filepath.Dir(e.path)); err != nil {
		return err
	}
	if err := createPrivately(e.path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if e.writer, err = connect(e.path, "busy_timeout = 30000"); err != nil {
		return err
	}
	// Look before changing anything, so that a file we refuse stays as it was.
	format, err := readFormat(e.writer)
	if err != nil {
		return err
	}
	pragmas := []string{
		"busy_timeout = 0", "synchronous = FULL", "fullfsync = ON", "temp_store = MEMORY", "secure_delete = FAST",
		"cache_size = -8192", "journal_mode = WAL", "wal_autocheckpoint = 4096", "journal_size_limit = 33554432",
	}
	if format == 0 {
		pragmas = slices.Insert(pragmas, 1, "auto_vacuum = INCREMENTAL")
	}
	for _, pragma := range pragmas {
		if err := e.writer.execWithRetry("PRAGMA " + pragma); err != nil {
			return err
		}
	}
	if format < Format() {
		return migrate(e.writer)
	}
	return nil
}

func (e *Engine) readIdentity() error {
	return retryWhileBusy(func() error {
		r, err := e.writer.one(`SELECT uuid, secret, (SELECT max(seq) FROM events) FROM deployment`)
		if r == nil {
			return errors.Join(err, errors.New("its identity cannot be read"))
		}
		e.UUID, e.Secret, e.watchers.seen = r.text(0), r.text(1), r.int(2)
		return nil
	})
}

// creating keeps one Open from closing a file that another has just locked:
// closing any descriptor of a file drops all the process's POSIX locks on it.
var creating sync.Mutex

// createPrivately makes the file ahead of SQLite, which gives its other files the same mode.
func createPrivately(path string) error {
	creating.Lock()
	defer creating.Unlock()
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
		// An empty directory was made for us. It may be a mount that we do not own; the files are private anyway.
		_ = os.Chmod(dir, 0o700) // A directory needs its search bit.
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	syncDirectory(dir)
	syncDirectory(filepath.Dir(dir))
	return file.Close()
}

// syncDirectory makes a new name durable where the system can; Windows and some file systems cannot.
func syncDirectory(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}

// Close waits for running transactions and closes the file.
func (e *Engine) Close() (err error) {
	e.closeOnce.Do(func() {
		e.stop()
		e.workers.Wait()
		_ = e.readers.Acquire(context.Background(), e.readerCount) // It fails only when its context ends.
		defer e.readers.Release(e.readerCount)
		for _, c := range e.idle {
			err = errors.Join(err, c.close())
		}
		err = errors.Join(err, e.writer.close())
	})
	return err
}

// Snapshot reads the file as it was at one moment.
type Snapshot struct{ c *conn }

// InSnapshot calls read with a snapshot. Readers are few, and SQLite cannot restart its
// write-ahead log while one is open, so read must not wait for a client, nor call the Engine.
func (e *Engine) InSnapshot(ctx context.Context, read func(Snapshot) error) (err error) {
	if err := e.readers.Acquire(ctx, 1); err != nil {
		return err
	}
	defer e.readers.Release(1)
	if e.ctx.Err() != nil {
		return ErrClosed
	}
	c, err := e.takeReader()
	if err != nil {
		return describeError(err)
	}
	defer e.returnReader(c)
	if err := c.exec("BEGIN"); err != nil {
		return describeError(err)
	}
	return describeError(read(Snapshot{c}))
}

// takeReader prefers the reader last used, whose cache is warm.
func (e *Engine) takeReader() (c *conn, err error) {
	e.mu.Lock()
	if n := len(e.idle); n > 0 {
		c, e.idle = e.idle[n-1], e.idle[:n-1]
	}
	e.mu.Unlock()
	if c != nil {
		return c, nil
	}
	return connect(e.path, "busy_timeout = 30000", "query_only = ON", "temp_store = MEMORY", "cache_size = -4096")
}

func (e *Engine) returnReader(c *conn) {
	if c.exec("COMMIT") != nil {
		_ = c.close() // A failed read ended its transaction, and has been reported.
		return
	}
	e.mu.Lock()
	e.idle = append(e.idle, c)
	e.mu.Unlock()
}
