package alltenants

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

// maxErrorSize bounds what is read of the store's error.
const maxErrorSize = 4096

// database is one tenant's database in one query.
type database struct {
	store         *couch.Store
	tenant        ident.TenantID
	upstream, app string
	out           *output
}

// query sends a request, a POST if it has a body, and passes the reply's rows on one at a time.
func (db database) query(ctx context.Context, target string, body []byte) (rows int, bookmark json.RawMessage, err error) {
	method, content := http.MethodGet, io.Reader(nil)
	if body != nil {
		method, content = http.MethodPost, bytes.NewReader(body)
	}
	request, err := http.NewRequestWithContext(ctx, method, couch.Path(db.upstream)+target, content)
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Accept", "application/json")
	request.Header.Set("Content-Type", "application/json")
	response, err := db.store.Transport(couch.AsMember).RoundTrip(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		var refusal struct{ Error, Reason string }
		_ = json.NewDecoder(io.LimitReader(response.Body, maxErrorSize)).Decode(&refusal) // The status says enough without it.
		return 0, nil, apierr.New(response.StatusCode, refusal.Error, "%s", strings.ReplaceAll(refusal.Reason, db.upstream, db.app))
	}
	if rows, bookmark, err = db.relayRows(json.NewDecoder(response.Body)); err != nil {
		return 0, nil, apierr.New(http.StatusBadGateway, "incomplete", "the store's reply broke off after %d rows: %.200s", rows, err.Error())
	}
	return rows, bookmark, nil
}

func (db database) relayRows(reply *json.Decoder) (rows int, bookmark json.RawMessage, err error) {
	if _, err := reply.Token(); err != nil {
		return 0, nil, err
	}
	for reply.More() {
		field, err := reply.Token()
		if err != nil {
			return rows, nil, err
		}
		var value json.RawMessage
		if field != "docs" && field != "rows" {
			if err := reply.Decode(&value); err != nil {
				return rows, nil, err
			} else if field == "error" {
				return rows, nil, fmt.Errorf("%s", value)
			} else if field == "bookmark" {
				bookmark = value
			}
			continue
		}
		for _, err = reply.Token(); err == nil && reply.More(); rows++ {
			if err = reply.Decode(&value); err == nil {
				err = db.out.row(db.tenant, value, field == "docs")
			}
		}
		if err == nil {
			_, err = reply.Token()
		}
		if err != nil {
			return rows, nil, err
		}
	}
	_, err = reply.Token()
	return rows, bookmark, err
}
