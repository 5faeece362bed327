package events

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"

	"couchgate/internal/protocol/apierr"
)

// Position is a place in the log. The zero value is its beginning.
type Position struct {
	batch int64
	// index counts the batch's events that lie before the position.
	index int
	// stamp is the batch's. A log that was restored from a backup reuses numbers, but not stamps.
	stamp string
}

var positionForm = regexp.MustCompile(`^(\d{1,15})-(\d{1,6})-([a-z2-7]{8})$`)

func (p Position) String() string {
	if p.stamp == "" {
		return "0"
	}
	return fmt.Sprintf("%d-%d-%s", p.batch, p.index, p.stamp)
}

// Compare orders two positions in one log.
func (p Position) Compare(other Position) int {
	return cmp.Or(cmp.Compare(p.batch, other.batch), cmp.Compare(p.index, other.index))
}

// MarshalText writes what String does.
func (p Position) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads what String wrote.
func (p *Position) UnmarshalText(text []byte) error {
	parts := positionForm.FindStringSubmatch(string(text))
	switch {
	case string(text) == "0":
		*p = Position{}
	case parts == nil:
		return apierr.BadRequest("the parameter since must be 0, now, or a last_seq of this feed")
	default:
		// The pattern admits only numbers that fit.
		p.batch, _ = strconv.ParseInt(parts[1], 10, 64)
		p.index, _ = strconv.Atoi(parts[2])
		p.stamp = parts[3]
	}
	return nil
}
