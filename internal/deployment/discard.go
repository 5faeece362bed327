package deployment

import (
	"context"
	"net/http"

	"couchgate/internal/store/couch"
)

// DiscardErased has the store drop the registry's old revisions, which still hold erased names and addresses. The embedded
// store has also cleared its files when this returns. CouchDB only starts a compaction, which ends in its own time.
func (b *Backend) DiscardErased(ctx context.Context) error {
	if b.embedded != nil {
		return b.embedded.DiscardDeleted(ctx, b.Couch.RegistryName())
	}
	_, err := b.Couch.Call(ctx, http.MethodPost, couch.Path(b.Couch.RegistryName())+"/_compact", nil, nil)
	return err
}
