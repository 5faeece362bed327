package designdocs

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"reflect"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

// maxRounds bounds the retries while others write the same design documents.
const maxRounds = 6

// edit is a design document to write, or with no body to delete.
type edit struct {
	id, rev string
	body    json.RawMessage
}

// Install makes the design documents from files, in the upstream database db, those that are published for app.
// Others, such as an owner's own, stay. It writes only what differs.
func (in *Installer) Install(ctx context.Context, app, db string) error {
	// The round that finds nothing to do also shows that no newer set was published meanwhile.
	for range maxRounds {
		// The documents are read first. If another instance installs a newer set after that, our writes conflict and cannot undo it.
		stored, err := in.stored(ctx, db)
		if err != nil {
			return err
		}
		current, err := in.published(ctx)
		if err != nil {
			return err
		}
		edits, err := differences(stored, current.Apps[app])
		if err != nil || len(edits) == 0 {
			return err
		}
		for _, e := range edits {
			if err := in.apply(ctx, db, e); err != nil {
				return err
			}
		}
	}
	return apierr.Unavailable("the database", errors.New("its design documents keep changing: "+db))
}

func (in *Installer) stored(ctx context.Context, db string) (map[string]map[string]any, error) {
	query := url.Values{"start_key": {`"_design/"`}, "end_key": {`"_design0"`}, "include_docs": {"true"}}
	var reply struct {
		Rows []struct {
			ID  string
			Doc json.RawMessage
		}
	}
	if _, err := in.store.Call(ctx, http.MethodGet, couch.Path(db)+"/_all_docs?"+query.Encode(), nil, &reply); err != nil {
		return nil, err
	}
	docs := make(map[string]map[string]any, len(reply.Rows))
	for _, row := range reply.Rows {
		doc, err := decode(row.Doc)
		if err != nil {
			return nil, err
		}
		docs[row.ID] = doc
	}
	return docs, nil
}

// decode reads a document for comparing. A number too large for a float64 is left out: the mark's digest covers it.
func decode(text []byte) (doc map[string]any, err error) {
	err = json.Unmarshal(text, &doc)
	if _, outOfRange := errors.AsType[*json.UnmarshalTypeError](err); outOfRange && doc != nil {
		err = nil
	}
	return doc, err
}

func differences(stored map[string]map[string]any, wanted map[string]string) ([]edit, error) {
	var edits []edit
	for id, text := range wanted {
		doc, err := decode([]byte(text))
		if err != nil {
			return nil, err
		}
		// The store describes attachments in its own way. The mark's digest covers them.
		delete(doc, attachmentsField)
		delete(stored[id], attachmentsField)
		rev, _ := stored[id]["_rev"].(string)
		if doc["_id"], doc["_rev"] = id, rev; !reflect.DeepEqual(doc, stored[id]) {
			edits = append(edits, edit{id, rev, json.RawMessage(text)})
		}
	}
	// Deletions come last, so that a renamed validation function is never out of force.
	for id, doc := range stored {
		if _, kept := wanted[id]; !kept && doc[markField] != nil {
			rev, _ := doc["_rev"].(string)
			edits = append(edits, edit{id: id, rev: rev})
		}
	}
	return edits, nil
}

// apply leaves a conflict to the next round.
func (in *Installer) apply(ctx context.Context, db string, e edit) error {
	method, target, body := http.MethodDelete, couch.Path(db)+couch.DocumentPath(e.id), any(nil)
	if e.body != nil {
		method, body = http.MethodPut, e.body
	}
	if e.rev != "" {
		target += "?rev=" + url.QueryEscape(e.rev)
	}
	_, err := in.store.Call(ctx, method, target, body, nil, http.StatusConflict, http.StatusNotFound)
	return err
}
