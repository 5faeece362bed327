package rules

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/tidwall/gjson"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/index"
	refusedlog "couchgate/internal/rules/refused"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
)

// maxUndoneID is the longest id of a refused creation that is undone, since the index holds it in memory.
const maxUndoneID = 1024

// Refused is a user's refused edits.
func (g *Gate) Refused(user ident.UserID) refusedlog.Log {
	return refusedlog.Of(g.opts.Store, g.describe(couch.Refused, user))
}

// updateRefused adds and removes edits, and reports which of the added ones are kept whole.
func (g *Gate) updateRefused(ctx context.Context, user ident.UserID, add []refusedlog.Edit, remove []refusedlog.Name) (kept []bool, err error) {
	if len(add)+len(remove) == 0 {
		return nil, nil
	}
	log := g.Refused(user)
	err = g.inTurnOf(ctx, log.Name(), func() (err error) {
		kept, err = log.Update(ctx, add, remove, time.Now())
		return err
	})
	return kept, err
}

// deviceHistory is that of the revision which the edit's device holds. RxDB writes plainly, and keeps an edit that was refused.
// Such a one has no revision, so it is given one, whose tombstone makes RxDB fetch the document again.
func (p *proposal) deviceHistory() leaves.History {
	if p.Replicated {
		return p.History
	}
	return p.History.Child(leaves.Join(countOf(p.Rev())+1, fmt.Sprintf("%.16x", sha256.Sum256([]byte(p.Sent)))))
}

// settle keeps the edits that were refused or wait, and only then has the refused ones undone on their devices.
func (w *Writer) settle(ctx context.Context) error {
	if !w.ruled {
		return nil
	}
	recovering := !w.RecoveringUntil().IsZero()
	var keeping []*proposal
	var add []refusedlog.Edit
	var remove []refusedlog.Name
	var onDevice []index.OnDevice
	for _, p := range w.settled {
		// A device never sends a refused push again, whatever the reason, unless that was the store's own failure.
		// It does not even then if the push was acknowledged, and has been waiting.
		if p.outcome == refused && !w.releasing && !isForbidden(p.Refusal) && (!p.Replicated || p.Refusal.Status >= http.StatusInternalServerError) {
			continue
		}
		if remove = append(remove, w.replacedBy(p)...); p.outcome == closes {
			onDevice = append(onDevice, index.OnDevice{Reader: w.key, ID: p.ID, History: p.History})
		}
		if p.outcome == refused && p.denial != nil && w.opts.Denied != nil {
			w.opts.Denied(w.Database, p.denial, true)
		}
		if p.Sent != "" && (p.outcome == refused || p.outcome == waits) {
			doc := leaves.FieldsOf(p.Sent).Without("_revisions").With("_id", leaves.Quote(p.ID))
			keeping, add = append(keeping, p), append(add, refusedlog.Edit{
				Name: refusedlog.Name{ID: p.ID, Rev: p.Rev()}, Reason: p.Refusal.Reason, Doc: doc.AppendJSON(nil),
				History: p.deviceHistory(), Waiting: p.outcome == waits, Recovering: recovering && p.outcome == refused,
			})
		}
	}
	kept, err := w.updateRefused(ctx, w.key.User, add, remove)
	if err != nil {
		return err
	}
	for i, p := range keeping {
		switch {
		case !kept[i]:
			p.refuse(apierr.Forbidden("%s%s", p.Refusal.Reason, refusedlog.NoRoom))
		case p.outcome == waits:
			p.Refusal, p.Waits = nil, true
		case !recovering && len(p.ID) <= maxUndoneID:
			onDevice = append(onDevice, index.OnDevice{Reader: w.key, ID: p.ID, History: p.deviceHistory()})
		}
	}
	w.state.Lock()
	waitingChanges := len(w.waitingEntries()) > 0
	w.state.Unlock()
	if len(onDevice) == 0 && !waitingChanges {
		return nil
	}
	// It reads first, so that a branch is never closed before the revision that takes its place is listed.
	return w.await(ctx, true, &wish{mustLast: true, add: func(d *draft) error {
		d.OnDevice, d.entries = append(d.OnDevice, onDevice...), append(d.entries, w.waitingEntries()...)
		return nil
	}})
}

// replacedBy names the kept pushes that an edit takes the place of: those that it descends from, and itself if it is judged again.
func (w *Writer) replacedBy(p *proposal) (names []refusedlog.Name) {
	if w.again && (!w.releasing || p.waitingRev == p.Rev()) {
		names = append(names, refusedlog.Name{ID: p.ID, Rev: p.Rev()})
	}
	if !p.Replicated || p.outcome == known {
		return names
	}
	unapplied := p.History[1:]
	if p.baseAt > 0 {
		unapplied = p.History[1:p.baseAt]
	}
	for _, rev := range unapplied {
		// A tombstone among them says that the device has had the refusal undone, and has begun again.
		if w.signer.IsMadeUp(p.ID, rev) {
			break
		}
		// An app that only clears a conflict away may not have heard of the refusal yet.
		if p.wasClosed(rev) && p.outcome != closes || rev == p.waitingRev {
			names = append(names, refusedlog.Name{ID: p.ID, Rev: rev})
		}
	}
	return names
}

var errMayResolve = apierr.Forbidden("this document was in conflict with your refused edit, so it was not deleted; if you mean that, delete it again")

// doubtDeletion refuses the deletion of a revision that has lost a conflict on its user's device, to an edit that is kept as refused.
// Their app may only have resolved that conflict. Once this is undone they have a stand-in, whose deletion leaves no doubt.
func (w *Writer) doubtDeletion(ctx context.Context, p *proposal) error {
	if !p.Deleted || p.outcome != undecided || !w.ruled || !w.merges || w.again || p.baseAt != 1 || p.leaf(p.History[1]) == nil || p.liveLeaves() != 1 {
		return nil
	}
	var winners []refusedlog.Name
	for _, b := range p.shown.Leaves {
		if b.Pushed && len(b.Revs) > 1 && leaves.Compare(b.Revs[1], p.History[1]) > 0 && !slices.Contains(b.Revs, p.History[1]) && w.findApplied(p, b.Revs[1]) == "" {
			winners = append(winners, refusedlog.Name{ID: p.ID, Rev: b.Revs[1]})
		}
	}
	if len(winners) == 0 {
		return nil
	}
	kept, err := w.Refused(w.key.User).Find(ctx, winners, w.now)
	// A deletion wins no conflict.
	if slices.ContainsFunc(kept, func(e refusedlog.Edit) bool { return !gjson.GetBytes(e.Doc, "_deleted").Bool() }) {
		p.refuse(errMayResolve)
	}
	return err
}

// Dismiss forgets a user's refused edit.
func (g *Gate) Dismiss(ctx context.Context, user ident.UserID, name refusedlog.Name) error {
	_, err := g.updateRefused(ctx, user, nil, []refusedlog.Name{name})
	return err
}

// PushOf returns a kept edit as the push that it was.
func PushOf(kept refusedlog.Edit) (*edits.Edit, error) {
	if !json.Valid(kept.Doc) || kept.Doc[0] != '{' {
		return nil, apierr.Conflict("there was no room to keep this edit, so only its device has it")
	}
	history := kept.History
	if len(history) == 0 {
		history = leaves.History{kept.Rev}
	}
	text := leaves.FieldsOf(string(kept.Doc)).Without("_rev").With("_revisions", history.JSON()).JSON()
	e, err := edits.Parse(text, edits.Target{ID: kept.ID, Replicated: true})
	if err == nil {
		e.Sent = string(kept.Doc)
	}
	return e, err
}

// Retry has a kept edit judged again, or for an unruled writer stored as it is. Unless it is refused again, it is no longer kept.
func (w *Writer) Retry(ctx context.Context, owner ident.UserID, kept refusedlog.Edit) (*edits.Edit, error) {
	e, err := PushOf(kept)
	if err != nil {
		return nil, err
	}
	w.again = true
	if err := w.Write(ctx, []*edits.Edit{e}); err != nil {
		return nil, err
	}
	// A plain write was kept under its parent's revision, and an unruled writer keeps nothing.
	if w.ruled && kept.Rev != e.Rev() || !w.ruled && e.Refusal == nil {
		_, err = w.updateRefused(ctx, owner, nil, []refusedlog.Name{kept.Name})
	}
	return e, err
}
