package mover

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"net/http"
	"net/url"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// compareViews reports the views that answer otherwise in CouchDB. Equal documents do not rule that out:
// its JavaScript may lack a method, such as normalize, and a map function that throws just gives no rows.
func (r *run) compareViews(ctx context.Context, db databaseState) error {
	differences := map[string]string{}
	err := r.source(db.name).Each(ctx, "_all_docs", "_design/", func(id string, doc json.RawMessage) error {
		if gjson.GetBytes(doc, "language").Str == "query" {
			return nil
		}
		for name, view := range gjson.GetBytes(doc, "views").Map() {
			if name == "lib" {
				continue
			}
			difference, err := r.compareView(ctx, db.name, couch.DocumentPath(id), name, view.Get("reduce").Str)
			if err != nil {
				return err
			}
			if difference != "" {
				differences[id+"/_view/"+name] = difference
			}
		}
		return nil
	})
	if err != nil || len(differences) == 0 {
		return err
	}
	// A write since the copy explains any difference, and the run then fails for that.
	info, err := r.source(db.name).Info(ctx)
	if err == nil && bytes.Equal(info.Seq, db.Seq) {
		r.summary.ViewFaults += len(differences)
		r.reportDifferences(db.name, differences)
	}
	return err
}

func (r *run) compareView(ctx context.Context, db, design, name, reduce string) (difference string, err error) {
	from, to, view := r.source(db), r.target(db), design+"/_view/"+url.PathEscape(name)
	want, err := summarize(ctx, from, view+"?reduce=false")
	if transfer.Status(err) != 0 {
		return "", nil // A view that fails already has no rows to lose.
	} else if err != nil {
		return "", err
	}
	got, err := summarize(ctx, to, view+"?reduce=false")
	// A large view's first query outlasts the timeout, while CouchDB goes on indexing.
	for indexing := true; indexing && err != nil && transfer.Status(err) == 0; {
		indexing = isIndexing(ctx, to, design)
		got, err = summarize(ctx, to, view+"?reduce=false")
	}
	switch {
	case transfer.Status(err) != 0:
		return "the view fails in CouchDB: " + err.Error(), nil
	case err != nil:
		return "", err
	case got.count != want.count:
		return fmt.Sprintf("the view has %d rows in the embedded store, and %d in CouchDB", want.count, got.count), nil
	case got.unordered != want.unordered:
		return "the view has other keys or values in CouchDB", nil
	case got.ordered != want.ordered:
		return "CouchDB sorts the view's rows in another order", nil
	case reduce != "" && !strings.HasPrefix(reduce, "_") && reduces(ctx, from, view) && !reduces(ctx, to, view):
		return "the view's reduce function fails in CouchDB", nil
	}
	return "", nil
}

// rowSummary stands for a view's rows, in memory that does not grow with them.
type rowSummary struct {
	count              int
	ordered, unordered uint64
}

func summarize(ctx context.Context, db transfer.Database, path string) (s rowSummary, err error) {
	all := fnv.New64a()
	err = db.EachRow(ctx, path, func(row json.RawMessage) error {
		// Decoding evens out how each store spells numbers and strings.
		canonical := fmt.Appendf(nil, "%#v", gjson.ParseBytes(row).Value())
		one := fnv.New64a()
		one.Write(canonical)
		all.Write(canonical)
		s = rowSummary{s.count + 1, all.Sum64(), s.unordered + one.Sum64()}
		return nil
	})
	return s, err
}

func isIndexing(ctx context.Context, db transfer.Database, design string) bool {
	var info json.RawMessage
	return db.Call(ctx, http.MethodGet, design+"/_info", nil, &info) == nil && gjson.GetBytes(info, "view_index.updater_running").Bool()
}

// reduces reports whether a view's reduce function gives a value; one that throws gives null.
// The values are not compared, since they may rightly depend on how a store batches the rows.
func reduces(ctx context.Context, db transfer.Database, view string) bool {
	var reply json.RawMessage
	return db.Call(ctx, http.MethodGet, view, nil, &reply) == nil && gjson.GetBytes(reply, "rows.0.value").Type != gjson.Null
}
