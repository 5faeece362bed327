package registry

import (
	"context"
	"errors"
	"slices"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// Some _local documents are taken whether or not a quota has room: a viewer's, and those of a full tenant's members.
// For those, a user has two allowances in each tenant: one for checkpoints, and one for an app's own documents.
const (
	AllowanceSize       = 1 << 20
	AllowanceDocuments  = 100
	allowanceSizeGrain  = 2 << 10
	allowanceRecentSize = AllowanceSize / 2
)

// ErrAllowanceUsed refuses a document that is no checkpoint. Those are never deleted to make room.
var ErrAllowanceUsed = errors.New("the allowance for _local documents is used up")

// Allowance names one allowance.
type Allowance struct {
	Tenant      ident.TenantID
	User        ident.UserID
	Checkpoints bool
}

func (a Allowance) key() string {
	if a.Checkpoints {
		return checkpointOwner(a.Tenant, a.User) + "-checkpoints"
	}
	return checkpointOwner(a.Tenant, a.User)
}

// AllowedLocal is a _local document that counts toward an allowance.
type AllowedLocal struct {
	// Path is the document's in the store.
	Path string `json:"path"`
	Size int64  `json:"size"`
}

// allowanceUse lists what counts toward an allowance, oldest first.
type allowanceUse struct {
	records.Meta
	Documents []AllowedLocal `json:"documents"`
}

func (u *allowanceUse) index(path string) int {
	return slices.IndexFunc(u.Documents, func(doc AllowedLocal) bool { return doc.Path == path })
}

func sizeOfLocals(docs []AllowedLocal) (size int64) {
	for _, doc := range docs {
		size += doc.Size
	}
	return size
}

func mergeAllowances(winner, loser *allowanceUse) {
	for _, doc := range loser.Documents {
		if winner.index(doc.Path) < 0 {
			winner.Documents = append(winner.Documents, doc)
		}
	}
}

// AllowanceCovers reports, from the cache, whether a document counts with at least its size, and is not about to be deleted.
func (r *Registry) AllowanceCovers(ctx context.Context, a Allowance, doc AllowedLocal) (bool, error) {
	use, err := r.allowances.Get(ctx, a.key())
	if use == nil {
		return false, err
	}
	i := use.index(doc.Path)
	return i >= 0 && use.Documents[i].Size >= doc.Size && sizeOfLocals(use.Documents[i:]) <= allowanceRecentSize, nil
}

// UseAllowance counts a document toward an allowance. While that lacks room, it calls release with the path of each
// other document, oldest first. release reports whether the store is without that document when it returns.
func (r *Registry) UseAllowance(ctx context.Context, a Allowance, doc AllowedLocal, release func(path string) (bool, error)) error {
	// Rounding up bounds their number, and spares the record a write each time that a checkpoint grows.
	doc.Size += allowanceSizeGrain - doc.Size%allowanceSizeGrain
	_, _, err := r.allowances.Update(ctx, a.key(), func(use *allowanceUse) error {
		if i := use.index(doc.Path); i >= 0 {
			// A write of a smaller version may yet fail, so the size never falls.
			if !a.Checkpoints && use.Documents[i].Size >= doc.Size {
				return records.ErrUnchanged
			}
			doc.Size = max(doc.Size, use.Documents[i].Size)
			use.Documents = slices.Delete(use.Documents, i, i+1)
		}
		for i := 0; sizeOfLocals(use.Documents)+doc.Size > AllowanceSize || !a.Checkpoints && len(use.Documents) >= AllowanceDocuments; {
			if i == len(use.Documents) {
				return ErrAllowanceUsed
			}
			switch gone, err := release(use.Documents[i].Path); {
			case err != nil:
				return err
			case gone:
				use.Documents = slices.Delete(use.Documents, i, i+1)
			default:
				i++
			}
		}
		use.Documents = append(use.Documents, doc)
		return nil
	})
	return err
}

// forgetAllowances deletes the records whose key begins with prefix.
func (r *Registry) forgetAllowances(ctx context.Context, prefix string) error {
	return r.allowances.Each(ctx, prefix, func(use *allowanceUse) error { return ignoreStale(r.allowances.Delete(ctx, use)) })
}
