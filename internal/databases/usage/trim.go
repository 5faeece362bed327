package usage

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/tidwall/gjson"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// trimHistories drops the oldest part of an owner's histories if it lacks room for a write of so many bytes.
// It makes a tenth of the quota more room than that, so that the next write need not wait. It reports whether anything went.
func trimHistories(ctx context.Context, store *couch.Store, q Quota, found Usage, infos map[string]databaseInfo, wanted int64) (trimmed bool, err error) {
	var all int64
	for _, info := range infos {
		if info.isHistory {
			all += info.size()
		}
	}
	// A write that would not fit anyway costs no history.
	if found.Size-all+wanted > q.Size+q.margin() {
		wanted = 0
	}
	excess := found.Size - min(q.Size-1, q.Size+q.margin()-wanted)
	if excess <= 0 || all == 0 {
		return false, nil
	}
	share := min(1, float64(excess+q.Size/10)/float64(all))
	for name, info := range infos {
		if info.isHistory && info.Documents > 0 && err == nil {
			trimmed, err = true, dropOldest(ctx, transfer.In(store, name), int64(share*float64(info.size()))+1)
		}
	}
	return trimmed, err
}

// dropOldest purges about so many bytes of the documents that were written first. A history has one shard, so its changes are in that order.
func dropOldest(ctx context.Context, db transfer.Database, bytes int64) error {
	for count := 100; bytes > 0; {
		page, err := db.Fetch(ctx, http.MethodGet, fmt.Sprint("/_changes?include_docs=true&limit=", count), nil, leaves.ReplyLimit(count))
		if errors.Is(err, transfer.ErrTooLong) && count > 1 {
			count /= 2
			continue
		} else if err != nil {
			return err
		}
		var oldest []transfer.Leaves
		gjson.Get(page, "results.#.doc").ForEach(func(_, doc gjson.Result) bool {
			oldest = append(oldest, transfer.Leaves{ID: doc.Get("_id").Str, Revs: []string{doc.Get("_rev").Str}})
			bytes -= int64(len(doc.Raw)) + doc.Get("_attachments.*.length").Int()
			return bytes > 0
		})
		if err := db.Purge(ctx, oldest); err != nil {
			return err
		} else if len(oldest) < count {
			break
		}
	}
	return db.Call(ctx, http.MethodPost, "/_compact", json.RawMessage("{}"), nil)
}
