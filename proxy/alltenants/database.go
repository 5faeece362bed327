package alltenants

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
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
	if rows, bookmark, err = db.relayRows(jsonscan.New(response.Body)); err != nil {
		return 0, nil, apierr.New(http.StatusBadGateway, "incomplete", "the store's reply broke off after %d rows: %.200s", rows, err.Error())
	}
	return rows, bookmark, nil
}

func (db database) relayRows(reply *jsonscan.Scanner) (rows int, bookmark json.RawMessage, err error) {
	if reply.Peek() != '{' {
		reply.Stop(jsonscan.ErrMalformed)
	}
	reply.Object(func(name string) {
		switch name {
		case "docs", "rows":
			reply.Elements(func(row json.RawMessage) error {
				rows++
				return db.out.row(db.tenant, row, name == "docs")
			})
		case "error":
			reply.Stop(fmt.Errorf("%s", reply.Raw(jsonscan.MaxString)))
		case "bookmark":
			bookmark = reply.Raw(math.MaxInt64)
		default:
			reply.Skip()
		}
	})
	return rows, bookmark, reply.End()
}
