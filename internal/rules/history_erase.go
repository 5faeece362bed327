package rules

import (
	"context"
	"math"
	"slices"
	"time"

	"couchgate/internal/rules/history"
	"couchgate/internal/rules/index"
)

// digestsKeptFor is the least time for which an offline edit finds what it needs to be merged.
const digestsKeptFor = 90 * 24 * time.Hour

// EraseHistory erases the values and files of a document's earlier versions, or with an empty id those of all documents.
func (g *Gate) EraseHistory(ctx context.Context, id string) error {
	if err := g.CatchUp(ctx); err != nil {
		return err
	}
	inForce, err := g.rulesInForce(ctx)
	if err != nil {
		return err
	}
	return g.history.Erase(ctx, history.Erasure{ID: id, ValuesBefore: math.MaxInt64, WithoutValues: func(v history.Version) history.Version {
		g.state.Lock()
		doc := g.index.Document(v.ID)
		g.state.Unlock()
		// A write that failed has kept a version that is still current. The write that does replace it cannot keep it again.
		if doc != nil && slices.ContainsFunc(doc.Leaves, func(leaf index.Leaf) bool { return leaf.Rev == v.Rev }) {
			return v
		}
		return g.withoutValues(inForce.App, v)
	}}, true)
}

// ExpireHistory erases what has been kept for as long as the app's rules say. It does not load the index.
func (g *Gate) ExpireHistory(ctx context.Context, now time.Time) error {
	inForce, err := g.rulesInForce(ctx)
	if err != nil {
		return err
	}
	keptFor := inForce.App.KeepsHistoryFor()
	return g.history.Erase(ctx, history.Erasure{
		ValuesBefore: now.Add(-keptFor).UnixMilli(), AllBefore: now.Add(-max(keptFor, digestsKeptFor)).UnixMilli(),
		WithoutValues: func(v history.Version) history.Version { return g.withoutValues(inForce.App, v) },
	}, false)
}
