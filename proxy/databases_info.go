package proxy

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
)

// maxDatabasesInfo is how many databases one POST to _dbs_info may name, as in CouchDB.
const maxDatabasesInfo = 100

// databaseInfo is a row of _dbs_info.
type databaseInfo struct {
	Key   string          `json:"key"`
	Info  json.RawMessage `json:"info,omitempty"`
	Error string          `json:"error,omitempty"`
}

// databasesInfo answers _dbs_info with what a GET of each database would tell the caller.
// Any name that their _all_dbs does not list is not found, so asking neither reveals nor creates a database.
func (p *Proxy) databasesInfo(dr *dbRequest) ([]databaseInfo, error) {
	own, err := p.ownDatabases(dr)
	if err != nil {
		return nil, err
	}
	var names []string
	if dr.r.Method == http.MethodPost {
		names, err = readDatabaseNames(dr.r)
	} else {
		names, err = page(own, dr.r.URL.Query())
	}
	rows := make([]databaseInfo, len(names))
	for i := 0; i < len(names) && err == nil; i++ {
		if rows[i].Key = names[i]; slices.Contains(own, names[i]) {
			rows[i].Info, err = p.describeDatabase(dr, names[i])
		}
		if rows[i].Info == nil {
			rows[i].Error = "not_found"
		}
	}
	return rows, err
}

func readDatabaseNames(r *http.Request) ([]string, error) {
	var body struct {
		Keys []string `json:"keys"`
	}
	switch err := (strictjson.Limits{Size: 64 << 10, Depth: 2}).Bind(r, &body); {
	case err != nil:
		return nil, err
	case body.Keys == nil:
		return nil, apierr.BadRequest("`keys` member must exist.")
	case len(body.Keys) > maxDatabasesInfo:
		return nil, apierr.BadRequest("too_many_keys")
	}
	return body.Keys, nil
}

// describeDatabase returns nil if the database has been deleted since it was listed.
func (p *Proxy) describeDatabase(dr *dbRequest, name string) (json.RawMessage, error) {
	ctx := dr.r.Context()
	kind, err := p.catalog.Kind(name, http.MethodGet)
	if err != nil {
		return nil, err
	}
	key := databaseKey{tenant: dr.tenant, name: name, kind: kind}
	if key.shared() {
		key.tenant = ""
	}
	db, err := p.open(ctx, key)
	if errors.Is(err, errNoDatabase) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if g, err := p.gated(dr, db); err != nil {
		return nil, err
	} else if g != nil && isRuled(dr.caller) {
		if err := g.findReader(true); err != nil {
			return nil, err
		}
		return g.description()
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, db.path, nil)
	if err != nil {
		return nil, err
	}
	resp, err := db.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	info, err := readAndClose(resp)
	switch {
	case err != nil || resp.StatusCode == http.StatusNotFound:
		return nil, err
	case resp.StatusCode != http.StatusOK:
		return nil, apierr.Unavailable("the store", errors.New(resp.Status))
	}
	return db.rename(info), nil
}
