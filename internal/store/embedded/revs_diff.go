package embedded

import (
	"slices"

	"couchgate/internal/protocol/revid"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

// revisionsOf is some revisions of one document.
type revisionsOf struct {
	id   string
	revs []revtree.Rev
	// ancestors are our leaves from which revs might descend.
	ancestors []revtree.Rev
}

// parseRevisionLists reads a body that maps ids to lists of revisions.
func parseRevisionLists(body rawjson.Value) (all []revisionsOf, err error) {
	revisions := 0
	for key, list := range body.Members() {
		if len(all) == maxListLength {
			return nil, errListTooLong
		}
		id, _ := key.Text()
		revs, err := parseRevList(list)
		if err != nil {
			return nil, err
		}
		if revisions += len(revs); revisions > maxRevisions {
			return nil, errTooManyRevisions
		}
		all = append(all, revisionsOf{id: id, revs: revs})
	}
	return all, nil
}

// findMissing keeps the revisions that the database lacks.
func (c *call) findMissing(s storage.Snapshot, asked revisionsOf) (revisionsOf, int, error) {
	slices.SortFunc(asked.revs, revid.Compare)
	asked.revs = slices.Compact(asked.revs)
	doc, err := s.Document(c.db.ID, asked.id, storage.WithTree)
	if doc == nil {
		return asked, 0, err
	}
	asked.revs = slices.DeleteFunc(asked.revs, func(rev revtree.Rev) bool { return doc.Tree.Find(rev) != revtree.None })
	if len(asked.revs) > 0 {
		for _, leaf := range doc.Tree.Leaves() {
			if rev := doc.Tree.At(leaf).Rev; rev.Gen < asked.revs[len(asked.revs)-1].Gen {
				asked.ancestors = append(asked.ancestors, rev)
			}
		}
	}
	return asked, doc.Size(), nil
}

// addMissingRevisions appends an object with a member for each document that lacks some.
func (c *call) addMissingRevisions(body rawjson.Value, addValue func(revisionsOf)) error {
	all, err := parseRevisionLists(body)
	if err != nil {
		return err
	}
	c.add("{")
	err = inPages(c, all, c.findMissing, func(missing revisionsOf) error {
		if len(missing.revs) > 0 {
			c.addName(missing.id)
			addValue(missing)
		}
		return nil
	})
	c.add("}")
	return err
}

func (c *call) revsDiff(body rawjson.Value) error {
	err := c.addMissingRevisions(body, func(missing revisionsOf) {
		c.add(`{"missing":`)
		c.addRevs(missing.revs)
		if len(missing.ancestors) > 0 {
			c.addName("possible_ancestors")
			c.addRevs(missing.ancestors)
		}
		c.add("}")
	})
	c.add("\n")
	return err
}

func (c *call) missingRevs(body rawjson.Value) error {
	c.add(`{"missing_revs":`)
	err := c.addMissingRevisions(body, func(missing revisionsOf) { c.addRevs(missing.revs) })
	c.add("}\n")
	return err
}
