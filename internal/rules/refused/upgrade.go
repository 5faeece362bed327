package refused

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Upgrade rewrites the edits that the registry's format 2 kept, whose ids have no digest of their names.
// complete gives each its History. They keep their times, and no bound drops any.
func (l Log) Upgrade(ctx context.Context, now time.Time, complete func(*Edit) error) error {
	current, _, err := l.entries(ctx, now)
	old := slices.DeleteFunc(current, func(e entry) bool { return strings.Contains(e.digest, ".") })
	if len(old) == 0 {
		return err
	}
	for _, e := range old {
		err := l.read(ctx, []entry{e}, func(edit Edit) error {
			if err := complete(&edit); err != nil {
				return err
			}
			encoded, err := json.Marshal(edit)
			if err != nil {
				return err
			}
			// With the old time and size, a second run makes the same id.
			id := fmt.Sprintf("%016d-%d-%s", e.at, e.size, edit.digest())
			return l.write(ctx, []storedEdit{{id, map[string]attachment{attachmentName: {"application/octet-stream", encoded}}}}, false)
		})
		if err != nil {
			return err
		}
	}
	return l.purge(ctx, old)
}
