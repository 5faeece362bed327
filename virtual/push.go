package virtual

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
	"couchgate/internal/registry/revs"
)

// pushedRevision is a document that a replicator has pushed. It is never stored as it is. The fields that it changed,
// compared with its own parent, are applied to the current record, or refused. Either way its branch is closed, so
// that the device ends with the server's document and no conflict.
type pushedRevision struct {
	*document
	// path is the revision and its ancestors, newest first.
	path []revs.Rev
}

func (p pushedRevision) tip() revs.Rev { return p.path[0] }

func parsePushedRevision(doc *document) (pushedRevision, error) {
	rev, err := revs.Parse(doc.rev)
	p := pushedRevision{doc, []revs.Rev{rev}}
	if doc.revisions != nil {
		var path revs.Path
		if err := strictjson.Value("_revisions", doc.revisions, &path); err != nil {
			return p, err
		}
		p.path, err = path.Revs()
	}
	if err != nil || doc.id == "" {
		return p, apierr.BadRequest(`with new_edits=false each document needs an "_id", and a valid "_rev" or "_revisions"`)
	}
	return p, nil
}

// push takes replicated documents and lists those that are denied. A fault that may
// pass fails the whole request, since a replicator never offers a denied document again.
func (db *database) push(ctx context.Context, docs []*document) ([]bulkFailure, error) {
	revisions := make([]pushedRevision, len(docs))
	for i, doc := range docs {
		var err error
		if revisions[i], err = parsePushedRevision(doc); err != nil {
			return nil, err
		}
	}
	view, err := db.freshSnapshot(ctx)
	if err != nil {
		return nil, err
	}
	denied := []bulkFailure{}
	var branches []registry.Branch
	for _, p := range revisions {
		if view.knows(p.id, p.tip()) {
			continue
		}
		if earlier := view.Branch(p.id, p.tip()); earlier != nil {
			denied = append(denied, p.denial(earlier.Refusal))
			continue
		}
		isBranch, err := db.applyPushed(ctx, view, p)
		var reason string
		if isRefusal(err) {
			reason = apierr.From(err).Reason
			denied = append(denied, p.denial(reason))
		} else if err != nil {
			return nil, err
		}
		if isBranch {
			// A reason can quote the document, so only its start is kept.
			branches = append(branches, registry.Branch{Doc: p.id, Tip: p.tip(), Content: p.content(), Refusal: fmt.Sprintf("%.200s", reason)})
		}
	}
	if len(branches) > 0 {
		_, err = db.updateView(ctx, branches)
	}
	return denied, err
}

// denial is named "forbidden", since any other name would have PouchDB retry the batch for ever.
func (p pushedRevision) denial(reason string) bulkFailure {
	return bulkFailureFor(p.id, p.tip().String(), apierr.Forbidden("%s", reason))
}

func (db *database) putReplicated(c echo.Context, id string, doc *document) error {
	if ident.CallerOf(c.Request().Context()).Key != nil {
		return apierr.Forbidden("an API key cannot replicate the virtual tables; leave out new_edits=false")
	}
	doc.id = id
	denied, err := db.push(c.Request().Context(), []*document{doc})
	if err != nil {
		return err
	}
	if len(denied) > 0 {
		return apierr.Forbidden("%s", denied[0].Reason)
	}
	return reply(c, http.StatusCreated, writeReply{true, id, doc.rev, id, doc.rev})
}

// applyPushed applies a pushed revision, and reports whether it starts a branch that has to be closed.
func (db *database) applyPushed(ctx context.Context, view *snapshot, p pushedRevision) (isBranch bool, err error) {
	if strings.HasPrefix(p.id, "_") {
		// This branch is not closed, since that would delete the device's own index.
		return false, apierr.Forbidden("the virtual tables hold no design documents")
	}
	if err := checkID(p.id); err != nil {
		// Nor is this one, since the view would have to keep the id.
		return false, err
	}
	current, err := db.table.load(ctx, p.id)
	if err != nil {
		return false, err
	}
	if current == nil {
		if p.deleted {
			return true, nil
		}
		var created bool
		if current, created, err = db.table.create(ctx, p.id, p.fillNewTeam); err != nil || created {
			return true, err
		}
	}

	var refusal error
	if isBranch = !current.entity().History.Owns(p.tip()); isBranch {
		var leftOut error
		_, refusal = db.table.update(ctx, p.id, func(r record) error {
			leftOut = p.tooOldToTell(view, r)
			return p.apply(ctx, view, r)
		})
		if !isRefusal(refusal) {
			return true, cmp.Or(refusal, leftOut)
		}
	}
	// Nothing was applied, but the device needs a newer revision of the server's to come back to.
	_, err = db.table.update(ctx, p.id, func(r record) error {
		if r.isReplicated() {
			r.entity().History.AdvancePast(p.path)
		}
		return nil
	})
	if err != nil && !isRefusal(err) {
		return false, err
	}
	return isBranch, refusal
}

// fillNewTeam fills a team that was made offline. Fields other than the editable ones are ignored.
func (p pushedRevision) fillNewTeam(r record) error {
	if p.pastLimit != nil {
		return p.pastLimit
	}
	r.entity().History.NoteApplied(p.tip())
	for _, name := range r.editable() {
		value, given := p.fields[name]
		if !given {
			continue
		}
		if name == "metadata" {
			value = withoutServerMetadata(value)
		}
		if err := r.set(name, value); err != nil {
			return err
		}
	}
	return nil
}

func (p pushedRevision) apply(ctx context.Context, view *snapshot, r record) (err error) {
	history := &r.entity().History
	if slices.Contains(history.Applied, p.tip()) {
		return nil
	}
	if p.deleted {
		err = r.softDelete(ctx)
	} else if err = cmp.Or(r.mayEdit(), p.pastLimit); err == nil && !p.isUneditedCopy(view, r) {
		err = merge(r, p.changes(view, history))
	}
	if err == nil {
		history.NoteApplied(p.tip())
		history.AdvancePast(p.path)
	}
	return err
}

// isUneditedCopy reports whether the revision has no known ancestor, and agrees with the record in all that a user can edit.
// A device holds such a one after a tenant is restored in another deployment, where the fields that the server sets differ.
func (p pushedRevision) isUneditedCopy(view *snapshot, r record) bool {
	base, _ := p.base(view, &r.entity().History)
	current := registry.Fields(r.Document())
	return base == nil && !slices.ContainsFunc(r.editable(), func(name string) bool {
		return revs.DigestOf(p.fields[name]) != revs.DigestOf(current[name])
	})
}

// changes returns the fields in which the revision differs from its nearest known ancestor.
func (p pushedRevision) changes(view *snapshot, history *revs.History) strictjson.Fields {
	base, forgotten := p.base(view, history)
	changed := strictjson.Fields{}
	for name, value := range p.fields {
		// Apps stamp updatedAt by habit. The server sets its own.
		if name != "updatedAt" && revs.DigestOf(value) != base[name] {
			changed[name] = value
		}
	}
	if _, kept := p.fields["metadata"]; !kept && base["metadata"] != "" {
		changed["metadata"] = json.RawMessage("null")
	}
	// A field that has changed too often to tell keeps its newer value.
	for _, name := range forgotten {
		delete(changed, name)
	}
	return changed
}

// tooOldToTell names the fields that changes leaves out although the user may have edited them.
func (p pushedRevision) tooOldToTell(view *snapshot, r record) error {
	_, forgotten := p.base(view, &r.entity().History)
	current := registry.Fields(r.Document())
	names := slices.DeleteFunc(r.editable(), func(name string) bool {
		return !slices.Contains(forgotten, name) || revs.DigestOf(p.fields[name]) == revs.DigestOf(current[name])
	})
	if p.deleted || len(names) == 0 {
		return nil
	}
	return apierr.Forbidden("the fields %q have changed too often since this device synced, and keep their newer values; the rest of the edit was applied", names)
}

// base returns the content of the nearest known ancestor. If none is known it is empty, and every field counts as
// changed, as in a PUT.
func (p pushedRevision) base(view *snapshot, history *revs.History) (content revs.Digests, forgotten []string) {
	pushed := map[revs.Rev]revs.Digests{}
	for _, branch := range view.branches[p.id] {
		pushed[branch.Tip] = branch.Content
	}
	for _, ancestor := range p.path[1:] {
		if content := pushed[ancestor]; content != nil {
			return content, nil
		}
		if history.Has(ancestor) {
			return history.At(ancestor.Generation)
		}
	}
	return nil, nil
}

// content returns the digests that are kept of the revision, to compare its children with. It is nil if they would be
// too large.
func (p pushedRevision) content() revs.Digests {
	const mostFields, longestName = 32, 64
	tooLong := func(name string) bool { return len(name) > longestName }
	if len(p.fields) > mostFields || slices.ContainsFunc(p.fields.Names(), tooLong) {
		return nil
	}
	return revs.DigestsOf(p.fields)
}
