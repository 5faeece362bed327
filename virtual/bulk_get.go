package virtual

import (
	"encoding/json"
	"io"

	"github.com/labstack/echo/v4"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/openrevs"
)

func (db *database) bulkGet(c echo.Context) error {
	var body struct {
		Docs []struct {
			ID  string `json:"id"`
			Rev string `json:"rev"`
		} `json:"docs"`
	}
	q := query{c: c}
	withRevisions, latest := q.flag("revs"), q.flag("latest")
	if q.err != nil {
		return q.err
	}
	if err := db.Body.Bind(c.Request(), &body); err != nil {
		return err
	}
	if body.Docs == nil {
		return apierr.BadRequest(`field "docs" is required`)
	}
	view, err := db.freshSnapshot(c.Request().Context())
	if err != nil {
		return err
	}
	// A replicator asks for every leaf of its batch, and cannot ask for fewer.
	if err := db.checkCount(len(body.Docs) - len(view.Branches)); err != nil {
		return err
	}
	return replyList(c, `{"results":[`, len(body.Docs), func(i int) any {
		asked := body.Docs[i]
		result := openrevs.Result{Error: map[string]string{"id": asked.ID, "rev": asked.Rev, "error": "not_found", "reason": "missing"}}
		if l, ok := view.find(asked.ID, asked.Rev, latest); ok {
			result = openrevs.Result{OK: l.document(withRevisions)}
		} else if leaves := view.leaves(asked.ID); asked.Rev == "" && leaves != nil {
			result = openrevs.Result{OK: leaves[0].document(withRevisions)}
		}
		return map[string]any{"id": asked.ID, "docs": []openrevs.Result{result}}
	})
}

// replyList sends an object that ends in an array, one item at a time: a small request can name a large document many times.
func replyList(c echo.Context, opening string, count int, item func(i int) any) error {
	forbidCaching(c)
	w := c.Response()
	w.Header().Set("Content-Type", echo.MIMEApplicationJSON)
	_, err := io.WriteString(w, opening)
	for i := 0; i < count && err == nil; i++ {
		if i > 0 {
			_, _ = io.WriteString(w, ",") // The next write fails if this one does.
		}
		err = json.NewEncoder(w).Encode(item(i))
	}
	if err == nil {
		_, err = io.WriteString(w, "]}\n")
	}
	return err
}
