package deployment

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/embedded/storage"
)

// writeCheckInterval is how long a test write that succeeded stands for the next ones.
const writeCheckInterval = 10 * time.Second

// CheckWrites returns why the store does not take writes, or nil. A store with a full disk
// still answers a ping, so this writes a small local document to the registry's database.
func (b *Backend) CheckWrites(ctx context.Context) error {
	if b.dataDir != "" {
		if disk := storage.DiskOf(b.dataDir); disk.Full {
			return fmt.Errorf("the disk that holds the data directory is full (%d bytes free)", disk.Free)
		}
	}
	now := time.Now()
	if last := b.lastWriteCheck.Load(); last != nil && now.Sub(*last) < writeCheckInterval {
		return nil
	}
	path := couch.Path(b.Couch.RegistryName()) + "/_local/write-check"
	if _, err := b.Couch.Call(ctx, http.MethodPut, path, map[string]time.Time{"at": now}, nil); err != nil {
		return fmt.Errorf("a test write failed: %w", err)
	}
	b.lastWriteCheck.Store(&now)
	return nil
}
