package proxy

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"

	"couchgate/internal/protocol/apierr"
)

// maxIndexedFields bounds a database's Mango indexes under a quota. Their size cannot count toward it, since they
// grow when they are queried. But each field of an index holds no more than the documents do.
const maxIndexedFields = 100

// limitIndexes takes the store's reply to a POST of _index, and removes the index again if it is one too many.
// Only the store can tell whether an index is new, and apps ask for theirs at each start.
func (p *Proxy) limitIndexes(ctx context.Context, db *database, resp *http.Response) (*http.Response, error) {
	text, err := readAndClose(resp)
	if err != nil {
		return nil, err
	}
	setBody(resp, text)
	var made struct{ Result, ID, Name string }
	if _ = json.Unmarshal(text, &made); made.Result != "created" {
		return resp, nil
	}
	var listed struct {
		Indexes []struct {
			DDoc string
			Def  struct{ Fields []json.RawMessage }
		}
	}
	store, fields := p.opts.Store, 0
	if _, err := store.Call(ctx, http.MethodGet, db.path+"/_index", nil, &listed); err != nil {
		return nil, err
	}
	for _, index := range listed.Indexes {
		if index.DDoc != "" {
			fields += max(1, len(index.Def.Fields))
		}
	}
	if fields <= maxIndexedFields {
		// CouchDB keeps the files of deleted and replaced indexes until it is asked.
		_, err := store.Call(ctx, http.MethodPost, db.path+"/_view_cleanup", struct{}{}, nil)
		return resp, err
	}
	index := "/_index/" + url.QueryEscape(strings.TrimPrefix(made.ID, "_design/")) + "/json/" + url.QueryEscape(made.Name)
	if _, err := store.Call(ctx, http.MethodDelete, db.path+index, nil, nil, http.StatusNotFound); err != nil {
		return nil, err
	}
	return nil, apierr.Forbidden("under a quota, a database's indexes may have %d fields together; delete one first", maxIndexedFields)
}
