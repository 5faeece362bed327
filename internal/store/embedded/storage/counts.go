package storage

import (
	"slices"
	"strings"
)

// seqShifts are the sizes, as powers of two, of the spans of sequences whose documents are counted.
var seqShifts = [...]int{7, 14, 21}

// idSpan is how many ids a counted range holds after a split. It splits at twice that.
const idSpan = 1024

// countDeltas collects a batch's changes to the running totals, so that each total is written once.
type countDeltas struct {
	seqs [len(seqShifts)]map[int64]int
	ids  []idChange
}

type idChange struct {
	id          string
	live, total int
}

func (t *countDeltas) countKey(key int64, delta int) {
	for level, shift := range seqShifts {
		if t.seqs[level] == nil {
			t.seqs[level] = map[int64]int{}
		}
		t.seqs[level][key>>shift] += delta
	}
}

func (t *countDeltas) save(c *conn, db DB) error {
	for level, buckets := range t.seqs {
		for bucket, delta := range buckets {
			if err := addToSeqCount(c, seqShifts[level], bucket, delta); err != nil {
				return err
			}
		}
	}
	slices.SortFunc(t.ids, func(a, b idChange) int { return strings.Compare(b.id, a.id) })
	for rest := t.ids; len(rest) > 0; {
		r, err := idRangeOf(c, db, rest[0].id)
		if err != nil {
			return err
		}
		first, live, total := r.text(0), r.int(1), r.int(2)
		for ; len(rest) > 0 && rest[0].id >= first; rest = rest[1:] {
			live += int64(rest[0].live)
			total += int64(rest[0].total)
		}
		if err := saveIDRange(c, db, first, live, total); err != nil {
			return err
		}
	}
	return nil
}

func addToSeqCount(c *conn, shift int, bucket int64, delta int) error {
	if delta == 0 {
		return nil
	}
	err := c.exec(`INSERT INTO seq_counts VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count`, shift, bucket, delta)
	if err != nil || delta > 0 {
		return err
	}
	return c.exec(`DELETE FROM seq_counts WHERE shift = ? AND bucket = ? AND count = 0`, shift, bucket)
}

func idRangeOf(c *conn, db DB, id string) (row, error) {
	r, err := c.one(`SELECT first, live, total FROM id_counts WHERE db = ? AND first <= ? ORDER BY first DESC`, int64(db), id)
	if r == nil && err == nil {
		return nil, ErrNoDatabase
	}
	return r, err
}

func saveIDRange(c *conn, db DB, first string, live, total int64) error {
	const save = `REPLACE INTO id_counts VALUES (?, ?, ?, ?)`
	for total >= 2*idSpan {
		r, err := c.one(`SELECT max(id), sum(NOT deleted) FROM (SELECT id, deleted FROM documents WHERE db = ? AND id >= ? ORDER BY id LIMIT 1024)`, int64(db), first)
		if err != nil {
			return err
		}
		if err := c.exec(save, int64(db), first, r.int(1), idSpan); err != nil {
			return err
		}
		first, live, total = After(r.text(0)), live-r.int(1), total-idSpan
	}
	return c.exec(save, int64(db), first, live, total)
}

// forgetIDRange joins the range that begins after an id to the one before it, since its name would keep that id.
func forgetIDRange(c *conn, db DB, id string) error {
	r, err := c.one(`DELETE FROM id_counts WHERE db = ? AND first = ? RETURNING live, total`, int64(db), After(id))
	if r == nil {
		return err
	}
	return c.exec(`UPDATE id_counts SET live = live + ?3, total = total + ?4
		WHERE db = ?1 AND first = (SELECT max(first) FROM id_counts WHERE db = ?1 AND first <= ?2)`, int64(db), id, r.int(0), r.int(1))
}

// CountBelow returns how many live documents have an id below the one given.
func (s Snapshot) CountBelow(db DB, id string) (int64, error) {
	r, err := idRangeOf(s.c, db, id)
	if err != nil {
		return 0, err
	}
	return s.c.number(`SELECT (SELECT coalesce(sum(live), 0) FROM id_counts WHERE db = ?1 AND first < ?2)
		+ (SELECT count(*) FROM documents WHERE db = ?1 AND id >= ?2 AND id < ?3 AND deleted = 0)`, int64(db), r.text(0), id)
}

// CountSince returns how many documents have changed after a sequence: those to
// the end of its span, then whole spans to the end of the next larger one, and so on.
func (s Snapshot) CountSince(db DB, seq int64) (int64, error) {
	key := db.key(seq)
	count, err := s.c.number(`SELECT count(*) FROM documents WHERE key > ? AND key <= ?`, key, key|(1<<seqShifts[0]-1))
	for level := 0; level < len(seqShifts) && err == nil; level++ {
		shift, outer := seqShifts[level], counterBits
		if level+1 < len(seqShifts) {
			outer = seqShifts[level+1]
		}
		var more int64
		more, err = s.c.number(`SELECT sum(count) FROM seq_counts WHERE shift = ? AND bucket > ? AND bucket <= ?`,
			shift, key>>shift, (key|(1<<outer-1))>>shift)
		count += more
	}
	return count, err
}
