package history

import (
	"context"
	"errors"
	"net/url"
	"strconv"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// pageRecords is how many records are in memory at once, unless they are large.
const pageRecords = 100

// eachPage visits the records from one id to another, both left out, until visit returns false. It goes backwards if from is the higher.
func (s Store) eachPage(ctx context.Context, from, to string, visit func([]*record) (bool, error)) error {
	descending := strconv.FormatBool(from > to)
	for count := pageRecords; ; {
		query := url.Values{"start_key": {couch.Quote(from)}, "end_key": {couch.Quote(to)}, "descending": {descending}, "limit": {strconv.Itoa(count + 1)}}
		records, err := s.list(ctx, "&"+query.Encode(), struct{}{}, count)
		if errors.Is(err, transfer.ErrTooLong) && count > 1 {
			count /= 2
			continue
		}
		isLast := len(records) <= count
		if len(records) > 0 && records[0].RecordID == from {
			records = records[1:]
		}
		if err != nil || len(records) == 0 {
			return err
		}
		from = records[len(records)-1].RecordID
		if more, err := visit(records); err != nil || !more || isLast {
			return err
		}
	}
}

// Each visits a document's versions, the newest first, until visit returns false. It begins after a revision, unless that is empty.
func (s Store) Each(ctx context.Context, id, after string, visit func(Version) bool) error {
	from := prefixOf(id) + "w"
	if after != "" {
		from = versionID(id, after)
	}
	return s.eachPage(ctx, from, prefixOf(id)+"v", func(records []*record) (bool, error) {
		for _, r := range records {
			if r.Pushed {
				continue
			}
			if err := s.readLarge(ctx, r); err != nil || !visit(r.Version) {
				return false, err
			}
		}
		return true, nil
	})
}
