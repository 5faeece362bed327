package rules

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	eval "couchgate/acl/rules"
	"couchgate/acl/rules/merge"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/history"
	"couchgate/internal/store/leaves"
)

// A rollback writes at most this much at once, unless one document is larger.
const (
	rollbackDocuments = 250
	rollbackBytes     = 8 << 20
)

// Rollback says which writes to undo.
type Rollback struct {
	To time.Time
	// By has the authors whose writes are undone, or is empty for all.
	By     []ident.UserID
	DryRun bool
	// Report hears of each document that is changed, or whose changes stay in whole or in part.
	Report func(Undone)
}

// Undone is what a rollback makes of a document.
type Undone struct {
	ID string
	// Action is "reverted", "restored" or "deleted", and empty if the document stays as it is.
	Action string
	Fields []string
	// Left says what could not be undone, and why.
	Left string
}

// undoing is one document's way back.
type undoing struct {
	*Rollback
	Undone
	app *eval.App
	// result is current without the writes down to newer. It is "" for no document.
	current, newer history.Version
	result         string
	// arrived says that every write since To has been seen.
	arrived bool
}

// RollBack undoes writes with new revisions, so devices follow, and it can be undone in turn.
func (w *Writer) RollBack(ctx context.Context, r Rollback) error {
	if err := w.refresh(ctx); err != nil {
		return err
	}
	var written []revisionRef
	w.state.Lock()
	for doc := range w.index.EachDocument {
		if len(doc.Leaves) > 0 && doc.At > r.To.UnixMilli() && !leaves.IsDesign(doc.ID) {
			written = append(written, revisionRef{ID: doc.ID, Rev: doc.Winner().Rev})
		}
	}
	w.state.Unlock()
	slices.SortFunc(written, func(a, b revisionRef) int { return strings.Compare(a.ID, b.ID) })
	for some := range slices.Chunk(written, rollbackDocuments) {
		all, walks := make([]*undoing, len(some)), make([]*walk, len(some))
		for i, doc := range some {
			all[i] = &undoing{Rollback: &r, Undone: Undone{ID: doc.ID}, app: w.app}
			walks[i] = &walk{id: doc.ID, rev: doc.Rev, visit: all[i].visit}
		}
		if err := w.walkBack(ctx, walks, w.history.Find); err != nil {
			return err
		}
		for len(all) > 0 {
			count, err := w.writeUndone(ctx, all)
			if err != nil {
				return err
			}
			all = all[count:]
		}
	}
	return nil
}

func (u *undoing) isChosen(v history.Version) bool {
	return v.Rev != "" && v.At > u.To.UnixMilli() && (len(u.By) == 0 || slices.Contains(u.By, v.By))
}

func (u *undoing) visit(v history.Version) bool {
	if v.Doc == nil && (u.isChosen(v) || u.isChosen(u.newer)) {
		return false
	}
	if u.current.Rev == "" {
		u.current, u.result = v, liveContent(v)
	} else if u.isChosen(u.newer) {
		u.undo(liveContent(v), liveContent(u.newer))
	}
	if v.Created && u.isChosen(v) {
		u.undo("", liveContent(v))
	}
	u.newer, u.arrived = v, v.Created || v.At <= u.To.UnixMilli()
	return !u.arrived
}

// undo takes one write out of the result. What others have changed since then stays.
func (u *undoing) undo(before, after string) {
	same := func(a, b string) bool { return (a == "") == (b == "") && len(u.app.Changed(a, b)) == 0 }
	switch {
	case same(u.result, after):
		u.result = before
	case same(u.result, before), same(before, after):
	case u.result == "":
		u.Left = "somebody else has deleted it since"
	case before == "" || after == "":
		u.Left = "somebody else has written it since"
	default:
		plain := u.app.WithoutStamps
		forced, _ := merge.Merge(merge.Base{Doc: plain(after)}, plain(before), plain(u.result), nil) // Only a strategy refuses.
		if u.result = merge.Undo(before, after, u.result); len(forced.Overwrote) > 0 {
			u.Left = fmt.Sprintf("somebody else has since changed %q", forced.Overwrote)
		}
	}
}

// writeUndone writes and reports the first of the documents, and returns how many.
func (w *Writer) writeUndone(ctx context.Context, all []*undoing) (count int, err error) {
	var batch []*edits.Edit
	var owners []*undoing
	for size := int64(0); count < len(all) && size < rollbackBytes; count++ {
		u := all[count]
		switch was := liveContent(u.current); {
		case !u.arrived:
			u.Left = "its history does not reach back to that time"
		case was == "" && u.result != "":
			u.Action = "restored"
		case was != "" && u.result == "":
			u.Action = "deleted"
		default:
			if u.Fields = w.app.Changed(was, u.result); len(u.Fields) > 0 {
				u.Action = "reverted"
			}
		}
		if u.Action == "" {
			continue
		}
		e, err := w.editTo(ctx, u.current, u.result)
		if apierr.HasStatus(err, http.StatusNotFound) {
			u.Action, u.Left = "", apierr.From(err).Reason
		} else if err != nil {
			return 0, err
		} else if !u.DryRun {
			batch, owners, size = append(batch, e), append(owners, u), size+e.Size()
		}
	}
	if err := w.Write(ctx, batch); err != nil {
		return 0, err
	}
	for i, e := range batch {
		if e.Refusal != nil {
			owners[i].Action, owners[i].Left = "", "the write was refused: "+e.Refusal.Reason
		}
	}
	for _, u := range all[:count] {
		if u.Action != "" || u.Left != "" {
			u.Report(u.Undone)
		}
	}
	return count, nil
}
