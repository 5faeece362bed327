package rules

import (
	"context"
	"slices"

	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// Difference is a row of _revs_diff.
type Difference struct {
	ID                string   `json:"-"`
	Missing           []string `json:"missing"`
	PossibleAncestors []string `json:"possible_ancestors,omitempty"`
}

// RevsDiff says which of the offered revisions a device should push, and leaves out the documents that have none.
func (r *Reader) RevsDiff(ctx context.Context, offered []transfer.Leaves, inForce *InForce) (differences []Difference, err error) {
	ids := make([]string, len(offered))
	for i, doc := range offered {
		ids[i] = doc.ID
	}
	shown, err := r.Show(ids...)
	if err != nil {
		return nil, err
	}
	missing, err := r.unknownRevisions(ctx, shown, offered)
	if err != nil {
		return nil, err
	}
	var replaced []revisionRef
	for i, doc := range offered {
		isTombstone := func(rev string) bool { return r.signer.IsTombstone(doc.ID, rev) }
		others := slices.DeleteFunc(slices.Clone(doc.Revs), isTombstone)
		// A tombstone that the index has forgotten would hide a leaf on that device, now or once the reader is given it.
		forgotten := slices.DeleteFunc(slices.Clone(missing[i]), func(rev string) bool {
			mayBeClosed := func(leaf index.Leaf) bool { return !leaf.Deleted && countOf(leaf.Rev) < countOf(rev) }
			return !isTombstone(rev) || len(shown[i].Visible) > 0 && !slices.ContainsFunc(shown[i].Visible, mayBeClosed)
		})
		if missing[i] = slices.DeleteFunc(missing[i], isTombstone); len(missing[i]) > 0 && inForce.Merges && !leaves.IsDesign(doc.ID) {
			// A deletion only closes a branch if the device still has a live leaf, so the push must bring all of them.
			missing[i] = others
		}
		missing[i] = append(missing[i], forgotten...)
		if len(missing[i]) == 0 {
			continue
		}
		difference := Difference{ID: doc.ID, Missing: slices.SortedFunc(slices.Values(missing[i]), leaves.Compare)}
		newest := countOf(difference.Missing[len(difference.Missing)-1])
		for _, leaf := range shown[i].Leaves {
			if countOf(leaf.Revs[0]) < newest && !slices.Contains(doc.Revs, leaf.Revs[0]) {
				difference.PossibleAncestors = append(difference.PossibleAncestors, leaf.Revs[0])
			}
		}
		slices.SortFunc(difference.PossibleAncestors, leaves.Compare)
		differences = append(differences, difference)
		if len(shown[i].Visible) > 0 {
			replaced = append(replaced, revisionRef{ID: shown[i].Source.ID, Rev: shown[i].Visible[0].Rev})
		}
	}
	r.readAhead(replaced)
	return differences, nil
}

// unknownRevisions returns, for each document, the offered revisions that are in none of the histories that the reader is shown.
func (r *Reader) unknownRevisions(ctx context.Context, shown []index.Shown, offered []transfer.Leaves) ([][]string, error) {
	unknown := make([][]string, len(offered))
	var doubts []transfer.Leaves
	places := map[string]int{}
	for i, doc := range offered {
		var older []string
		var newest int64
		for _, leaf := range shown[i].Leaves {
			newest = max(newest, countOf(leaf.Revs[0]))
		}
		for _, rev := range doc.Revs {
			switch {
			case shown[i].Has(rev):
			case countOf(rev) >= newest || r.signer.IsMadeUp(doc.ID, rev):
				unknown[i] = append(unknown[i], rev)
			default:
				older = append(older, rev)
			}
		}
		if len(older) == 0 {
			continue
		}
		// The source's own answer would tell of hidden leaves, if there are any.
		if len(shown[i].Visible) == len(shown[i].Source.Leaves) {
			places[doc.ID], doubts = i, append(doubts, transfer.Leaves{ID: doc.ID, Revs: older})
			continue
		}
		histories, err := r.histories(ctx, Revisions(shown[i]))
		if err != nil {
			return nil, err
		}
		unknown[i] = append(unknown[i], slices.DeleteFunc(older, func(rev string) bool { return inAny(histories, rev) })...)
	}
	lacked, err := r.source.Missing(ctx, doubts)
	for _, doc := range lacked {
		unknown[places[doc.ID]] = append(unknown[places[doc.ID]], doc.Revs...)
	}
	return unknown, err
}

func inAny(histories []leaves.History, rev string) bool {
	return slices.ContainsFunc(histories, func(history leaves.History) bool { return slices.Contains(history, rev) })
}
