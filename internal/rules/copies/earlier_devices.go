package copies

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// A device that synced before the app had a read rule holds documents that its user's copy lacks.
// It is known by its checkpoints, which are still in the source, and two things are done for it:
//
//   - Whatever has not changed since its last pull is withdrawn at once. The user could read all of
//     that, so no id is given away, as it would be if every unreadable document were withdrawn.
//   - Its push starts from the beginning, and so offers the rest, which Settle then withdraws. A push
//     that is running already would never go back, so its checkpoints are not kept until its next start.

const (
	// maxCheckpoints bounds the ids that a copy's state keeps. A device has two.
	maxCheckpoints = 32
	// maxChangedSince bounds the ids that are held in memory. A device that is further behind is left to its push.
	maxChangedSince = 1_000_000
)

// earlierCheckpoint is a PouchDB checkpoint in the source.
type earlierCheckpoint struct {
	Rev string `json:"_rev"`
	// LastSeq is the source's sequence, a string, for a pull. For a push it is the device's, a number.
	LastSeq json.RawMessage `json:"last_seq"`
	// RunningSession is the first session of the push that was seen under the read rule.
	RunningSession string `json:"couchgate_session,omitempty"`
}

// UseCheckpoint is called before a device reads or writes a checkpoint in the copy. sourceIDs are the ids that
// it may have had in the source. session is that of a checkpoint being written, which is dropped if keep is false.
func (c *Copy) UseCheckpoint(ctx context.Context, sourceIDs []string, session string) (keep bool, err error) {
	keep = true
	err = c.update(ctx, func(p *pass) error {
		if slices.Contains(p.checkpoints, sourceIDs[0]) {
			return nil
		}
		for _, id := range sourceIDs {
			if retired, err := p.retireCheckpoint(couch.DocumentPath(id), session); err != nil || !retired {
				keep = false
				return err
			}
		}
		p.checkpoints = append(p.checkpoints[max(0, len(p.checkpoints)+1-maxCheckpoints):], strings.Clone(sourceIDs[0]))
		return nil
	})
	return keep, err
}

// retireCheckpoint deals with a checkpoint in the source, and reports whether that is now gone.
func (p *pass) retireCheckpoint(path, session string) (gone bool, err error) {
	var earlier earlierCheckpoint
	if err := p.sourceDB.Call(p.ctx, http.MethodGet, path, nil, &earlier); transfer.Status(err) == http.StatusNotFound {
		return true, nil
	} else if err != nil {
		return false, err
	}
	var pulledTo string
	switch {
	case json.Unmarshal(earlier.LastSeq, &pulledTo) == nil:
		if err := p.withdrawUnchanged(pulledTo); err != nil {
			return false, err
		}
	case session == "" || session == earlier.RunningSession:
		return false, nil
	case earlier.RunningSession == "":
		earlier.RunningSession = session
		return false, p.sourceDB.Call(p.ctx, http.MethodPut, path, earlier, nil)
	}
	return true, p.sourceDB.Call(p.ctx, http.MethodDelete, path+"?rev="+earlier.Rev, nil, nil)
}

// withdrawUnchanged settles every document that has not changed since the source's sequence pulledTo.
func (p *pass) withdrawUnchanged(pulledTo string) error {
	if countOf(pulledTo) == 0 {
		return nil // Also for "now", which no pull ever stores.
	}
	changed := map[uint64]bool{}
	for since, more := "", true; more; {
		err := p.step(func() error {
			all, err := readPage(p.ctx, p.sourceDB, since, false)
			// Reading the later changes after each page also catches what was written while that was read.
			for later := true; later && err == nil && len(changed) <= maxChangedSince; {
				pulledTo, later, err = p.noteChanged(pulledTo, changed)
			}
			if transfer.Status(err) == http.StatusBadRequest || len(changed) > maxChangedSince {
				more = false
				return nil
			}
			if err != nil {
				return err
			}
			since, more = all.seq, all.more
			return p.settleRows(slices.DeleteFunc(all.rows, func(row change) bool { return row.deleted || changed[keyOf(row.id)] }))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) noteChanged(since string, changed map[uint64]bool) (next string, more bool, err error) {
	later, err := readPage(p.ctx, p.sourceDB, since, false)
	if err != nil {
		return "", false, err
	}
	for _, row := range later.rows {
		changed[keyOf(row.id)] = true
	}
	return later.seq, later.more, nil
}

// settleRows treats every leaf in the rows as one that a device holds.
func (p *pass) settleRows(rows []change) error {
	onDevice := map[string][]leaves.History{}
	for _, row := range rows {
		for _, rev := range row.revs {
			onDevice[row.id] = append(onDevice[row.id], leaves.History{rev})
		}
	}
	return p.settle(onDevice)
}
