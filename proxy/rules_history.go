package proxy

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/store/leaves"
)

const maxHistoryRows = 200

// serveHistory lists a document's versions, restores one, or erases the earlier ones.
func (g *gatedRequest) serveHistory() error {
	ctx, id := g.r.Context(), idBelow(g.subpath)
	switch g.r.Method {
	case http.MethodPost:
		return g.restoreVersion(id)
	case http.MethodDelete:
		// The owner, too, learns nothing of a document that they may not read.
		if _, err := g.writer().History(ctx, id, "", 1); err != nil {
			return err
		}
		if err := g.gate.EraseHistory(ctx, id); err != nil {
			return err
		}
		return writeJSON(g.w, http.StatusOK, rules.Result{OK: true, ID: id})
	}
	params := parametersOf(g.r).values
	limit, err := strconv.Atoi(cmp.Or(params["limit"], "50"))
	if err != nil || limit < 1 || limit > maxHistoryRows {
		return apierr.BadRequest("limit must be a number from 1 to %d", maxHistoryRows)
	}
	if params["before"] != "" && !leaves.IsCanonicalRev(params["before"]) {
		return apierr.BadRequest("before must be a revision, such as the last page's next")
	}
	page, err := g.writer().History(ctx, id, params["before"], limit)
	if err != nil {
		return err
	}
	return writeJSON(g.w, http.StatusOK, page)
}

func (g *gatedRequest) restoreVersion(id string) error {
	body, err := g.readObject()
	if err != nil {
		return err
	}
	rev := gjson.Get(body, "rev").Str
	if !leaves.IsCanonicalRev(rev) {
		return apierr.BadRequest(`the body must name the version to restore, as {"rev": "2-…"}`)
	}
	current := gjson.Get(body, "current")
	if current.Exists() && !leaves.IsCanonicalRev(current.Str) {
		return apierr.BadRequest("current must be a revision, such as that of the history's first row")
	}
	e, err := g.writer().Restoration(g.r.Context(), id, rev, current.Str)
	if err != nil {
		return err
	}
	return g.writeOne(e, e.Size()+documentOverhead, "")
}
