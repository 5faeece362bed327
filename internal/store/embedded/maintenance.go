package embedded

import (
	"context"
	"net/http"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

// CouchDB's limits on one _purge.
const (
	maxPurgedDocuments = 100
	maxPurgedRevisions = 1000
)

// Backup copies a data directory as it is at one moment, while other processes
// go on using it. The destination must not exist, or be an empty directory, and
// becomes a data directory itself.
func Backup(ctx context.Context, dir, destination string) error {
	return storage.Backup(ctx, dir, destination)
}

// DiscardDeleted removes from the files every trace of what has been deleted, and of the old revisions in one database.
func (s *Store) DiscardDeleted(ctx context.Context, database string) error {
	return s.engine.DiscardDeleted(ctx, database)
}

func (c *call) compact() error {
	if err := c.requireJSON(); err != nil {
		return err
	}
	return c.acknowledge(http.StatusAccepted, c.engine.Compact(c.ctx, c.db.ID))
}

// compactDesign has nothing to do: an index keeps no old entries.
func (c *call) compactDesign() error {
	_, err := c.openRevision(c.target.id, nil, readOptions{})
	return c.acknowledge(http.StatusAccepted, err)
}

func (c *call) viewCleanup() error { return c.acknowledge(http.StatusAccepted, c.dropUnusedIndexes()) }

func (c *call) purge(body rawjson.Value) error {
	lists, err := parseRevisionLists(body)
	if err != nil {
		return err
	}
	asked, count := map[string][]revtree.Rev{}, 0
	for _, list := range lists {
		asked[list.id], count = list.revs, count+len(list.revs)
	}
	if len(lists) > maxPurgedDocuments {
		return apierr.BadRequest("Exceeded maximum number of documents.")
	} else if count > maxPurgedRevisions {
		return apierr.BadRequest("Exceeded maximum number of revisions.")
	}
	purged, err := c.engine.Purge(c.ctx, c.db.ID, asked)
	if err != nil {
		return err
	}
	return c.reply(http.StatusCreated, object{"purge_seq": nil, "purged": purged})
}
