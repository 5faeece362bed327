package embedded

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/collation"
	"couchgate/internal/store/embedded/javascript"
	"couchgate/internal/store/embedded/mango"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/storage"
	"couchgate/internal/store/embedded/views"
)

// designViews is the views of a design document, and what they have in common.
type designViews struct {
	definitions             rawjson.Value
	isJavaScript, isMango   bool
	includeDesign, localSeq bool
	// autoupdate is false if the views are to catch up only when a query asks for that.
	autoupdate bool
	// modules is the part of the design document that map functions may require from.
	modules rawjson.Value
	// digest covers all that decides a view's rows, but for its own definition.
	digest [sha256.Size]byte
}

func viewsOf(design rawjson.Value) *designViews {
	options := design.Get("options")
	all := &designViews{
		definitions: design.Get("views"), isJavaScript: isJavaScript(design), isMango: design.Get("language").Is("query"),
		includeDesign: options.Get("include_design").Kind() == rawjson.True, localSeq: options.Get("local_seq").Kind() == rawjson.True,
		autoupdate: design.Get("autoupdate").Kind() != rawjson.False,
	}
	all.modules = rawjson.Value("{}").With("views", rawjson.Value("{}").With("lib", all.definitions.Get("lib")))
	all.digest = sha256.Sum256(fmt.Append(nil, collation.Version, all.isJavaScript, all.includeDesign, all.localSeq, string(all.modules)))
	return all
}

// each yields the name and definition of each view.
func (all *designViews) each() iter.Seq2[string, rawjson.Value] {
	return func(yield func(string, rawjson.Value) bool) {
		for key, definition := range all.definitions.Members() {
			if name, _ := key.Text(); name != "lib" && !yield(name, definition) {
				return
			}
		}
	}
}

// signature names a view's stored index. Views that would have the same rows share one, and a changed view gets a new one.
func (all *designViews) signature(definition rawjson.Value) string {
	digest := sha256.Sum256(append(all.digest[:], definition...))
	return "view:" + hex.EncodeToString(digest[:])
}

// view is one view of a design document.
type view struct {
	*designViews
	// name is "design/view", for errors.
	name       string
	signature  string
	definition rawjson.Value
}

// openView reads a view from the design document that the request names.
func (c *call) openView(name string) (*view, error) {
	design, err := c.openRevision(c.target.id, nil, readOptions{})
	if err != nil {
		return nil, err
	}
	all := viewsOf(design.content.JSON)
	definition := all.definitions.Get(name)
	switch {
	case name == "lib" || definition.Get("map") == nil:
		return nil, apierr.NotFound("missing_named_view")
	case !all.isJavaScript && !all.isMango:
		return nil, unknownLanguage(design.content.JSON)
	case definition.Get("options").Get("collation").Is("raw"):
		return nil, notImplemented("The embedded store has no raw collation")
	}
	return &view{all, strings.TrimPrefix(c.target.id, designPrefix) + "/" + name, all.signature(definition), definition}, nil
}

func (v *view) hasReduce() bool { return v.definition.Get("reduce").Kind() == rawjson.String }

// reducer returns nil for a view without a reduce function.
func (c *call) reducer(v *view) (views.Reducer, error) {
	source, given := v.definition.Get("reduce").Text()
	if !given {
		return nil, nil
	} else if !strings.HasPrefix(source, "_") {
		f := c.function(javascript.Reduce, v.definition.Get("reduce"), nil)
		return views.Custom(func(arguments [][]byte) ([]rawjson.Value, error) { return c.callAll(f, nil, arguments) }), nil
	}
	builtin, err := views.ParseBuiltin(source)
	if err != nil {
		return nil, invalidDesign("%s", err)
	}
	builtin.Each = func(n int, work func(context.Context, int) error) error {
		err := c.computeEach(n, work)
		if invalid, ok := errors.AsType[views.InvalidValueError](err); ok {
			return functionError("invalid_value", "%s", invalid)
		}
		return err
	}
	return builtin, nil
}

// mapEach hands receive the list of [key, value] that the view has for each document, as callEach does.
func (c *call) mapEach(v *view, docs [][]byte, receive func(ctx context.Context, i int, emitted rawjson.Value) error) error {
	if v.isJavaScript {
		return c.callEach(c.function(javascript.Map, v.definition.Get("map"), v.modules), nil, docs, receive)
	}
	// A Mango index can be queried as a view, whose keys are arrays of its fields.
	var index *mango.Index
	return c.computeEach(len(docs), func(ctx context.Context, i int) error {
		if index == nil {
			if index = mango.ReadView("", "", v.definition.Get("map")); index == nil {
				return invalidDesign("The view %s is not a valid index", v.name)
			}
		}
		values, err := index.Values(ctx, docs[i])
		if err != nil || values == nil {
			return cmp.Or(err, receive(ctx, i, nil))
		}
		emitted := []byte("[[[")
		for i := 0; i < len(values) && len(emitted) <= maxDocumentSize; i++ {
			emitted = append(rawjson.AppendComma(emitted), values[i]...)
		}
		return receive(ctx, i, append(emitted, "],null]]"...))
	})
}

// designInfo describes the indexes of a design document's views together, as CouchDB does for the one file that holds them.
func (c *call) designInfo() error {
	design, err := c.openRevision(c.target.id, nil, readOptions{})
	if err != nil {
		return err
	}
	all := viewsOf(design.content.JSON)
	seq, size := c.db.Seq, int64(0)
	for _, definition := range all.each() {
		stored, err := c.storedView(all.signature(definition))
		if err != nil {
			return err
		}
		seq, size = min(seq, stored.Seq), size+stored.State.Bytes
	}
	language, _ := design.content.JSON.Get("language").Text()
	return c.reply(http.StatusOK, object{"name": strings.TrimPrefix(c.target.id, designPrefix), "view_index": object{
		"language": cmp.Or(language, "javascript"), "signature": strings.TrimPrefix(all.signature(all.definitions), "view:")[:32],
		"update_seq": seq, "purge_seq": c.db.PurgeSeq, "sizes": object{"file": size, "external": size, "active": size},
		"updates_pending":   object{"minimum": c.db.Seq - seq, "preferred": c.db.Seq - seq, "total": c.db.Seq - seq},
		"collator_versions": []string{collation.Version}, "compact_running": false, "updater_running": false, "waiting_clients": 0, "waiting_commit": false,
	}})
}

func (c *call) storedView(signature string) (storage.View, error) {
	return fromSnapshot(c, func(s storage.Snapshot) (storage.View, error) { return s.View(c.db.ID, signature) })
}

// nodeName is a node's key in the cache. Neither half is ever used again for another.
type nodeName struct {
	index  storage.Index
	number int64
}

// nodeReader reads each node in a snapshot of its own. An update does not keep those that it reads, since it replaces them.
func (c *call) nodeReader(index storage.Index, keep bool) views.ReadNode {
	return func(number int64) (node views.Node, err error) {
		name := nodeName{index, number}
		if node, found := c.viewNodes.Get(name); found {
			return node, c.ctx.Err()
		}
		node, err = fromSnapshot(c, func(s storage.Snapshot) (views.Node, error) { return s.ViewNode(index, number) })
		if err == nil && keep {
			c.viewNodes.Set(name, node)
		}
		return node, err
	}
}
