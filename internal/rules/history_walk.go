package rules

import (
	"context"
	"encoding/json"
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/rules/history"
	"couchgate/internal/store/leaves"
)

// walk goes from a revision back through the versions that it came from.
type walk struct {
	id, rev string
	// visit gets the revision itself first, and says whether to go on. A version whose content is gone has no Doc.
	visit func(history.Version) bool

	// ancestors is what has yet to be looked for, and last the version that was visited last.
	ancestors leaves.History
	last      history.Version
}

func (k *walk) step(v history.Version) {
	if k.last = v; !k.visit(v) || v.Created {
		k.ancestors = nil
	}
}

// walkBack takes all the walks together, so that they share their reads. The gate must have caught up.
func (g *Gate) walkBack(ctx context.Context, walks []*walk, find func(context.Context, [][2]string) (map[[2]string]history.Version, error)) error {
	err := leaves.InHalves(walks, func(some []*walk) error { return g.beginWalks(ctx, some) })
	// A device's revisions between two pushes have no records, so the steps get longer.
	for stride := 1; err == nil; stride = min(2*stride, 32) {
		var names [][2]string
		var owners []*walk
		for _, k := range walks {
			for _, rev := range k.ancestors[:min(stride, len(k.ancestors))] {
				names, owners = append(names, [2]string{k.id, rev}), append(owners, k)
			}
		}
		if len(names) == 0 {
			break
		}
		err = leaves.InHalves(names, func(some [][2]string) error {
			found, err := find(ctx, some)
			if err != nil {
				return err
			}
			for i, k := range owners[:len(some)] {
				v, kept := found[some[i]]
				if len(k.ancestors) == 0 {
					continue
				} else if k.ancestors = k.ancestors[1:]; kept {
					k.step(v)
				} else if k.last.By == "" {
					k.ancestors = nil // A write that went past couchgate did not keep what it replaced.
				}
			}
			owners = owners[len(some):]
			return nil
		})
	}
	return err
}

func (g *Gate) beginWalks(ctx context.Context, walks []*walk) error {
	asked := make([]revisionRef, len(walks))
	for i, k := range walks {
		asked[i] = revisionRef{ID: k.id, Rev: k.rev}
	}
	versions, err := g.readVersions(ctx, asked)
	for i, v := range versions {
		k := walks[i]
		g.state.Lock()
		doc := g.index.Document(k.id)
		g.state.Unlock()
		switch k.ancestors = v.history; {
		case v.history == nil:
			k.ancestors = leaves.History{k.rev}
		case doc.Winner().Rev == k.rev:
			k.ancestors, v.author = v.history[1:], doc.Author
			k.step(v.kept(k.id))
		}
	}
	return err
}

// findVersions is the history's Find. Where that has only digests, the source has the content until it is compacted.
func (g *Gate) findVersions(ctx context.Context, names [][2]string) (map[[2]string]history.Version, error) {
	found, err := g.history.Find(ctx, names)
	if err != nil {
		return nil, err
	}
	var asked []revisionRef
	for _, v := range found {
		if v.Doc == nil {
			asked = append(asked, revisionRef{ID: v.ID, Rev: v.Rev})
		}
	}
	versions, err := g.readVersions(ctx, asked)
	for i, stored := range versions {
		if name := [2]string{asked[i].ID, asked[i].Rev}; stored.history != nil {
			v := found[name]
			v.Doc = json.RawMessage(stored.content)
			found[name] = v
		}
	}
	return found, err
}

// liveContent is "" for a deletion.
func liveContent(v history.Version) string {
	if v.Deleted {
		return ""
	}
	return string(v.Doc)
}

// Authorship says who wrote a revision, and what has changed since a version that the caller knows.
type Authorship struct {
	ID, Rev string
	// The caller knows the revision KnownRev, and any that was written before KnownUntil, in milliseconds since 1970.
	KnownRev   string
	KnownUntil int64

	By ident.UserID
	// Changed has the fields that any write since has changed. It is nil if the history does not tell.
	Changed []string
}

// FindAuthorships fills in By and Changed. It does nothing in an app without rules.
func (s *Service) FindAuthorships(ctx context.Context, db Database, authorships []Authorship) error {
	const mostSteps = 100
	inForce, err := s.InForce(ctx, db.App)
	if inForce == nil || len(authorships) == 0 {
		return err
	}
	g := s.Gate(db)
	if err := g.CatchUp(ctx); err != nil {
		return err
	}
	walks := make([]*walk, len(authorships))
	for i := range authorships {
		d, changed, newer, steps := &authorships[i], []string{}, "", 0
		note := func(older string) {
			if newer != "" {
				changed = slices.Compact(slices.Sorted(slices.Values(append(changed, inForce.App.Changed(older, newer)...))))
			}
			newer = older
		}
		walks[i] = &walk{id: d.ID, rev: d.Rev, visit: func(v history.Version) bool {
			if steps++; steps == 1 {
				d.By = v.By
			}
			if v.Doc == nil {
				return false
			}
			note(liveContent(v))
			isKnown := steps > 1 && (v.Rev == d.KnownRev || v.At < d.KnownUntil) || steps == 1 && v.Deleted
			if !isKnown && v.Created {
				note("")
			}
			if isKnown || v.Created {
				d.Changed = append([]string{}, changed...)
			}
			return !isKnown && steps < mostSteps
		}}
	}
	return g.walkBack(ctx, walks, g.findVersions)
}
