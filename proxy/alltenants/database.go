package alltenants

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
	"couchgate/internal/store/couch"
)

// database is one tenant's database in one query.
type database struct {
	store         *couch.Store
	tenant        ident.TenantID
	upstream, app string
	out           *output
}

// query sends a request, a POST if it has a body, and passes the reply's rows on one at a time.
func (db database) query(ctx context.Context, target string, body []byte) (rows int, bookmark json.RawMessage, err error) {
	method, content := http.MethodGet, any(nil)
	if body != nil {
		method, content = http.MethodPost, bytes.NewReader(body)
	}
	response, err := couch.Open(ctx, db.store.Transport(couch.AsMember), method, couch.Path(db.upstream)+target, content)
	if refusal, ok := errors.AsType[*couch.Refusal](err); ok {
		return 0, nil, apierr.New(refusal.Status, refusal.Code, "%s", strings.ReplaceAll(refusal.Reason, db.upstream, db.app))
	} else if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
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
