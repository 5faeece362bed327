package storage

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// lockTimeout is how long a write waits for another process's transaction.
const lockTimeout = 30 * time.Second

// errStop ends a query early without failing it.
var errStop = errors.New("stop")

// conn is one SQLite connection with its prepared statements, for one goroutine
// at a time. It goes below database/sql, whose locks, goroutines and
// conversions would cost more than most of our queries.
type conn struct {
	raw driver.Conn
	// statements is bounded because every query in this package is a constant.
	statements map[string]statement
}

type statement interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

func connect(path string, pragmas ...string) (*conn, error) {
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: "mode=rw"}
	raw, err := (&sqlite.Driver{}).Open(uri.String())
	if err != nil {
		return nil, err
	}
	c := &conn{raw: raw, statements: map[string]statement{}}
	for _, pragma := range pragmas {
		if err := c.execWithRetry("PRAGMA " + pragma); err != nil {
			return nil, errors.Join(err, c.close())
		}
	}
	return c, nil
}

func (c *conn) close() (err error) {
	for _, s := range c.statements {
		err = errors.Join(err, s.Close())
	}
	return errors.Join(err, c.raw.Close())
}

func (c *conn) prepare(query string, args []any) (statement, []driver.NamedValue, error) {
	s, ok := c.statements[query]
	if !ok {
		prepared, err := c.raw.Prepare(query)
		if err != nil {
			return nil, nil, err
		}
		if s, ok = prepared.(statement); !ok {
			return nil, nil, fmt.Errorf("unexpected statement type %T", prepared)
		}
		c.statements[query] = s
	}
	values := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		if n, ok := arg.(int); ok {
			arg = int64(n)
		}
		values[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	return s, values, nil
}

// change runs a statement and returns how many rows it changed.
func (c *conn) change(query string, args ...any) (int64, error) {
	s, values, err := c.prepare(query, args)
	if err != nil {
		return 0, err
	}
	result, err := s.ExecContext(context.Background(), values)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (c *conn) exec(query string, args ...any) error {
	_, err := c.change(query, args...)
	return err
}

func (c *conn) execWithRetry(query string) error {
	return retryWhileBusy(func() error { return c.exec(query) })
}

// retryWhileBusy retries while another process holds the lock. SQLite's own
// handler backs off to 100 ms, which lets a busy process starve the others.
func retryWhileBusy(attempt func() error) error {
	deadline := time.Now().Add(lockTimeout)
	for {
		err := attempt()
		if resultCode(err)&0xff != sqlite3.SQLITE_BUSY || time.Now().After(deadline) {
			return err
		}
		time.Sleep(time.Millisecond)
	}
}

// each visits the rows of a query. A row is good only during its visit; its values last.
func (c *conn) each(query string, args []any, visit func(row) error) (err error) {
	s, values, err := c.prepare(query, args)
	if err != nil {
		return err
	}
	rows, err := s.QueryContext(context.Background(), values)
	if err != nil {
		return err
	}
	defer func() {
		if closeErr := rows.Close(); err == nil {
			err = closeErr
		}
	}()
	current := make(row, len(rows.Columns()))
	for err == nil {
		if err = rows.Next(current); err == nil {
			err = visit(current)
		} else if errors.Is(err, io.EOF) {
			return nil
		}
	}
	if errors.Is(err, errStop) {
		return nil
	}
	return err
}

// one returns the first row of a query, or nil.
func (c *conn) one(query string, args ...any) (first row, err error) {
	err = c.each(query, args, func(r row) error {
		first = r
		return errStop
	})
	return first, err
}

// number returns the first value of a query, or 0.
func (c *conn) number(query string, args ...any) (int64, error) {
	r, err := c.one(query, args...)
	if r == nil {
		return 0, err
	}
	return r.int(0), err
}

// numbers returns the first value of each row of a query.
func (c *conn) numbers(query string, args ...any) (all []int64, err error) {
	err = c.each(query, args, func(r row) error {
		all = append(all, r.int(0))
		return nil
	})
	return all, err
}

// row's accessors read NULL as the zero value. The tables are strict, so no other type turns up.
type row []driver.Value

func (r row) int(i int) int64    { n, _ := r[i].(int64); return n }
func (r row) bool(i int) bool    { return r.int(i) != 0 }
func (r row) text(i int) string  { s, _ := r[i].(string); return s }
func (r row) bytes(i int) []byte { b, _ := r[i].([]byte); return b }

func resultCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code()
	}
	return sqlite3.SQLITE_OK
}
