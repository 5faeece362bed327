package importer

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strconv"

	"couchgate/internal/store/transfer"
)

const checkpointFormat = 1

// checkpoint records how far the imports of one source have come. It is kept in _local documents of the registry.
type checkpoint struct {
	Format int    `json:"format"`
	Since  string `json:"since"`
	// Lists counts the _local documents beside this one. Each is the unplacedList of one page of changes.
	Lists int `json:"lists"`

	// db is nil in a dry run, which always looks at the whole source.
	db   *transfer.Database
	path string
}

type unplacedList struct {
	Documents []transfer.Leaves `json:"documents"`
}

func (r *run) openCheckpoint(ctx context.Context) (*checkpoint, error) {
	c := &checkpoint{Format: checkpointFormat}
	if r.DryRun {
		return c, nil
	}
	c.db = new(transfer.In(r.Store, r.Store.RegistryName()))
	c.path = fmt.Sprintf("/_local/import-%.16x", sha256.Sum256(fmt.Appendf(nil, "%q %q %q", r.Source, r.TenantField, r.Database)))
	if r.Rescan {
		// Reset the stored checkpoint first: this run will overwrite the lists that the old one refers to.
		return c, c.save(ctx, c.path, c)
	}
	if err := c.db.Call(ctx, http.MethodGet, c.path, nil, c); err != nil && !transfer.IsMissing(err) {
		return nil, err
	}
	if c.Format != checkpointFormat {
		return nil, fmt.Errorf("an earlier import left its place in format %d, which this couchgate cannot read: add --rescan", c.Format)
	}
	return c, nil
}

func (c *checkpoint) listPath(n int) string { return c.path + "-" + strconv.Itoa(n) }

// retryUnplaced passes each stored list to retry, and stores what retry could still not place.
func (c *checkpoint) retryUnplaced(ctx context.Context, retry func([]transfer.Leaves) ([]transfer.Leaves, error)) error {
	for n := range c.Lists {
		var list unplacedList
		if err := c.db.Call(ctx, http.MethodGet, c.listPath(n), nil, &list); err != nil {
			return err
		}
		left, err := retry(list.Documents)
		if err == nil && len(left) < len(list.Documents) {
			err = c.save(ctx, c.listPath(n), unplacedList{left})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// advance moves past a page. The list is saved first, so that a kill in between only repeats the page.
func (c *checkpoint) advance(ctx context.Context, since string, left []transfer.Leaves) error {
	if c.Since = since; c.db == nil {
		return nil
	}
	if len(left) > 0 {
		if err := c.save(ctx, c.listPath(c.Lists), unplacedList{left}); err != nil {
			return err
		}
		c.Lists++
	}
	return c.save(ctx, c.path, c)
}

func (c *checkpoint) save(ctx context.Context, path string, value any) error {
	return transfer.Retry(ctx, func() error { return c.db.Call(ctx, http.MethodPut, path, value, nil) })
}
