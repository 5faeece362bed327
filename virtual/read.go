package virtual

import (
	"net/http"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/openrevs"
)

func (db *database) info(c echo.Context) error {
	view, err := db.freshSnapshot(c.Request().Context())
	if err != nil {
		return err
	}
	return reply(c, http.StatusOK, map[string]any{
		"db_name":             db.table.name(),
		"doc_count":           len(view.live),
		"doc_del_count":       len(view.Entries) - len(view.live),
		"update_seq":          view.Seq,
		"purge_seq":           0,
		"compact_running":     false,
		"instance_start_time": "0",
	})
}

func (db *database) get(c echo.Context) error {
	ctx := c.Request().Context()
	id, err := resolvedParam(c, "id", db.table)
	if err != nil {
		return err
	}
	q := query{c: c}
	withRevisions, latest, evenDeleted := q.flag("revs"), q.flag("latest"), q.flag("include_deleted")
	if q.err != nil {
		return q.err
	}
	if ident.CallerOf(ctx).Key != nil && (c.QueryParam("open_revs") != "" || c.QueryParam("rev") != "") {
		return apierr.BadRequest("an API key replicates no tenants, so it can read only the current revision")
	}
	if c.QueryParam("open_revs") != "" {
		return db.openRevs(c, id, withRevisions, latest)
	}

	var found leaf
	if rev := c.QueryParam("rev"); rev != "" {
		view, err := db.freshSnapshot(ctx)
		if err != nil {
			return err
		}
		var ok bool
		if found, ok = view.find(id, rev, latest); !ok {
			return apierr.NotFound("missing")
		}
	} else {
		r, err := db.table.read(ctx, id, evenDeleted)
		if err != nil {
			return err
		}
		found = liveLeaf(r)
	}
	c.Response().Header().Set("ETag", `"`+found.rev.String()+`"`)
	return reply(c, http.StatusOK, found.document(withRevisions))
}

func (db *database) openRevs(c echo.Context, id string, withRevisions, latest bool) error {
	view, err := db.freshSnapshot(c.Request().Context())
	if err != nil {
		return err
	}
	var wanted []string
	if q := (query{c: c}); c.QueryParam("open_revs") == "all" {
		for _, l := range view.leaves(id) {
			wanted = append(wanted, l.rev.String())
		}
		if wanted == nil {
			return apierr.NotFound("missing")
		}
	} else if q.value(&wanted, "open_revs"); q.err != nil {
		return q.err
	} else if err := db.checkCount(len(wanted)); err != nil {
		return err
	}

	results, sent := []openrevs.Result{}, map[string]bool{}
	for _, rev := range wanted {
		if l, ok := view.find(id, rev, latest); !ok {
			results = append(results, openrevs.Result{Missing: rev})
		} else if !sent[l.rev.String()] {
			sent[l.rev.String()] = true
			results = append(results, openrevs.Result{OK: l.document(withRevisions)})
		}
	}
	if accept := c.Request().Header.Get("Accept"); strings.Contains(accept, "multipart/mixed") {
		forbidCaching(c)
		return openrevs.WriteMultipart(c.Response(), results)
	}
	return reply(c, http.StatusOK, results)
}
