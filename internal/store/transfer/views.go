package transfer

import (
	"context"
	"encoding/json"
	"net/http"
)

// EachRow visits the rows of a view as they arrive. path follows the database's name, and may have a query.
func (d Database) EachRow(ctx context.Context, path string, visit func(row json.RawMessage) error) error {
	resp, err := d.open(ctx, http.MethodGet, path, nil)
	if err != nil {
		return err
	}
	return decodeEach(d, resp, "rows", visit)
}
