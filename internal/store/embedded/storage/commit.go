package storage

import (
	"context"
	"fmt"
	"net/http"
	"runtime/debug"
	"time"

	"couchgate/internal/protocol/apierr"
)

// maxGroupTime bounds how long one transaction keeps taking in further writes, and so how long its first write waits.
const maxGroupTime = 5 * time.Millisecond

const maxLogSize = 128 << 20

// tx is one job's part of a write transaction.
type tx struct {
	Snapshot
	events []Event
}

type job struct {
	run  func(*tx) error
	err  error
	done chan struct{}
}

// write runs a change, all or nothing, and returns once it is on disk.
// Changes that arrive together share one commit, and so one fsync.
func (e *Engine) write(ctx context.Context, run func(*tx) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	j := &job{run: run, done: make(chan struct{})}
	select {
	case e.jobs <- j:
		<-j.done
		return describeError(j.err)
	case <-ctx.Done():
		return ctx.Err()
	case <-e.ctx.Done():
		return ErrClosed
	}
}

// betweenWrites calls run while this process writes nothing.
func (e *Engine) betweenWrites(run func()) error {
	done := make(chan struct{})
	select {
	case e.pauses <- func() { defer close(done); run() }:
		<-done
		return nil
	case <-e.ctx.Done():
		return ErrClosed
	}
}

func (e *Engine) runWriter() {
	var nextLogCheck time.Time
	for {
		select {
		case first := <-e.jobs:
			e.commitGroup(first)
		case run := <-e.pauses:
			run()
		case <-e.ctx.Done():
			return
		}
		if now := time.Now(); now.After(nextLogCheck) {
			nextLogCheck = now.Add(time.Second)
			e.limitLog()
		}
	}
}

// limitLog truncates a large write-ahead log. SQLite restarts the log only at a moment with no readers, which a busy server may never have.
func (e *Engine) limitLog() {
	if e.logSize() > maxLogSize {
		if err := e.truncateLog(); err != nil {
			e.logger.Warn("the embedded store cannot shorten its write-ahead log", "error", err)
		}
	}
}

func (e *Engine) commitGroup(first *job) {
	group := []*job{first}
	var events []Event
	err := e.writer.transaction(func() error {
		// A newer couchgate may have migrated the file since we opened it.
		if format, err := e.writer.number("PRAGMA user_version"); err != nil {
			return err
		} else if int(format) > len(migrations) {
			return apierr.New(http.StatusServiceUnavailable, "service_unavailable", "The data directory cannot be written to: %s", newerFormat(int(format)))
		}
		deadline := time.Now().Add(maxGroupTime)
		for next := 0; next < len(group); next++ {
			made, err := e.runJob(group[next])
			if err != nil {
				return err
			}
			events = append(events, made...)
			if time.Now().Before(deadline) {
				select {
				case j := <-e.jobs:
					group = append(group, j)
				default:
				}
			}
		}
		var err error
		events, err = recordEvents(e.writer, events)
		return err
	})
	if err == nil {
		e.watchers.wake(events)
	}
	for _, j := range group {
		if err != nil {
			j.err = err
		}
		close(j.done)
	}
}

// runJob leaves the job's own failure in it, and returns an error only if the whole transaction is lost.
func (e *Engine) runJob(j *job) ([]Event, error) {
	if err := e.writer.exec("SAVEPOINT job"); err != nil {
		return nil, err
	}
	t := &tx{Snapshot: Snapshot{e.writer}}
	if j.err = t.run(j); j.err != nil {
		if e.writer.exec("ROLLBACK TO job") != nil {
			return nil, j.err // SQLite has rolled everything back, as it may when the disk is full.
		}
		t.events = nil
	}
	return t.events, e.writer.exec("RELEASE job")
}

// run keeps a panic in one request's change from ending the process, as net/http would.
func (t *tx) run(j *job) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return j.run(t)
}

func (c *conn) transaction(run func() error) error {
	if err := c.execWithRetry("BEGIN IMMEDIATE"); err != nil {
		return err
	}
	err := run()
	if err == nil {
		err = c.exec("COMMIT")
	}
	if err != nil {
		_ = c.exec("ROLLBACK") // It fails only if SQLite has rolled back already.
	}
	return err
}
