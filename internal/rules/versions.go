package rules

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"maps"
	"slices"

	"github.com/tidwall/gjson"

	eval "couchgate/acl/rules"
	"couchgate/acl/rules/merge"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/history"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// version is a revision of the source.
type version struct {
	history leaves.History
	deleted bool
	// content is as edits.Document gives it.
	content string
	author  index.Author
}

// readVersions returns revisions in their order. One whose content is gone has no history.
func (g *Gate) readVersions(ctx context.Context, asked []revisionRef) ([]version, error) {
	docs, err := g.fetch(ctx, g.source, asked, "revs=true&att_encoding_info=true")
	if err != nil {
		return nil, err
	}
	versions := make([]version, len(docs))
	for i, doc := range docs {
		fields := leaves.FieldsOf(doc)
		files := edits.Described(doc)
		for j := range files {
			if fields.Get("_attachments").Get(gjson.Escape(files[j].Name)).Get("encoding").Exists() {
				if files[j].Digest, err = g.plainDigest(ctx, asked[i], files[j]); err != nil {
					return nil, err
				}
			}
		}
		versions[i] = version{
			history: leaves.HistoryOf(fields.Get("_revisions")), deleted: fields.Get("_deleted").Bool(),
			content: edits.Document(asked[i].ID, edits.Content(fields), files),
		}
	}
	return versions, nil
}

// plainDigest is that of a file's content. CouchDB compresses text, and its digest is then of the compressed bytes.
func (g *Gate) plainDigest(ctx context.Context, of revisionRef, f edits.File) (string, error) {
	return g.plainDigests.Load(ctx, g.source.Name+" "+f.Digest, func(ctx context.Context, _ string) (string, error) {
		content, err := g.source.OpenAttachment(ctx, of.ID, of.Rev, f.Name)
		if err != nil {
			return "", err
		}
		defer content.Close()
		_, digest, err := edits.Measure(content)
		return digest, err
	})
}

// readCurrent fills in the leaves that lookUp has named.
func (w *Writer) readCurrent(ctx context.Context, some []*proposal) error {
	var asked []revisionRef
	found := map[[2]string]version{}
	maps.Copy(found, w.readsAhead.take(pusher{w.Database, w.key}))
	for _, p := range some {
		for _, v := range p.current {
			if _, listed := found[[2]string{p.ID, v.history.Rev()}]; !listed {
				found[[2]string{p.ID, v.history.Rev()}], asked = version{}, append(asked, revisionRef{ID: p.ID, Rev: v.history.Rev()})
			}
		}
	}
	read := func(asked []revisionRef) error {
		versions, err := w.readVersions(ctx, asked)
		for i, v := range versions {
			found[[2]string{asked[i].ID, asked[i].Rev}] = v
		}
		return err
	}
	// A single edit cannot be judged in parts.
	if len(some) == 1 {
		if err := leaves.InHalves(asked, read); err != nil {
			return err
		}
	} else if err := read(asked); err != nil {
		return err
	}
	for _, p := range some {
		for i, v := range p.current {
			if p.current[i] = found[[2]string{p.ID, v.history.Rev()}]; p.current[i].history == nil {
				w.Doubt()
				return errors.New("a revision that the index lists has left the source")
			}
			if v.history.Rev() == p.leaves[0].Rev {
				p.current[i].author = v.author
			}
		}
	}
	return nil
}

// readBases returns the versions that edits have to be merged against.
func (w *Writer) readBases(ctx context.Context, some []*proposal) (map[*proposal]history.Version, error) {
	wanted := map[*proposal]leaves.History{}
	for _, p := range some {
		if p.outcome == undecided && p.baseRev != "" {
			if wanted[p] = p.ancestryOf(p.baseRev); wanted[p] == nil {
				wanted[p] = leaves.History{p.baseRev}
			}
		}
	}
	// The merge itself needs no missed version, so an edit that is alone goes on if they are too large to hold.
	if err := w.readMissed(ctx, maps.Keys(wanted)); err != nil && (len(some) > 1 || !errors.Is(err, transfer.ErrTooLong)) {
		return nil, err
	}
	return w.readNewestStored(ctx, wanted)
}

// readMissed fills in the latest versions that came between each edit's base and the winner.
func (w *Writer) readMissed(ctx context.Context, merging iter.Seq[*proposal]) error {
	const mostMissed = 8
	wanted, missedBy := map[*proposal]leaves.History{}, map[*proposal]*proposal{}
	for p := range merging {
		ancestry := p.winner().history
		for i := 1; i < min(slices.Index(ancestry, p.baseInSource), 1+mostMissed); i++ {
			missed := new(proposal{Edit: p.Edit})
			wanted[missed], missedBy[missed] = ancestry[i:i+1], p
		}
	}
	found, err := w.readNewestStored(ctx, wanted)
	for missed, v := range found {
		if p := missedBy[missed]; v.Doc != nil && !v.Deleted {
			p.missed = append(p.missed, string(v.Doc))
		}
	}
	return err
}

// readLastLive fills in the last live versions of the deleted documents that edits would bring back.
func (w *Writer) readLastLive(ctx context.Context, some []*proposal) error {
	if !w.ruled {
		return nil
	}
	var reviving []*proposal
	var asked []revisionRef
	err := w.reader.view(func(v index.View) {
		for _, p := range some {
			if winner := w.index.Document(p.ID).Winner(); winner.Deleted && winner.Rev != "" && !p.Deleted && !v.ReadsEverything() {
				reviving, asked = append(reviving, p), append(asked, revisionRef{ID: p.ID, Rev: winner.Rev})
			}
		}
	})
	if err != nil {
		return err
	}
	deletions, err := w.readVersions(ctx, asked)
	if err != nil {
		return err
	}
	wanted := map[*proposal]leaves.History{}
	for i, deletion := range deletions {
		if len(deletion.history) > 1 {
			wanted[reviving[i]] = deletion.history[1:]
		}
	}
	found, err := w.readNewestStored(ctx, wanted)
	for p, v := range found {
		if !v.Deleted {
			p.lastLive = string(v.Doc)
		}
	}
	return err
}

// readNewestStored returns the first version of each ancestry: from the source, which has it until it is compacted, or else from the history.
// A device pushes only the last of several edits. For one of the others it returns the version that they replaced.
func (w *Writer) readNewestStored(ctx context.Context, wanted map[*proposal]leaves.History) (map[*proposal]history.Version, error) {
	var asked []revisionRef
	for p, revs := range wanted {
		// The source has no push that was merged, and on a cluster would wait for every replica to say so.
		if revs[0] != p.baseRev || p.ancestryOf(revs[0]) != nil {
			asked = append(asked, revisionRef{ID: p.ID, Rev: revs[0]})
		}
	}
	versions, err := w.readVersions(ctx, asked)
	if err != nil {
		return nil, err
	}
	kept := map[[2]string]history.Version{}
	for i, v := range versions {
		if v.history != nil {
			kept[[2]string{asked[i].ID, asked[i].Rev}] = history.Version{Doc: json.RawMessage(v.content), Deleted: v.deleted}
		}
	}
	lacking := func(from, to int) (names [][2]string) {
		for p, revs := range wanted {
			if _, has := kept[[2]string{p.ID, revs[0]}]; !has {
				for _, rev := range revs[from:min(len(revs), to)] {
					names = append(names, [2]string{p.ID, rev})
				}
			}
		}
		return names
	}
	find := func(names [][2]string) error {
		more, err := w.history.Find(ctx, names)
		maps.Copy(kept, more)
		return err
	}
	if err = find(lacking(0, 1)); err == nil {
		err = leaves.InHalves(lacking(1, nearestAncestors), find)
	}
	found := map[*proposal]history.Version{}
	for p, revs := range wanted {
		for _, rev := range slices.Backward(revs[:min(len(revs), nearestAncestors)]) {
			if v, has := kept[[2]string{p.ID, rev}]; has {
				found[p] = v
			}
		}
	}
	return found, err
}

// replaced is the leaf that the proposal takes the place of, or nil.
func (p *proposal) replaced() *version {
	if p.parent == nil || !slices.Contains(p.history, p.parent.history.Rev()) {
		return nil
	}
	return p.leaf(p.parent.history.Rev())
}

// versionsToKeep lists what the history needs before the proposals are stored.
func (w *Writer) versionsToKeep(allowed []*proposal) (versions []history.Version) {
	for _, p := range allowed {
		if old := p.replaced(); old != nil {
			versions = append(versions, history.Version{ID: p.ID, Rev: old.history.Rev(), Author: old.author, Deleted: old.deleted, Doc: json.RawMessage(old.content)})
		}
		if p.pushed != "" {
			versions = append(versions, history.Version{ID: p.ID, Rev: p.Rev(), Pushed: true, Doc: json.RawMessage(p.pushed)})
		}
	}
	for i := range versions {
		if versions[i].Replaced = w.now.UnixMilli(); w.app.KeepsHistoryFor() == 0 {
			versions[i] = w.withoutValues(w.app, versions[i])
		}
	}
	return versions
}

// withoutValues leaves of a version only what merging needs.
func (g *Gate) withoutValues(app *eval.App, v history.Version) history.Version {
	doc := string(v.Doc)
	v.Doc, v.Overwrote = nil, nil
	v.Digests, v.ValuesDigest = merge.Digests(g.digestKey(v.ID), app.WithoutStamps(doc)), g.valuesDigest(app, doc)
	return v
}

func (g *Gate) digestKey(id string) []byte { return []byte(g.signer.Digest("fields", id)) }

func (g *Gate) valuesDigest(app *eval.App, doc string) string {
	return g.signer.Digest("values", gjson.Get(doc, "_id").Str, app.Project(doc))
}

// keepFiles copies the files that the proposals remove or replace into the history.
func (w *Writer) keepFiles(ctx context.Context, allowed []*proposal) error {
	var files []history.File
	for _, p := range allowed {
		old := p.replaced()
		if old == nil || w.app.KeepsHistoryFor() == 0 {
			continue
		}
		staying := edits.Described(p.content)
		for _, f := range edits.Described(old.content) {
			if slices.ContainsFunc(staying, func(other edits.File) bool { return other.Digest == f.Digest }) {
				continue
			}
			open := func() (io.ReadCloser, error) { return w.source.OpenAttachment(ctx, p.ID, old.history.Rev(), f.Name) }
			files = append(files, history.File{ID: p.ID, Digest: f.Digest, Length: f.Length, Open: open})
		}
	}
	return w.history.KeepFiles(ctx, files, w.now.UnixMilli())
}
