package transfer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/jsonscan"
	"couchgate/internal/store/couch"
)

// Leaves names a document's leaf revisions, deleted ones included.
type Leaves struct {
	ID   string   `json:"id"`
	Revs []string `json:"revs"`
}

// IDs lists the documents' ids.
func IDs(documents []Leaves) []string {
	ids := make([]string, len(documents))
	for i, doc := range documents {
		ids[i] = doc.ID
	}
	return ids
}

// RevsByID gathers the revisions of each document.
func RevsByID(documents []Leaves) map[string][]string {
	revs := make(map[string][]string, len(documents))
	for _, doc := range documents {
		revs[doc.ID] = append(revs[doc.ID], doc.Revs...)
	}
	return revs
}

// Page is one batch of a change feed.
type Page struct {
	Documents []Leaves
	// Winners has the winning revision of each of the Documents.
	Winners []string
	// Deleted says of each of the Documents whether its winner is deleted.
	Deleted []bool
	// Since is where the next page begins.
	Since string
	// Pending is how many documents come after this page.
	Pending int
}

// Info is the reply to GET /{db}.
type Info struct {
	Live    int             `json:"doc_count"`
	Deleted int             `json:"doc_del_count"`
	Seq     json.RawMessage `json:"update_seq"`
}

// Documents counts the deleted ones too.
func (i Info) Documents() int { return i.Live + i.Deleted }

// Info fails with a 404 Refusal if there is no such database.
func (d Database) Info(ctx context.Context) (info Info, err error) {
	if err = d.Call(ctx, http.MethodGet, "", nil, &info); err == nil && info.Seq == nil {
		err = d.unreadable(errors.New("it is not the description of a database"))
	}
	return info, err
}

// Changes returns up to limit documents that changed after since, which is empty at the start. The last page has none.
func (d Database) Changes(ctx context.Context, since string, limit int) (Page, error) {
	return d.changes(ctx, http.MethodGet, pageQuery(since, limit), nil)
}

// EachPage visits all the documents, deleted ones too, so many at a time.
func (d Database) EachPage(ctx context.Context, size int, visit func([]Leaves) error) error {
	for since := ""; ; {
		page, err := d.Changes(ctx, since, size)
		if err != nil || len(page.Documents) == 0 {
			return err
		}
		last := len(page.Documents) < size && page.Pending == 0
		if err := visit(page.Documents); err != nil || last {
			return err
		}
		since = page.Since
	}
}

// DesignChanges is Changes for the design documents alone.
func (d Database) DesignChanges(ctx context.Context, since string, limit int) (Page, error) {
	return d.changes(ctx, http.MethodGet, pageQuery(since, limit)+"&filter=_design", nil)
}

func pageQuery(since string, limit int) string {
	// CouchDB otherwise spends most of its time on a sequence for each row.
	query := url.Values{"style": {"all_docs"}, "limit": {strconv.Itoa(limit)}, "seq_interval": {strconv.Itoa(limit)}}
	if since != "" {
		query.Set("since", since)
	}
	return query.Encode()
}

// IsCheckpoint reports whether a _local document is a replicator's checkpoint, whose sequences mean nothing in a copy of its database.
func IsCheckpoint(doc json.RawMessage) bool {
	has := func(field string) bool { return gjson.GetBytes(doc, field).Exists() }
	return has("session_id") && (has("last_seq") || has("source_last_seq"))
}

// LeavesOf returns the present leaves of those documents that exist.
func (d Database) LeavesOf(ctx context.Context, ids []string) (found []Leaves, err error) {
	// With more ids than this, some CouchDB versions scan the whole database.
	const lookedUp = 100
	for some := range slices.Chunk(ids, lookedUp) {
		page, err := d.changes(ctx, http.MethodPost, "style=all_docs&filter=_doc_ids", map[string]any{"doc_ids": some})
		if err != nil {
			return nil, err
		}
		found = append(found, page.Documents...)
	}
	return found, nil
}

func (d Database) changes(ctx context.Context, method, query string, body any) (Page, error) {
	var reply struct {
		Results []struct {
			ID      string
			Deleted bool
			Changes []struct{ Rev string }
		}
		LastSeq json.RawMessage `json:"last_seq"`
		Pending int
	}
	if err := d.Call(ctx, method, "/_changes?"+query, body, &reply); err != nil {
		return Page{}, err
	}
	if reply.LastSeq == nil {
		return Page{}, d.unreadable(errors.New("the change feed has no last_seq"))
	}
	page := Page{Pending: reply.Pending}
	if json.Unmarshal(reply.LastSeq, &page.Since) != nil {
		page.Since = string(reply.LastSeq)
	}
	for _, row := range reply.Results {
		leaves := Leaves{ID: row.ID}
		for _, change := range row.Changes {
			leaves.Revs = append(leaves.Revs, change.Rev)
		}
		if len(leaves.Revs) == 0 {
			return Page{}, d.unreadable(errors.New("a row of the change feed has no revision"))
		}
		page.Winners = append(page.Winners, leaves.Revs[0])
		page.Deleted = append(page.Deleted, row.Deleted)
		slices.Sort(leaves.Revs)
		page.Documents = append(page.Documents, leaves)
	}
	return page, nil
}

// Missing returns those of the revisions that are in none of the database's histories.
func (d Database) Missing(ctx context.Context, documents []Leaves) (missing []Leaves, err error) {
	if len(documents) == 0 {
		return nil, nil
	}
	var reply map[string]struct{ Missing []string }
	if err := d.Call(ctx, http.MethodPost, "/_revs_diff", RevsByID(documents), &reply); err != nil {
		return nil, err
	}
	for _, doc := range documents {
		if revs := reply[doc.ID].Missing; len(revs) > 0 {
			missing = append(missing, Leaves{doc.ID, revs})
			delete(reply, doc.ID)
		}
	}
	return missing, nil
}

// Each visits the live documents whose ids begin with prefix, which is empty or ends in ASCII.
// listing is _all_docs or _local_docs.
func (d Database) Each(ctx context.Context, listing, prefix string, visit func(id string, doc json.RawMessage) error) error {
	const pageSize = 200
	query := url.Values{"include_docs": {"true"}, "limit": {strconv.Itoa(pageSize)}}
	if last := len(prefix) - 1; last >= 0 {
		query.Set("start_key", couch.Quote(prefix))
		query.Set("end_key", couch.Quote(prefix[:last]+string(rune(prefix[last]+1))))
		query.Set("inclusive_end", "false")
	}
	for visited := ""; ; query.Set("start_key", couch.Quote(visited)) {
		type row struct {
			ID  string
			Doc json.RawMessage
		}
		rows := 0
		err := decodeEach(ctx, d, http.MethodGet, "/"+listing+"?"+query.Encode(), nil, "rows", func(r row) error {
			if rows++; r.ID == visited {
				return nil
			}
			visited = r.ID
			return visit(r.ID, r.Doc)
		})
		if err != nil || rows < pageSize {
			return err
		}
	}
}

// EachRow visits the rows of a view as they arrive. path follows the database's name, and may have a query.
func (d Database) EachRow(ctx context.Context, path string, visit func(row json.RawMessage) error) error {
	return decodeEach(ctx, d, http.MethodGet, path, nil, "rows", visit)
}

// decodeEach makes a request, and decodes the elements of one array in its reply, one at a time.
func decodeEach[T any](ctx context.Context, d Database, method, path string, body any, member string, visit func(T) error) error {
	resp, err := d.open(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	var visitErr error
	s, found := jsonscan.New(resp.Body), false
	s.Object(func(name string) {
		if name != member {
			s.Skip()
			return
		}
		found = true
		s.Elements(func(text json.RawMessage) error {
			var element T
			if err := json.Unmarshal(text, &element); err != nil {
				return err
			}
			visitErr = visit(element)
			return visitErr
		})
	})
	switch err := s.End(); {
	case visitErr != nil:
		return visitErr
	case err != nil:
		return d.unreadable(err)
	case !found:
		return d.unreadable(fmt.Errorf("it has no %q", member))
	}
	return nil
}
