package proxy

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/rules/refused"
	"couchgate/internal/store/transfer"
)

// serveOwnRoute serves the endpoints that rules add to CouchDB's.
func (g *gatedRequest) serveOwnRoute() error {
	serve := map[string]func() error{"_refused": g.listRefused, "_refused/:id": g.useRefused, "_select": g.selectSubset}[g.grant.Route]
	if g.grant.Route == "_history/:id" {
		serve = g.serveHistory
	} else if !isRuled(g.caller) {
		return serveWithoutRules(g.dbRequest)
	}
	return transfer.PublicError(g.withSource(serve))
}

// serveWithoutRules answers those endpoints where no rules apply.
func serveWithoutRules(dr *dbRequest) error {
	switch dr.grant.Route {
	case "_refused":
		return writeJSON(dr.w, http.StatusOK, map[string]any{"rows": []any{}})
	case "_history/:id":
		return apierr.NotFound("only an app with a rules file keeps a history")
	}
	return errNoRules
}

// idBelow is the id in a path such as /_refused/{id}.
func idBelow(subpath string) string {
	_, rest := nextSegment(subpath)
	id, _ := url.QueryUnescape(strings.Trim(rest, "/")) // acl has refused a broken escape.
	return id
}

func (g *gatedRequest) listRefused() error {
	reply := listReply{w: g.w, pending: `{"rows":[`}
	return reply.end("]}", g.gate.Refused(g.caller.User).Each(g.r.Context(), time.Now(), func(edit refused.Edit) error {
		if edit.History = nil; !edit.Waiting {
			reply.row(jsonOf(edit))
		}
		return nil
	}))
}

// useRefused dismisses a refused edit, or has it judged again.
func (g *gatedRequest) useRefused() error {
	ctx, name := g.r.Context(), refused.Name{ID: idBelow(g.subpath), Rev: g.r.URL.Query().Get("rev")}
	kept, err := g.gate.Refused(g.caller.User).Find(ctx, []refused.Name{name}, time.Now())
	switch {
	case err != nil:
		return err
	case len(kept) == 0 || kept[len(kept)-1].Waiting:
		return apierr.NotFound("you have no refused edit with this id and rev")
	case g.r.Method == http.MethodDelete:
		if err := g.gate.Dismiss(ctx, g.caller.User, name); err != nil {
			return err
		}
		return writeJSON(g.w, http.StatusOK, rules.Result{OK: true, ID: name.ID, Rev: name.Rev})
	}
	edit := kept[len(kept)-1]
	finish, err := g.reserve(int64(len(edit.Doc)), false)
	if err != nil {
		return err
	}
	defer finish()
	e, err := g.writer().Retry(ctx, g.caller.User, edit)
	if err != nil {
		return err
	} else if e.Refusal != nil {
		return e.Refusal
	}
	return writeJSON(g.w, http.StatusCreated, rules.Result{OK: true, ID: e.ID, Rev: e.StoredRev})
}

var subsetName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$`)

// selectSubset defines, changes or ends one of the caller's subsets.
func (g *gatedRequest) selectSubset() error {
	if !subsetName.MatchString(g.subset) {
		return apierr.BadRequest("the path must be _subset/{name}/_select, with a name of up to 100 letters, digits, _, . and -")
	}
	status := http.StatusOK
	if g.r.Method == http.MethodDelete {
		if err := g.gate.EndSubset(g.r.Context(), g.key()); err != nil {
			return err
		}
	} else if choice, err := g.readObject(); err != nil {
		return err
	} else if created, err := g.gate.Select(g.r.Context(), g.key(), choice); err != nil {
		return err
	} else if created {
		status = http.StatusCreated
	}
	return writeJSON(g.w, status, map[string]bool{"ok": true})
}
