package events

import (
	"context"
	"slices"
	"strconv"

	"couchgate/internal/events/state"
	"couchgate/internal/protocol/revid"
)

// A write to a losing branch puts a document into _changes, but changes nothing that an event tells. And when a
// conflict is resolved, an earlier revision can win a second time, which needs an event under a new id.
// To tell the two apart, the log stores the last winner of each document that has more than one leaf.
//
// Nothing is stored for the others. So a document's first conflict repeats its winner's event, under the same id.

// winner is the revision that the last event of a document with several leaves named.
type winner struct {
	state.Meta
	Winner string `json:"winner"`
	// Turn counts the changes of the winner, and goes into the event's id.
	Turn int `json:"turn"`
	// Logged is set once the event is in the log.
	Logged bool `json:"logged"`
}

func (c *cursor) winnerPrefix() string { return "winner:" + state.Digest(c.ID) + ":" }

func (c *cursor) winnerID(row change) string { return c.winnerPrefix() + state.Digest(row.ID) }

// mayHaveWonBefore reports whether another of the document's branches can have won for a while.
func (row change) mayHaveWonBefore() bool {
	generation := revid.Split(row.winner).Gen
	return row.deleted || slices.ContainsFunc(row.Revs, func(leaf string) bool { return revid.Split(leaf).Gen > generation })
}

// describeChanges adds an event to a reading for each document whose winner is not yet in the log.
func (r *recorder) describeChanges(ctx context.Context, c *cursor, about Event, rows []change, read *reading) error {
	var ids []string
	for _, row := range rows {
		if len(row.Revs) > 1 {
			ids = append(ids, c.winnerID(row))
		}
	}
	stored, err := state.GetAll[winner](ctx, r.Log.State, ids)
	if err != nil {
		return err
	}
	var unlogged []*winner
	var changed []state.Document
	for _, row := range rows {
		about.Type, about.DocID, about.Rev, about.Deleted = DocumentChanged, row.ID, row.winner, new(row.deleted)
		version := []string{strconv.Itoa(c.Deletions), about.Rev}
		slices.Sort(version)
		if len(row.Revs) > 1 {
			w := stored[c.winnerID(row)]
			switch {
			case w == nil:
				w = &winner{Meta: state.Meta{ID: c.winnerID(row)}, Winner: about.Rev}
				if stored[w.ID] = w; !c.AllWinners && row.mayHaveWonBefore() {
					w.Turn = 1
				}
				changed = append(changed, w)
			case w.Winner != about.Rev:
				w.Winner, w.Turn, w.Logged = about.Rev, w.Turn+1, false
				changed = append(changed, w)
			case w.Logged:
				continue
			}
			if unlogged = append(unlogged, w); w.Turn > 0 {
				version = append(version, strconv.Itoa(w.Turn))
			}
		}
		read.events = append(read.events, about.identified(version...))
	}
	// A new winner is stored before its event. After a crash between the two, the return of the old one would look like no change.
	if err := r.Log.State.Save(ctx, changed...); err != nil || read.copied {
		return err
	}
	for _, w := range unlogged {
		w.Logged = true
		read.winners = append(read.winners, w)
	}
	return nil
}
