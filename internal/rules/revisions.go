package rules

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	// revisionsPerRead is small because CouchDB holds all the documents of one request in its memory.
	revisionsPerRead = 250
	// maxTracedLeaves bounds the leaves of one document whose histories are read to find a revision's ancestors.
	maxTracedLeaves = 32
)

type revisionRef struct {
	ID        string          `json:"id"`
	Rev       string          `json:"rev"`
	AttsSince json.RawMessage `json:"atts_since,omitempty"`
}

// fetch returns the revisions in their order, with "" for one whose content is gone. After transfer.ErrTooLong, fewer must be asked for.
func (g *Gate) fetch(ctx context.Context, db transfer.Database, asked []revisionRef, query string) (docs []string, err error) {
	if len(asked) == 0 {
		return nil, nil
	}
	read := func(ctx context.Context) (string, error) {
		return db.Fetch(ctx, http.MethodPost, "/_bulk_get?"+query, map[string]any{"docs": asked}, leaves.ReplyLimit(len(asked)))
	}
	var reply string
	if g.clustered.Load() {
		reply, err = untilAnswered(ctx, read)
	} else {
		reply, err = read(ctx)
	}
	if err != nil {
		return nil, err
	}
	docs = make([]string, 0, len(asked))
	gjson.Get(reply, "results").ForEach(func(_, result gjson.Result) bool {
		doc := result.Get("docs.0.ok")
		// Taking a failure for a missing revision would let an update pass as a creation.
		if !doc.IsObject() && result.Get("docs.0.error.error").Str != "not_found" {
			err = fmt.Errorf("_bulk_get of %q answered %.200s", db.Name, result.Raw)
		}
		docs = append(docs, doc.Raw)
		return err == nil
	})
	if err == nil && len(docs) != len(asked) {
		return nil, fmt.Errorf("_bulk_get of %q answered for %d of %d documents", db.Name, len(docs), len(asked))
	}
	return docs, err
}

func historyOf(doc string) leaves.History { return leaves.HistoryOf(gjson.Get(doc, "_revisions")) }

func compact(ctx context.Context, db transfer.Database) error {
	if err := db.Call(ctx, http.MethodPost, "/_compact", nil, nil); !transfer.IsMissing(err) {
		return err
	}
	return nil
}

// ReadOptions are CouchDB's parameters for what comes with a revision.
type ReadOptions struct{ Revs, Attachments, EncodingInfo bool }

func (o ReadOptions) query() string {
	return fmt.Sprintf("revs=%t&attachments=%t&att_encoding_info=%t", o.Revs, o.Attachments, o.EncodingInfo)
}

// Revision is one that a reader may be served. Only [Reader.Find] and [Revisions] make one.
type Revision struct {
	ID string
	index.Branch
	// AttsSince is CouchDB's parameter of that name, or nil.
	AttsSince json.RawMessage
	source    *index.Document
}

// Revisions returns the leaves of a document as a reader sees it, the winner first.
func Revisions(shown index.Shown) []Revision {
	all := make([]Revision, len(shown.Leaves))
	for i, leaf := range shown.Leaves {
		all[i] = Revision{ID: shown.ID, Branch: leaf, source: shown.Source}
	}
	return all
}

// IsReal reports whether the source has the revision, under that name and with that content.
func (v Revision) IsReal() bool { return v.Shows == v.Revs[0] }

// Render returns the JSON of revisions in their order, with "" for one whose content is gone.
// After transfer.ErrTooLong, fewer must be asked for.
func (r *Reader) Render(ctx context.Context, wanted []Revision, opts ReadOptions) ([]string, error) {
	var asked, traced []revisionRef
	// The tombstones of one document share the histories that are read for them.
	places := map[[2]string]int{}
	for _, v := range wanted {
		if v.Shows != "" {
			asked = append(asked, revisionRef{v.ID, v.Shows, v.AttsSince})
		}
		for _, leaf := range v.tracedLeaves(opts) {
			if _, known := places[[2]string{v.ID, leaf.Rev}]; !known {
				places[[2]string{v.ID, leaf.Rev}], traced = len(traced), append(traced, revisionRef{ID: v.ID, Rev: leaf.Rev})
			}
		}
	}
	docs, err := r.fetchForCrowd(ctx, asked, opts)
	if err != nil {
		return nil, err
	}
	ancestries, err := r.fetch(ctx, r.source, traced, "revs=true")
	if err != nil {
		return nil, err
	}
	histories := make([]leaves.History, len(ancestries))
	for i, doc := range ancestries {
		histories[i] = historyOf(doc)
	}
	rendered := make([]string, len(wanted))
	for i, v := range wanted {
		var doc string
		if v.Shows != "" {
			if doc, docs = docs[0], docs[1:]; doc == "" {
				r.Doubt()
				continue
			}
		}
		if v.IsReal() && (!v.Deleted || r.showsFieldsOf(v.ID, doc)) {
			rendered[i] = doc
			continue
		}
		known := []leaves.History{historyOf(doc)}
		for _, leaf := range v.tracedLeaves(opts) {
			known = append(known, histories[places[[2]string{v.ID, leaf.Rev}]])
		}
		rendered[i] = v.madeUp(doc, known, opts)
	}
	return rendered, nil
}

// lastRead is the revision that was last read alone, as of one head of the journal.
type lastRead struct {
	headRev, id, rev string
	opts             ReadOptions
	doc              string
}

// fetchForCrowd is fetch, but keeps one small revision, since after a write every device asks for the same.
func (r *Reader) fetchForCrowd(ctx context.Context, asked []revisionRef, opts ReadOptions) ([]string, error) {
	const largest = 16 << 10
	if len(asked) != 1 || asked[0].AttsSince != nil {
		return r.fetch(ctx, r.source, asked, opts.query())
	}
	r.state.Lock()
	last, read := r.lastRead, lastRead{r.head.Rev, asked[0].ID, asked[0].Rev, opts, r.lastRead.doc}
	r.state.Unlock()
	if read == last {
		return []string{last.doc}, nil
	}
	docs, err := r.fetch(ctx, r.source, asked, opts.query())
	if err == nil && docs[0] != "" && len(docs[0]) <= largest {
		r.state.Lock()
		defer r.state.Unlock()
		r.lastRead = lastRead{read.headRev, strings.Clone(read.id), strings.Clone(read.rev), opts, docs[0]}
	}
	return docs, err
}

// tracedLeaves lists the source's leaves in whose histories a bare tombstone may find its ancestors.
// It needs those, because a device may hold any of them. What a device has pushed gets none, or they would confirm a guess.
func (v Revision) tracedLeaves(opts ReadOptions) []index.Leaf {
	oldest := v.Revs[len(v.Revs)-1]
	if !opts.Revs || v.Shows != "" || v.Pushed || countOf(oldest) <= 1 {
		return nil
	}
	if i := slices.IndexFunc(v.source.Leaves, func(leaf index.Leaf) bool { return leaf.Rev == oldest }); i >= 0 {
		return v.source.Leaves[i : i+1]
	}
	return v.source.Leaves[:min(len(v.source.Leaves), maxTracedLeaves)]
}

// showsFieldsOf reports whether a deletion may be served with the fields that it has. Those must pass the rule themselves.
func (r *Reader) showsFieldsOf(id, deletion string) bool {
	return leaves.IsDesign(id) || len(leaves.FieldsOf(deletion).Without("_id", "_rev", "_revisions", "_deleted")) == 0 || r.MayRead(deletion)
}

// madeUp renders a stand-in with the content of doc, or a bare deletion.
func (v Revision) madeUp(doc string, ancestries []leaves.History, opts ReadOptions) string {
	fields := leaves.FieldsOf(doc).Without("_revisions")
	if v.Deleted {
		fields = leaves.Fields{{Name: "_id", Value: leaves.Quote(v.ID)}}
	}
	if fields = fields.With("_rev", leaves.Quote(v.Revs[0])); v.Deleted {
		fields = fields.With("_deleted", "true")
	}
	if !opts.Revs {
		return fields.JSON()
	}
	history, oldest := v.Revs, v.Revs[len(v.Revs)-1]
	for _, known := range ancestries {
		if i := slices.Index(known, oldest); i >= 0 {
			history = slices.Concat(v.Revs, known[i+1:])
			break
		}
	}
	return fields.With("_revisions", history.JSON()).JSON()
}

// histories returns the whole history of each of a document's first leaves.
func (r *Reader) histories(ctx context.Context, all []Revision) (histories []leaves.History, err error) {
	err = leaves.InHalves(all[:min(len(all), maxTracedLeaves)], func(some []Revision) error {
		docs, err := r.Render(ctx, some, ReadOptions{Revs: true})
		for _, doc := range docs {
			histories = append(histories, historyOf(doc))
		}
		return err
	})
	return histories, err
}

// Find returns what a reader gets for one revision of a document: that revision, or with latest the leaves that descend from it.
// An earlier revision must pass the rule itself.
func (r *Reader) Find(ctx context.Context, shown index.Shown, rev string, latest bool) ([]Revision, error) {
	all := Revisions(shown)
	if i := slices.IndexFunc(all, func(v Revision) bool { return v.Revs[0] == rev }); i >= 0 {
		return all[i : i+1], nil
	}
	if len(all) == 0 || !latest && len(shown.Visible) == 0 {
		return nil, nil
	}
	histories, err := r.histories(ctx, all)
	var descendants []Revision
	isReal := false
	for i, history := range histories {
		if slices.Contains(history, rev) {
			descendants, isReal = append(descendants, all[i]), isReal || all[i].Shows != ""
		}
	}
	switch isMadeUp := r.signer.IsMadeUp(shown.ID, rev); {
	case err != nil:
		return nil, err
	case latest && len(descendants) == 0 && isMadeUp:
		// It was listed a moment ago, and one row with an error would fail the whole pull.
		return all, nil
	case latest:
		return descendants, nil
	case !isReal || isMadeUp:
		return nil, nil
	}
	docs, err := r.fetch(ctx, r.source, []revisionRef{{ID: shown.ID, Rev: rev}}, "")
	if err != nil {
		return nil, err
	}
	status := r.statusOf(shown.ID, docs[0])
	if status == "missing" {
		return nil, nil
	}
	return []Revision{{ID: shown.ID, Branch: index.Branch{Revs: leaves.History{rev}, Shows: rev, Deleted: status == "deleted"}, source: shown.Source}}, nil
}

// statusOf is the word that _revs_info has for an earlier revision. One that does not pass the rule is missing.
func (r *Reader) statusOf(id, doc string) string {
	switch {
	case gjson.Get(doc, "_deleted").Bool():
		return "deleted"
	case doc != "" && (leaves.IsDesign(id) || r.MayRead(doc)):
		return "available"
	}
	return "missing"
}

// RevsInfo returns the _revs_info of a revision.
func (r *Reader) RevsInfo(ctx context.Context, v Revision) (infos []map[string]string, err error) {
	histories, err := r.histories(ctx, []Revision{v})
	if err != nil || len(histories[0]) == 0 {
		return nil, err
	}
	infos = append(infos, map[string]string{"rev": v.Revs[0], "status": "available"})
	if v.Deleted {
		infos[0]["status"] = "deleted"
	}
	var earlier []revisionRef
	for _, rev := range histories[0][1:] {
		earlier = append(earlier, revisionRef{ID: v.ID, Rev: rev})
	}
	err = leaves.InHalves(earlier, func(some []revisionRef) error {
		docs, err := r.fetch(ctx, r.source, some, "")
		for i, doc := range docs {
			infos = append(infos, map[string]string{"rev": some[i].Rev, "status": r.statusOf(v.ID, doc)})
		}
		return err
	})
	return infos, err
}
