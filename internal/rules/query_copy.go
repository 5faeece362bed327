package rules

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// Mango and views are answered by the store, from a copy of what the reader may read. It is made at their first query, and pulls
// their changes as a device does. No device pulls from it, so it can be deleted at any time.

const (
	// CopyIdleTime is how long a copy is kept after its last query.
	CopyIdleTime = 24 * time.Hour
	// maxCopiesPerUser bounds one user's copies of one database, since each of their subsets has its own.
	maxCopiesPerUser = 3
	copyPositionPath = "/_local/couchgate-position"
)

type copyPosition struct {
	Seq  string    `json:"seq"`
	Used time.Time `json:"used"`
}

// QueryCopy brings the reader's copy up to date, and returns its name in the store.
func (r *Reader) QueryCopy(ctx context.Context) (name string, err error) {
	tag, err := r.Tag()
	if err != nil {
		return "", err
	}
	// After a purge a tombstone may lack the ancestor that the copy holds, so the copy is made anew.
	r.state.Lock()
	description := r.describe(couch.UserDatabaseKind(fmt.Sprintf("%s-%s-%d", couch.Query, tag, r.head.Purges)), r.key.User)
	r.state.Unlock()
	db := transfer.Database{Transport: r.transport(couch.AsAdmin), Name: r.opts.Store.UserDatabaseName(description)}
	update := func() error { return r.updateCopy(ctx, description, db) }
	if err = r.inTurnOf(ctx, db.Name, update); transfer.IsMissing(err) {
		err = r.inTurnOf(ctx, db.Name, update) // It was deleted meanwhile.
	}
	return db.Name, transfer.PublicError(err)
}

func (r *Reader) updateCopy(ctx context.Context, description couch.UserDatabase, db transfer.Database) error {
	var stored copyPosition
	err := db.Call(ctx, http.MethodGet, copyPositionPath, nil, &stored)
	if transfer.IsMissing(err) {
		err = r.createCopy(ctx, description, db.Name)
	}
	position, wrote := copyPosition{stored.Seq, time.Now()}, false
	for more := true; more && err == nil; {
		var changes Changes
		if changes, err = r.Changes(position.Seq, false, revisionsPerRead, nil); err != nil {
			break
		}
		var revisions []Revision
		for _, row := range changes.Rows {
			revisions = append(revisions, Revisions(row.Shown)...)
		}
		write := func() error {
			return leaves.InHalves(revisions, func(some []Revision) error { return r.writeToCopy(ctx, db, some) })
		}
		if more = changes.Pending > 0; more {
			err = r.heavily(ctx, write)
		} else if len(revisions) > 0 {
			err = write()
		}
		position.Seq, wrote = changes.LastSeq, wrote || len(revisions) > 0
	}
	if err != nil || !wrote && time.Since(stored.Used) < time.Hour {
		return err
	}
	// Had the copy been deleted and made again meanwhile, a position would skip what the new one lacks.
	var now copyPosition
	if err := db.Call(ctx, http.MethodGet, copyPositionPath, nil, &now); transfer.IsMissing(err) && stored.Seq != "" {
		return err
	}
	if err := db.Call(ctx, http.MethodPut, copyPositionPath, position, nil); wrote || !isFull(err) {
		return err
	}
	return nil
}

func (r *Reader) createCopy(ctx context.Context, description couch.UserDatabase, name string) error {
	store := r.opts.Store
	others, err := store.UserDatabases(ctx, r.Tenant, r.key.User)
	others = slices.DeleteFunc(others, func(other string) bool { return other == name || !store.IsQueryCopy(other, r.App) })
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	for ; err == nil && len(others) >= maxCopiesPerUser; others = others[1:] {
		err = store.DeleteUserDatabase(ctx, others[0])
	}
	if err != nil {
		return err
	}
	return store.EnsureUserDatabase(ctx, description)
}

func (r *Reader) writeToCopy(ctx context.Context, db transfer.Database, revisions []Revision) error {
	docs, err := r.Render(ctx, revisions, ReadOptions{Revs: true})
	if err != nil {
		return err
	}
	var renamed []json.RawMessage
	for i, doc := range docs {
		// One whose content is gone has been replaced, and its successor is further on in the changes.
		if doc == "" {
			continue
		}
		if leaves.IsDesign(revisions[i].ID) {
			// The source has validated the documents, and a function could refuse a tombstone.
			doc = leaves.FieldsOf(r.renameEverywhere(doc)).Renamed("validate_doc_update", "couchgate_validate_doc_update").JSON()
		} else {
			doc = r.renameInKeys(doc)
		}
		renamed = append(renamed, json.RawMessage(doc))
	}
	if len(renamed) == 0 {
		return nil
	}
	var refusals []transfer.Refusal
	if err := db.Call(ctx, http.MethodPost, "/_bulk_docs", map[string]any{"new_edits": false, "docs": renamed}, &refusals); err != nil || len(refusals) == 0 {
		return err
	}
	return fmt.Errorf("a copy for queries refused a document: %w", &refusals[0])
}

// CopyIsIdle reports whether a copy, named as in the store, has had no query for CopyIdleTime.
func CopyIsIdle(ctx context.Context, store *couch.Store, name string) (bool, error) {
	var position copyPosition
	// One that is being made has no position yet. Deleting it only has it made again.
	_, err := store.Call(ctx, http.MethodGet, couch.Path(name)+copyPositionPath, nil, &position, http.StatusNotFound)
	return err == nil && time.Since(position.Used) > CopyIdleTime, err
}

// DeleteCopies deletes every reader's copy for queries.
func (g *Gate) DeleteCopies(ctx context.Context) error {
	names, err := g.opts.Store.UserDatabases(ctx, g.Tenant, "")
	for _, name := range names {
		if err == nil && g.opts.Store.IsQueryCopy(name, g.App) {
			err = g.opts.Store.DeleteUserDatabase(ctx, name)
		}
	}
	return err
}
