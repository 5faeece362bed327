package embedded

import (
	"time"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/storage"
)

// These bound the memory for a body of very many very small things.
const (
	maxListLength = 250_000
	maxRevisions  = 2_000_000
)

var (
	errListTooLong      = apierr.TooLarge("a request to the embedded store is limited to %d documents, attachments, keys or options", maxListLength)
	errTooManyRevisions = apierr.TooLarge("a request to the embedded store is limited to %d revisions", maxRevisions)
)

const maxPageRows, maxPageBytes = 1000, 1 << 20

// pageBudget bounds what one snapshot reads, and so both its time and its memory.
type pageBudget struct {
	rows, bytes int
	// began is the time of the first row, and late says that a time slice has passed since.
	began time.Time
	late  bool
}

// spend counts a row of some size, and reports whether there is room for another.
func (b *pageBudget) spend(bytes int) bool {
	if b.rows == 0 {
		b.began = time.Now()
	} else if b.rows%8 == 0 {
		b.late = b.late || time.Since(b.began) > timeSlice
	}
	b.rows++
	b.bytes += bytes
	return b.left()
}

func (b *pageBudget) left() bool { return b.rows < maxPageRows && b.bytes < maxPageBytes && !b.late }

// revisionSize is about how much memory the name and place of a revision take.
const revisionSize = 100

func collect(list rawjson.Value) (entries []rawjson.Value, err error) {
	for entry := range list.Elements() {
		if len(entries) == maxListLength {
			return nil, errListTooLong
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

// collectTexts returns nil for anything but an array of strings.
func collectTexts(list rawjson.Value) ([]string, error) {
	if _, err := collect(list); err != nil {
		return nil, err
	}
	if texts, ok := list.Texts(); ok {
		return texts, nil
	}
	return nil, nil
}

// inPages reads the results for a page of items in each snapshot, and sends them between snapshots, so that a slow client holds no reader.
// read also says about how much memory its result takes. A whole page is read before any of it is sent.
func inPages[Q, A any](c *call, items []Q, read func(storage.Snapshot, Q) (answer A, size int, err error), send func(A) error) error {
	answers := make([]A, 0, min(len(items), 1000))
	for len(items) > 0 {
		answers = answers[:0]
		err := c.inSnapshot(func(s storage.Snapshot) error {
			var budget pageBudget
			for ; len(items) > 0 && budget.left(); items = items[1:] {
				answer, size, err := read(s, items[0])
				if err != nil {
					return err
				}
				answers = append(answers, answer)
				budget.spend(size)
			}
			return nil
		})
		for i := 0; i < len(answers) && err == nil; i++ {
			if err = send(answers[i]); err == nil {
				err = c.sendIfLarge()
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
