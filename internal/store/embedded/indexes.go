package embedded

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/mango"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/revtree"
	"couchgate/internal/store/embedded/storage"
)

// maxIndexesSize bounds the memory for a database's index definitions, which each query reads.
const maxIndexesSize = 64 << 20

// eachDesign visits the database's design documents, outside any snapshot.
func (c *call) eachDesign(visit func(*storage.Document) error) error {
	return designDocs.each(c, &defaultListQuery, storage.WithContent, visit)
}

// indexes reads the Mango indexes out of the design documents.
func (c *call) indexes() (indexes []*mango.Index, err error) {
	var size int64
	err = c.eachDesign(func(doc *storage.Document) error {
		return c.compute(func(ctx context.Context) error {
			for index := range mango.IndexesOf(doc.ID, doc.Content.JSON) {
				if size += index.Size(); size > maxIndexesSize {
					return apierr.BadRequest("The index definitions of this database are too large or too many, as of %s; delete some of their design documents", doc.ID)
				}
				indexes = append(indexes, index)
			}
			return ctx.Err()
		})
	})
	return indexes, err
}

func (c *call) listIndexes() error {
	q, err := parseListQuery(c.query)
	if err != nil {
		return err
	}
	indexes, err := c.indexes()
	if err != nil {
		return err
	}
	indexes = append(indexes, mango.AllDocs)
	slices.SortFunc(indexes, func(a, b *mango.Index) int {
		return cmp.Or(cmp.Compare(a.Design, b.Design), cmp.Compare(a.Name, b.Name))
	})
	page := indexes[min(q.skip, len(indexes)):]
	return c.reply(http.StatusOK, object{"total_rows": len(indexes), "indexes": page[:min(q.limit, len(page))]})
}

// editDesign stores what change makes of a design document. Nil stands for none, both ways.
func (c *call) editDesign(id string, change func(context.Context, rawjson.Value) (rawjson.Value, error)) (changed bool, err error) {
	// Devices that start together all create the same index. Those that lose the race find it there.
	for range 10 {
		edit := &storage.Edit{ID: id}
		current, err := c.openRevision(id, nil, readOptions{})
		if err == nil {
			edit.Content, edit.Path = current.content, make([]revtree.Rev, 1)
			edit.Path[0], err = parseRev(current.rev)
		}
		if err != nil && !apierr.HasStatus(err, http.StatusNotFound) {
			return false, err
		}
		body, err := computed(c, func(ctx context.Context) (rawjson.Value, error) { return change(ctx, edit.JSON) })
		if err != nil || bytes.Equal(body, edit.JSON) {
			return false, err
		}
		if edit.JSON = body; body == nil {
			edit.Deleted, edit.Content = true, storage.Content{JSON: rawjson.Value("{}")}
		}
		if refusal := c.checkEdit(edit); refusal != nil {
			return false, refusal
		}
		if _, err = c.store(edit, false); !errors.Is(err, storage.ErrConflict) {
			return true, err
		}
	}
	return false, storage.ErrConflict
}

func (c *call) createIndex(body rawjson.Value) error {
	index, err := computed(c, func(context.Context) (*mango.Index, error) { return mango.ParseIndex(body) })
	if err != nil {
		return err
	}
	if err := checkID(index.Design); err != nil {
		return err
	}
	created, err := c.editDesign(index.Design, func(_ context.Context, design rawjson.Value) (rawjson.Value, error) { return index.AddTo(design) })
	if err != nil {
		return err
	}
	result := "exists"
	if created {
		result = "created"
	}
	return c.reply(http.StatusOK, object{"result": result, "id": index.Design, "name": index.Name})
}

// removeIndex removes the indexes of a design document that picks chooses.
func (c *call) removeIndex(id string, picks func(*mango.Index) bool) error {
	_, err := c.editDesign(id, func(ctx context.Context, design rawjson.Value) (rawjson.Value, error) {
		found := false
		for index := range mango.IndexesOf(id, design) {
			if ctx.Err() != nil {
				return nil, ctx.Err()
			} else if picks(index) {
				design, found = index.RemoveFrom(design), true
			}
		}
		if !found {
			return nil, errMissing
		}
		return design, nil
	})
	if err != nil {
		return err
	}
	return c.dropUnusedIndexes()
}

// routeIndex serves the paths below _index.
func (c *call) routeIndex(path []string) error {
	if len(path) == 1 && path[0] == "_bulk_delete" {
		return methods{"POST": withObject((*call).deleteIndexes)}.serve(c)
	}
	if len(path) == 4 && path[0] == "_design" {
		path = path[1:]
	}
	if len(path) != 3 || path[1] != "json" {
		return errMissing
	}
	return methods{"DELETE": func(c *call) error {
		return c.acknowledge(http.StatusOK, c.removeIndex(mango.DesignID(path[0]), func(index *mango.Index) bool { return index.Name == path[2] }))
	}}.serve(c)
}

func (c *call) deleteIndexes(body rawjson.Value) error {
	names, err := collectTexts(body.Get("docids"))
	if err != nil {
		return err
	} else if names == nil {
		return apierr.New(http.StatusBadRequest, "invalid_bulk_docs", "Bulk Delete requires an array of non-null docids.")
	}
	succeeded, failed := []object{}, []object{}
	for _, name := range names {
		id := mango.DesignID(name)
		switch err := c.removeIndex(id, func(*mango.Index) bool { return true }); {
		case err == nil:
			succeeded = append(succeeded, object{"id": id, "ok": true})
		case apierr.From(err).Status < http.StatusInternalServerError:
			failed = append(failed, object{"id": id, "error": apierr.From(err).Name})
		default:
			return err
		}
	}
	return c.reply(http.StatusOK, object{"success": succeeded, "fail": failed})
}

func (c *call) dropUnusedIndexes() error {
	indexes, err := c.indexes()
	if err != nil {
		return err
	}
	used := map[string]bool{}
	for _, index := range indexes {
		used[index.Signature()] = true
	}
	err = c.eachDesign(func(doc *storage.Document) error {
		all := viewsOf(doc.Content.JSON)
		for _, definition := range all.each() {
			if used[all.signature(definition)] = true; len(used) > maxListLength {
				return apierr.BadRequest("This database has over %d views and indexes, as of %s; delete some of their design documents", maxListLength, doc.ID)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.engine.KeepIndexes(c.ctx, c.db.ID, used)
}
