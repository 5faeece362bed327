package leaves

import (
	"errors"

	"couchgate/internal/store/transfer"
)

// ReplyLimit bounds the bytes of a reply about so many documents. One document may take
// more than several, since it cannot be asked for in parts.
func ReplyLimit(documents int) int64 {
	if documents == 1 {
		return 256 << 20
	}
	return 16 << 20
}

// InHalves runs work on the items. If a reply is too long, it runs it on each half instead.
func InHalves[T any](items []T, work func([]T) error) error {
	err := work(items)
	if half := len(items) / 2; half > 0 && errors.Is(err, transfer.ErrTooLong) {
		if err = InHalves(items[:half], work); err == nil {
			err = InHalves(items[half:], work)
		}
	}
	return err
}
