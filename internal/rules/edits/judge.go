package edits

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"couchgate/acl/rules"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

var errConflict = apierr.New(http.StatusConflict, "conflict", "Document update conflict.")

// Checker judges one user's edits to one database.
type Checker struct {
	// Source is the tenant's database.
	Source transfer.Database
	Judge  *rules.Judge
	Signer leaves.Signer

	// unstored holds the allowed edits of this batch, by id and revision.
	unstored map[[2]string]*Edit
}

// readable returns the leaves that the user may know of. PouchDB's revision is a hash
// of the content, so accepting a hidden one as known would confirm a guess of it.
func (c Checker) readable(e *Edit, tree []leaves.Leaf) []leaves.Leaf {
	if winner := leaves.Winner(tree); !e.IsOrdinary() || winner.Deleted {
		return tree
	} else if c.Judge.Read(winner.Doc, nil) != nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(tree), c.isHidden)
}

func (c Checker) isHidden(leaf leaves.Leaf) bool {
	return !leaf.Deleted && c.Judge.Read(leaf.Doc, nil) != nil
}

// Check gives each edit its verdict, as if those before it that are allowed had been stored.
// After transfer.ErrTooLong, fewer must be checked at once.
func (c Checker) Check(ctx context.Context, edits []*Edit) error {
	var ids []string
	for _, e := range edits {
		if e.IsOrdinary() {
			ids = append(ids, e.ID)
		}
	}
	slices.Sort(ids)
	trees, err := leaves.Read(ctx, c.Source, slices.Compact(ids))
	if err != nil {
		return err
	}
	now := time.Now()
	c.unstored = map[[2]string]*Edit{}
	for _, e := range edits {
		switch {
		case e.Replicated && (c.Signer.IsMadeUp(e.ID, e.Rev()) || leaves.Contains(c.readable(e, trees[e.ID]), e.Rev())):
			e.Known = true
		case e.IsOrdinary():
			if trees[e.ID], err = c.checkOne(ctx, e, trees[e.ID], now); err != nil {
				return err
			}
		default:
			// The role alone decides these, here and in the store.
			e.Refusal = refusalOf(c.Judge.Reach("", nil))
			if leaves.IsDesign(e.ID) {
				e.fields = e.fields.Renamed(leaves.ValidationInCopy, leaves.Validation)
			}
		}
	}
	return nil
}

func refusalOf(denial *rules.Denial) *apierr.Error {
	if denial == nil {
		return nil
	}
	return apierr.Forbidden("%s", denial.Message)
}

// checkOne judges an edit, and returns the document's leaves as they are after it.
//
// The edit is held against the winner, whichever parent it names. Otherwise
// a branch with a high generation could replace any document.
func (c Checker) checkOne(ctx context.Context, e *Edit, tree []leaves.Leaf, now time.Time) ([]leaves.Leaf, error) {
	winner, old := leaves.Winner(tree), ""
	if e.Existed = !winner.Deleted; e.Existed {
		old = winner.Doc
	}
	if e.Refusal = refusalOf(c.Judge.Reach(old, nil)); e.Refusal != nil {
		return tree, nil
	}
	added := leaves.Leaf{History: e.History, Deleted: e.Deleted}
	if !e.Replicated {
		if added.History = c.extend(e, tree); added.History == nil {
			e.Refusal = errConflict
			return tree, nil
		}
	}
	for _, leaf := range tree {
		if slices.Contains(added.History, leaf.Rev()) && c.isHidden(leaf) {
			e.Refusal = refusalOf(c.Judge.Reach(leaf.Doc, nil))
			return tree, nil
		}
	}
	if !e.Deleted {
		var err error
		added.Doc, err = c.asRulesSeeIt(ctx, e, added.History, tree)
		if mistake, ok := errors.AsType[*apierr.Error](err); ok && mistake.Status < http.StatusInternalServerError {
			e.Refusal = mistake
			return tree, nil
		} else if err != nil {
			return nil, err
		}
	}
	after := leaves.Add(tree, added)
	switch next := leaves.Winner(after); {
	case !e.Deleted:
		e.Refusal = refusalOf(c.Judge.Write(old, added.Doc, now, nil))
	case !next.Deleted:
		// Closing one leaf of a conflict makes another the document, and so is an update to that one.
		e.Refusal = refusalOf(c.Judge.Write(old, next.Doc, now, nil))
		e.keepFieldsIfRefused(nil)
	case old != "":
		e.Refusal = refusalOf(c.Judge.Write(old, "", now, nil))
		// Filters need the fields of a deletion. Readers get those, so they must be an update that the rules allow.
		kept := e.fields.Without(attachmentsField)
		if c.Judge.Write(old, kept.With("_id", leaves.Quote(e.ID)).JSON(), now, nil) != nil {
			before := leaves.FieldsOf(old)
			kept = slices.DeleteFunc(kept, func(field leaves.Field) bool { return before.Get(field.Name).Raw != field.Value })
		}
		e.keepFieldsIfRefused(kept)
	default:
		e.fields = nil // It deletes nothing, so no rule applies, and it must carry nothing.
	}
	if e.Refusal != nil {
		return tree, nil
	}
	c.unstored[[2]string{e.ID, added.Rev()}] = e
	return after, nil
}

// keepFieldsIfRefused cuts an allowed edit down to these fields. A refused one is kept whole for its user.
func (e *Edit) keepFieldsIfRefused(allowed leaves.Fields) {
	if e.Refusal == nil {
		e.fields = allowed
	}
}

// extend finds the leaf that an edit replaces, and returns the history that the new revision will have.
// It is nil for a conflict. A client that names a made-up revision means the real one behind it.
func (c Checker) extend(e *Edit, tree []leaves.Leaf) leaves.History {
	// The store has yet to choose the hash. No client can name this one.
	const unknownHash = " "
	if c.Signer.IsTombstone(e.ID, e.Rev()) {
		e.History = nil
	}
	if e.Rev() == "" && leaves.Winner(tree).Deleted {
		return leaves.History{leaves.Join(1, unknownHash)}
	}
	for _, leaf := range tree {
		if leaf.Rev() == e.Rev() || c.Signer.StandsFor(e.ID, e.Rev(), leaf.Rev()) {
			e.History = leaf.History[:1]
			generation, _ := leaves.Split(leaf.Rev())
			return leaf.Child(leaves.Join(generation+1, unknownHash))
		}
	}
	return nil
}
