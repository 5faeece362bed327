package rules

import (
	"cmp"
	"context"
	"slices"
	"time"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/index"
)

const (
	// MaxSubsets is how many one user may have in one database.
	MaxSubsets = 50
	// useNotedEvery is how often the journal hears that a subset is still in use.
	useNotedEvery = 24 * time.Hour
)

// Select defines a subset, or changes what it holds, and reports whether it is new. Past MaxSubsets, the one unused for longest ends.
func (g *Gate) Select(ctx context.Context, key index.Key, choice string) (created bool, err error) {
	err = g.await(ctx, true, &wish{mustLast: true, add: func(d *draft) error {
		if _, err := d.inForce.App.Select(choice); err != nil {
			return apierr.BadRequest("%s", err)
		}
		subset := index.Reader{Key: key}
		var others []*index.Reader
		for _, r := range d.subsetsOf(key) {
			if r.Key == key {
				subset = *r
			} else {
				others = append(others, r)
			}
		}
		if created = subset.Number == 0; subset.Choice == choice {
			return nil
		}
		if len(others) >= MaxSubsets {
			used := func(r *index.Reader) int64 { return max(r.Used, d.subsetUsed[r.Key]) }
			d.endSubset(slices.MinFunc(others, func(a, b *index.Reader) int { return cmp.Compare(used(a), used(b)) }))
		}
		subset.Choice, subset.Used = choice, time.Now().UnixMilli()
		d.define(&subset)
		return nil
	}})
	return created, err
}

// EndSubset forgets a subset. What its devices hold stays as it is.
func (g *Gate) EndSubset(ctx context.Context, key index.Key) error {
	return g.await(ctx, true, &wish{mustLast: true, add: func(d *draft) error {
		all := d.subsetsOf(key)
		i := slices.IndexFunc(all, func(r *index.Reader) bool { return r.Key == key })
		if i < 0 {
			return errNoSubset
		}
		d.endSubset(all[i])
		return nil
	}})
}

// subsetsOf lists the subsets of a key's user, as the draft has them so far.
func (d *draft) subsetsOf(key index.Key) (subsets []*index.Reader) {
	for _, r := range slices.Concat(d.index.Readers(), d.Readers) {
		if r.User == key.User && r.Subset != "" {
			if subsets = slices.DeleteFunc(subsets, func(earlier *index.Reader) bool { return earlier.Key == r.Key }); !r.Gone {
				subsets = append(subsets, r)
			}
		}
	}
	return subsets
}

// define puts a reader in the draft, in place of what it had for them.
func (d *draft) define(r *index.Reader) {
	d.Readers = slices.DeleteFunc(d.Readers, func(earlier *index.Reader) bool { return earlier.Key == r.Key && earlier.Number == r.Number })
	if r.Number != 0 || !r.Gone {
		d.Readers = append(d.Readers, r)
	}
}

func (d *draft) endSubset(r *index.Reader) {
	delete(d.subsetUsed, r.Key)
	d.define(&index.Reader{Key: r.Key, Number: r.Number, Gone: true})
}

// noteUse returns a wish if the journal should hear that a subset is in use. It needs the state's lock.
func (g *Gate) noteUse(key index.Key) *wish {
	if key.Subset == "" || !g.hasReader(key) {
		return nil
	}
	now := time.Now()
	view, _ := g.index.View(key)
	if g.subsetUsed[key] = now.UnixMilli(); now.Sub(time.UnixMilli(view.Used)) < useNotedEvery {
		return nil
	}
	return &wish{add: func(d *draft) error {
		for _, r := range d.subsetsOf(key) {
			if used := *r; r.Key == key {
				used.Used = now.UnixMilli()
				d.define(&used)
			}
		}
		return nil
	}}
}
