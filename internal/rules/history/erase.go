package history

import (
	"cmp"
	"context"
	"net/http"

	"couchgate/internal/store/transfer"
)

// Erasure says what is to go from a history. The times are in milliseconds since 1970.
type Erasure struct {
	// ID is the one document, or empty for all.
	ID string
	// Files, and the values of versions, go if they were kept before ValuesBefore. Whole versions go before AllBefore.
	ValuesBefore, AllBefore int64
	// WithoutValues gives what stays of a version. If that still has its Doc, the version is left alone.
	WithoutValues func(Version) Version
}

// Erase has the store compact the history if anything went, or if always is set.
func (s Store) Erase(ctx context.Context, e Erasure, always bool) error {
	prefix, due := "", always
	if e.ID != "" {
		prefix = prefixOf(e.ID)
	}
	err := s.eachPage(ctx, prefix+"0", prefix+"w", func(records []*record) (bool, error) {
		var gone []transfer.Leaves
		var emptied []record
		for _, r := range records {
			switch isFile := r.Rev == ""; {
			case r.Replaced < e.AllBefore, isFile && r.Replaced < e.ValuesBefore:
				gone = append(gone, transfer.Leaves{ID: r.RecordID, Revs: []string{r.RecordRev}})
			case r.Replaced < e.ValuesBefore && r.Digests == "":
				if err := s.readLarge(ctx, r); err != nil {
					return false, err
				}
				if v := e.WithoutValues(r.Version); v.Doc == nil {
					emptied = append(emptied, record{RecordID: r.RecordID, RecordRev: r.RecordRev, Version: v})
				}
				r.Doc = nil
			}
		}
		due = due || len(gone)+len(emptied) > 0
		// A purge leaves no tombstone, which would keep the same record from being stored again.
		return true, cmp.Or(s.db.Purge(ctx, gone), s.replace(ctx, emptied))
	})
	if err == nil && due {
		err = s.db.Call(ctx, http.MethodPost, "/_compact", struct{}{}, nil)
	}
	if transfer.IsMissing(err) {
		return nil
	}
	return err
}

func (s Store) replace(ctx context.Context, records []record) error {
	if len(records) == 0 {
		return nil
	}
	var results []transfer.Refusal
	err := s.db.Call(ctx, http.MethodPost, "/_bulk_docs", map[string]any{"docs": records}, &results)
	for _, result := range results {
		// A conflict is with another who makes the same change.
		if result.Code != "" && result.Code != "conflict" {
			return &result
		}
	}
	return err
}
