package merge

import (
	"cmp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/sergi/go-diff/diffmatchpatch"
)

// differ compares lines. It is bounded by steps and not by a clock, so that every instance gets the same result.
type differ struct{ steps int }

// newDiffer allows for about 4,000 lines between the first and the last difference.
func newDiffer() *differ { return &differ{steps: 64 << 20} }

// hunk replaces the lines from start up to end.
type hunk struct {
	start, end int
	lines      []string
	isEdit     bool
}

// hunks lists what makes b of a. Past the bound, all between the first and the last difference is one hunk.
func (d *differ) hunks(a, b []string) (hunks []hunk) {
	at := 0
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		a, b, at = a[1:], b[1:], at+1
	}
	for len(a) > 0 && len(b) > 0 && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	steps := (len(a) + len(b)) * (len(a) + len(b))
	if steps > d.steps {
		return []hunk{{start: at, end: at + len(a), lines: b}}
	}
	d.steps -= steps
	// The library compares characters, so each distinct line becomes one.
	symbols := map[string]rune{}
	encode := func(lines []string) (text []rune) {
		for _, line := range lines {
			symbols[line] = cmp.Or(symbols[line], rune(len(symbols)+1))
			text = append(text, symbols[line])
		}
		return text
	}
	library := diffmatchpatch.New()
	library.DiffTimeout = 0
	for _, diff := range library.DiffMainRunes(encode(a), encode(b), false) {
		count := utf8.RuneCountInString(diff.Text)
		if diff.Type == diffmatchpatch.DiffEqual {
			at, b = at+count, b[count:]
			continue
		}
		if len(hunks) == 0 || hunks[len(hunks)-1].end < at {
			hunks = append(hunks, hunk{start: at, end: at})
		}
		if last := &hunks[len(hunks)-1]; diff.Type == diffmatchpatch.DiffDelete {
			at += count
			last.end = at
		} else {
			last.lines, b = append(last.lines, b[:count]...), b[count:]
		}
	}
	return hunks
}

// mergeText drops each line that either side removed, and keeps each that either wrote.
func (d *differ) mergeText(base, edit, current string) string {
	was := linesOf(base)
	hunks := d.hunks(was, linesOf(current))
	for _, h := range d.hunks(was, linesOf(edit)) {
		h.isEdit = true
		hunks = append(hunks, h)
	}
	slices.SortStableFunc(hunks, func(a, b hunk) int { return cmp.Or(a.start-b.start, a.end-b.end) })
	var merged []string
	for done := 0; ; {
		if len(hunks) == 0 {
			return strings.Join(append(merged, was[done:]...), "\n")
		}
		merged, done = append(merged, was[done:hunks[0].start]...), hunks[0].end
		// Hunks that share a line are taken together, and so are two insertions at one place.
		count := 0
		for ; count < len(hunks) && (hunks[count].start < done || hunks[count].end == done); count++ {
			done = max(done, hunks[count].end)
		}
		// The side that begins earlier comes first. On the same line, that is the current document.
		editIsFirst := hunks[0].isEdit && (count == 1 || hunks[1].isEdit || hunks[0].start < hunks[1].start)
		var first, second []string
		for _, h := range hunks[:count] {
			if h.isEdit == editIsFirst {
				first = append(first, h.lines...)
			} else {
				second = append(second, h.lines...)
			}
		}
		merged, hunks = append(merged, d.union(first, second)...), hunks[count:]
	}
}

// union gives the lines of a and of b, and those that they share once.
func (d *differ) union(a, b []string) (lines []string) {
	if len(a) == 0 || len(b) == 0 {
		return slices.Concat(a, b)
	}
	done := 0
	for _, h := range d.hunks(a, b) {
		lines, done = append(append(lines, a[done:h.end]...), h.lines...), h.end
	}
	return append(lines, a[done:]...)
}

func linesOf(text string) []string {
	if text == "" {
		return nil
	}
	return strings.Split(text, "\n")
}
