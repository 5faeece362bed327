package events

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"couchgate/internal/events/state"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/revid"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

const cursorPrefix = "database:"

// cursor is how far the log has read one tenant's database.
type cursor struct {
	state.Meta
	Tenant ident.TenantID `json:"tenant"`
	Since  string         `json:"since"`
	// ReadAt is a time, in milliseconds since 1970, up to which all changes have been read.
	ReadAt int64 `json:"readAt,omitempty"`
	// Created is the database's instance_start_time. Another value means another database under the same name.
	Created string `json:"created"`
	// Deletions counts the earlier databases of this name, whose documents may have had the same ids and revisions.
	Deletions int `json:"deletions,omitempty"`
	// AllWinners says that winners have been stored ever since the database was first read.
	AllWinners bool `json:"allWinners,omitempty"`
	// PastCopy says that what is read next is not the work of a copy, so that no copyMark need be looked for.
	PastCopy bool `json:"pastCopy,omitempty"`
}

type databaseInfo struct {
	Created string `json:"instance_start_time"`
	Seq     string `json:"update_seq"`
}

// loadCursors returns a cursor for each of the databases whose tenant the log knows.
func (r *recorder) loadCursors(ctx context.Context, work []hint) (map[string]*cursor, error) {
	var ids, tenantIDs []string
	for _, h := range work {
		ids = append(ids, cursorPrefix+h.database)
	}
	cursors, err := state.GetAll[cursor](ctx, r.Log.State, ids)
	if err != nil {
		return nil, err
	}
	ids = slices.DeleteFunc(ids, func(id string) bool { return cursors[id] != nil })
	for _, id := range ids {
		tenantPrefix, _, _ := r.Log.store.SplitDatabaseName(strings.TrimPrefix(id, cursorPrefix))
		tenantIDs = append(tenantIDs, seenTenantID(tenantPrefix))
	}
	tenants, err := state.GetAll[seenEntity](ctx, r.Log.State, tenantIDs)
	for i, id := range ids {
		if tenant := tenants[tenantIDs[i]]; tenant != nil {
			cursors[id] = &cursor{Meta: state.Meta{ID: id}, Tenant: tenant.Tenant, AllWinners: true}
		}
	}
	return cursors, err
}

// reading is what one page of a database's changes gave.
type reading struct {
	events []Event
	// winners are to be stored once the events are in the log.
	winners []state.Document
	// copied says that a copy of a tenant wrote these revisions.
	copied bool
	more   bool
}

// change is a row of _changes.
type change struct {
	transfer.Leaves
	winner  string
	deleted bool
}

// readDatabase reads one page of a database's changes, and moves the cursor past them.
func (r *recorder) readDatabase(ctx context.Context, h hint, c *cursor) (read reading, err error) {
	_, app, _ := r.Log.store.SplitDatabaseName(h.database)
	about := Event{Tenant: c.Tenant, Database: app}
	if h.reason != updated || c.Created == "" {
		var info databaseInfo
		status, err := r.Log.store.Call(ctx, http.MethodGet, couch.Path(h.database), nil, &info, http.StatusNotFound)
		if err != nil {
			return read, err
		}
		// A database that was moved or restored is another one too, but nobody has deleted it.
		if c.Created != "" && (status == http.StatusNotFound || h.reason&deleted != 0 && (info.Created != c.Created || seqNumber(info.Seq) < seqNumber(c.Since))) {
			if err := r.Log.State.DeleteAll(ctx, c.winnerPrefix()); err != nil {
				return read, err
			}
			about.Type = databaseDeleted
			read.events = append(read.events, about.identified(strconv.Itoa(c.Deletions)))
			c.Deletions, c.Created, c.PastCopy = c.Deletions+1, "", true
		}
		if info.Created != c.Created || c.Created == "" {
			c.Created, c.Since = info.Created, "0"
		}
		if status == http.StatusNotFound || h.reason == swept && seqNumber(info.Seq) == seqNumber(c.Since) {
			return read, nil
		}
	}
	copyEnd := ""
	if !c.PastCopy {
		if read.copied, copyEnd, err = r.Log.copyOf(ctx, c.Tenant, app); err != nil {
			return read, err
		}
		c.PastCopy = !read.copied
	}

	db := transfer.Database{Transport: r.Log.store.Transport(couch.AsAdmin), Name: h.database}
	began := time.Now()
	page, err := db.Changes(ctx, c.Since, batchSize)
	if transfer.Status(err) == http.StatusNotFound {
		r.hints.add(hint{h.database, deleted})
		return read, nil
	} else if err != nil {
		return read, err
	}
	if read.more = len(page.Documents) == batchSize; len(page.Documents) > 0 {
		c.Since = page.Since
	}
	if copyEnd != "" && !read.more {
		// People may have written since the copy ended. Their edits are read again, as news.
		c.Since, c.PastCopy, read.more = copyEnd, true, true
	}
	var rows []change
	for i, doc := range page.Documents {
		if !strings.HasPrefix(doc.ID, "_design/") {
			rows = append(rows, change{doc, page.Winners[i], page.Deleted[i]})
		}
	}
	if err = r.describeChanges(ctx, c, about, rows, &read); err == nil && !read.copied {
		err = r.addAuthorships(ctx, c, app, read.events)
	}
	if len(rows) > 0 && !read.more {
		c.ReadAt = began.UnixMilli()
	}
	return read, err
}

// seqNumber is the count of updates that begins a sequence. The rest differs between two ways of asking for the same one.
func seqNumber(seq string) int64 { return revid.Split(seq).Gen }
