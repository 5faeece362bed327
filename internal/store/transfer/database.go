// Package transfer copies revisions between CouchDB-style databases, with their
// histories and attachments, in memory that does not depend on a database's size.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

// Database is one database of a server.
type Database struct {
	// Transport signs requests in. Their URLs have only a path and a query.
	Transport http.RoundTripper
	Name      string
}

// In returns a database of our own store, as the server admin reaches it.
func In(store *couch.Store, name string) Database {
	return Database{store.Transport(couch.AsAdmin), name}
}

// ReadOnly returns the database behind a transport that refuses every request that could change it.
func (d Database) ReadOnly() Database { return Database{readOnly{d.Transport}, d.Name} }

// Refusal is a server's answer that is no success.
type Refusal struct {
	Database string
	couch.Refusal
}

func (r *Refusal) Error() string {
	return strings.TrimSpace(fmt.Sprintf("the database %q answered %d %s", r.Database, r.Status, r.text()))
}

func (r *Refusal) text() string { return strings.TrimSuffix(r.Code+": "+r.Reason, ": ") }

// Status returns the status of a Refusal, and 0 for any other error.
func Status(err error) int {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.Status
	}
	return 0
}

// IsMissing reports whether the server answered 404.
func IsMissing(err error) bool { return Status(err) == http.StatusNotFound }

// PublicError makes a failed call an error that a client's sync retries, unless it is meant for the client already.
func PublicError(err error) error {
	if _, public := errors.AsType[*apierr.Error](err); err == nil || public {
		return err
	}
	if Status(err) == http.StatusInsufficientStorage {
		full := apierr.New(http.StatusInsufficientStorage, "insufficient_storage", "the store has no room left")
		full.Cause = err
		return full
	}
	return apierr.Unavailable("the database", err)
}

// Call sends body as JSON unless it is nil, and decodes the answer into reply unless that is nil.
// path follows the database's name.
func (d Database) Call(ctx context.Context, method, path string, body, reply any) error {
	resp, err := d.open(ctx, method, path, body)
	if err != nil {
		return err
	}
	return d.unreadable(couch.Decode(resp, reply))
}

// SetRevsLimit writes the limit only if it differs: on a cluster that write waits for every replica, also for one that is down.
func (d Database) SetRevsLimit(ctx context.Context, limit int) error {
	var current int
	if err := d.Call(ctx, http.MethodGet, "/_revs_limit", nil, &current); err != nil || current == limit {
		return err
	}
	return d.Call(ctx, http.MethodPut, "/_revs_limit", limit, nil)
}

// ErrTooLong says that a reply is longer than its reader will hold in memory.
var ErrTooLong = couch.ErrTooLong

// Fetch is Call for a reply that is wanted as it is. It fails with ErrTooLong past limit bytes.
func (d Database) Fetch(ctx context.Context, method, path string, body any, limit int64) (string, error) {
	resp, err := d.open(ctx, method, path, body)
	if err != nil {
		return "", err
	}
	reply, err := couch.ReadAll(resp, limit)
	return string(reply), d.unreadable(err)
}

func (d Database) open(ctx context.Context, method, path string, body any) (resp *http.Response, err error) {
	_, streamed := body.(io.Reader)
	err = limit.Retry(ctx, 7, 20*time.Millisecond, func() (again bool, err error) {
		resp, err = couch.Open(ctx, d.Transport, method, couch.Path(d.Name)+path, body)
		refusal, refused := errors.AsType[*couch.Refusal](err)
		return refused && refusal.Reason == couch.NoShards && !streamed, err
	})
	return d.named(resp, err)
}

// named adds the database's name to the error of a call.
func (d Database) named(resp *http.Response, err error) (*http.Response, error) {
	if err == nil {
		return resp, nil
	}
	if refusal, ok := errors.AsType[*couch.Refusal](err); ok {
		return nil, &Refusal{d.Name, *refusal}
	}
	// An operator may see the cause that clients are spared.
	if hidden, ok := errors.AsType[*apierr.Error](err); ok && hidden.Cause != nil {
		err = hidden.Cause
	}
	return nil, fmt.Errorf("reaching the database %q: %w", d.Name, err)
}

func (d Database) unreadable(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("reading an answer of the database %q: %w", d.Name, cause)
}

// Retry runs a step that is safe to repeat, and again a few times if a server was away.
func Retry(ctx context.Context, step func() error) error {
	return limit.Retry(ctx, 4, 500*time.Millisecond, func() (again bool, err error) {
		err = step()
		status := Status(err)
		return err != nil && (status == 0 || status == http.StatusTooManyRequests || status >= http.StatusInternalServerError), err
	})
}
