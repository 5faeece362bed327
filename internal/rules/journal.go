package rules

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/tidwall/gjson"

	"couchgate/internal/registry/records"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// The journal is a database beside the source, which holds the index's entries. One document, the head, has the latest
// and lists the segments that hold the rest:
//
//	segment, commits 1 to 900   segment, 901 to 932   head: commits 933 and 934, the claims, the source's sequence
//
// A commit replaces the head by compare-and-swap, so all instances agree on one order. Segments never change.
// When there are many, the newer ones are replaced by one with just the entries that still count.

const (
	journalFormat = 1
	headID        = "head"
	// The head is written whole with each commit, so little stays in it.
	maxTailBytes, maxTailCommits = 16 << 10, 32
	maxSegments                  = 12
	// partBytes keeps each document of a segment well below the store's limit.
	partBytes = 2 << 20
	// strayAfter is the age at which a part that no head lists cannot be of a commit that is under way.
	strayAfter = time.Hour
)

type head struct {
	Rev       string   `json:"_rev,omitempty"`
	Conflicts []string `json:"_conflicts,omitempty"`
	Format    int      `json:"format"`
	// Origin names this journal. Epoch changes whenever the sequences that devices hold may mean something else.
	Origin string `json:"origin"`
	Epoch  string `json:"epoch"`
	Commit int64  `json:"commit"`
	Seq    int64  `json:"seq"`
	// SourceSeq is how far the source's changes have been read, and Purges how many purges it had by then.
	SourceSeq  string `json:"source_seq"`
	Purges     int64  `json:"purges,omitempty"`
	LastReader int32  `json:"last_reader,omitempty"`
	// Restored is the time of the last restore that the index has been compared after. Times are in milliseconds since 1970.
	Restored        int64 `json:"restored,omitempty"`
	RecoveringUntil int64 `json:"recovering_until,omitempty"`

	Claims   []claim   `json:"claims,omitempty"`
	Segments []segment `json:"segments,omitempty"`
	Tail     []commit  `json:"tail,omitempty"`
}

// commit holds its entries as lines of JSON.
type commit struct {
	Number  int64  `json:"number"`
	Entries string `json:"entries"`
}

// segment holds the entries of the commits that follow After, up to Last.
type segment struct {
	After int64    `json:"after"`
	Last  int64    `json:"last"`
	Bytes int      `json:"bytes"`
	Parts []string `json:"parts"`
}

type part struct {
	Data []byte `json:"data"`
}

var (
	// errOvertaken says that another instance has committed first.
	errOvertaken = errors.New("the index was changed by another instance")
	errNoSegment = errors.New("a part of the index is missing")
)

type journal struct {
	gate   *Gate
	db     transfer.Database
	locker *records.Locker
}

func newJournal(g *Gate) *journal {
	name := g.opts.Store.UserDatabaseName(g.describe(couch.Index, ""))
	return &journal{g, transfer.Database{Transport: g.transport(couch.AsAdmin), Name: name}, records.NewLocker(g.opts.Store.Admin().DB(name), g.opts.Logger)}
}

func randomID() string { return strings.ToLower(rand.Text()[:8]) }

// readHead returns the zero value if there is no journal yet. It spares decoding the head that is known.
func (j *journal) readHead(ctx context.Context, known head) (h head, err error) {
	text, err := untilAnswered(ctx, func(ctx context.Context) (string, error) {
		return j.db.Fetch(ctx, http.MethodGet, "/"+headID+"?conflicts=true", nil, leaves.ReplyLimit(1))
	})
	switch {
	case transfer.IsMissing(err):
		return head{}, nil
	case err != nil:
		return head{}, err
	case gjson.Get(text, "_rev").Str == known.Rev && len(known.Conflicts) == 0 && !gjson.Get(text, "_conflicts").Exists():
		return known, nil
	}
	if err = json.Unmarshal([]byte(text), &h); err == nil && h.Format > journalFormat {
		err = fmt.Errorf("%s has format %d, and this couchgate knows only %d; upgrade it", j.db.Name, h.Format, journalFormat)
	}
	return h, err
}

// replay hands over the entries that follow a commit, in order. It may repeat some that came before.
func (j *journal) replay(ctx context.Context, h head, after int64, apply func(commit int64, entries []index.Entry) error) error {
	each := func(last int64, lines io.Reader) error {
		var entries []index.Entry
		for decoder := json.NewDecoder(lines); decoder.More(); {
			entries = append(entries, index.Entry{})
			if err := decoder.Decode(&entries[len(entries)-1]); err != nil {
				return fmt.Errorf("reading %s: %w", j.db.Name, err)
			}
		}
		return apply(last, entries)
	}
	for _, s := range h.Segments {
		if s.Last <= after {
			continue
		}
		var packed bytes.Buffer
		for _, id := range s.Parts {
			var p part
			if err := j.db.Call(ctx, http.MethodGet, couch.Path(id), nil, &p); transfer.IsMissing(err) {
				return errNoSegment
			} else if err != nil {
				return err
			}
			packed.Write(p.Data)
		}
		if err := each(s.Last, s2.NewReader(&packed)); err != nil {
			return err
		}
	}
	for _, c := range h.Tail {
		if c.Number > after {
			if err := each(c.Number, strings.NewReader(c.Entries)); err != nil {
				return err
			}
		}
	}
	return nil
}

func encodeEntries(entries []index.Entry) string {
	var lines strings.Builder
	encoder := json.NewEncoder(&lines)
	encoder.SetEscapeHTML(false)
	for _, e := range entries {
		_ = encoder.Encode(e) // It holds only text and numbers.
	}
	return lines.String()
}

// commit stores h, which still has the revision, the segments and the tail of the head before it, with new entries.
// since gives the entries in force that were set after a commit. With rewrite, no replaced entry stays in any segment.
func (j *journal) commit(ctx context.Context, h head, entries []index.Entry, since func(commit int64) []index.Entry, rewrite bool) (head, error) {
	if h.Rev == "" {
		if err := j.create(ctx); err != nil {
			return h, err
		}
	}
	old := h
	var err error
	if rewrite || len(h.Segments) >= maxSegments {
		if h, err = j.merge(ctx, h, since, rewrite); err != nil {
			return h, err
		}
	}
	h.Format, h.Commit, h.Conflicts = journalFormat, h.Commit+1, nil
	if len(entries) > 0 {
		h.Tail = append(slices.Clip(h.Tail), commit{h.Commit, encodeEntries(entries)})
	}
	var lines strings.Builder
	for _, c := range h.Tail {
		lines.WriteString(c.Entries)
	}
	if lines.Len() > maxTailBytes || len(h.Tail) > maxTailCommits {
		s, err := j.writeSegment(ctx, segment{After: h.Tail[0].Number - 1, Last: h.Commit}, lines.String())
		if err != nil {
			return h, err
		}
		h.Segments, h.Tail = append(slices.Clip(h.Segments), s), nil
	}
	err = j.locker.WriteOver(ctx, headID, h.Rev, func(ctx context.Context) error {
		var written struct{ Rev string }
		err := j.db.Call(ctx, http.MethodPut, "/"+headID, h, &written)
		h.Rev = written.Rev
		return err
	})
	if errors.Is(err, records.ErrStale) || transfer.Status(err) == http.StatusConflict || transfer.IsMissing(err) {
		// On a cluster, one replica may have taken the head all the same.
		if !j.gate.clustered.Load() {
			j.deleteParts(ctx, h, old)
		}
		return h, errOvertaken
	} else if err == nil {
		j.deleteParts(ctx, old, h)
	}
	return h, err
}

func (j *journal) create(ctx context.Context) error {
	if err := j.gate.opts.Store.EnsureUserDatabase(ctx, j.gate.describe(couch.Index, "")); err != nil || j.gate.clustered.Load() {
		return err
	}
	// The store rewrites a document's list of revisions with each write. Only replicas need a long one.
	return j.db.Call(ctx, http.MethodPut, "/_revs_limit", 10, nil)
}

// merge replaces the tail and the newer segments by one. It leaves a segment that is much
// larger than all that follow it, so an entry is written again only a few times.
func (j *journal) merge(ctx context.Context, h head, since func(commit int64) []index.Entry, all bool) (head, error) {
	kept, merged := len(h.Segments), 0
	for ; kept > 0 && (all || kept > maxSegments/2 || h.Segments[kept-1].Bytes <= merged); kept-- {
		merged += h.Segments[kept-1].Bytes
	}
	s := segment{Last: h.Commit}
	if kept > 0 {
		s.After = h.Segments[kept-1].Last
	}
	s, err := j.writeSegment(ctx, s, encodeEntries(since(s.After)))
	h.Segments, h.Tail = append(slices.Clone(h.Segments[:kept]), s), nil
	return h, err
}

func (j *journal) writeSegment(ctx context.Context, s segment, lines string) (segment, error) {
	var packed bytes.Buffer
	packer := s2.NewWriter(&packed, s2.WriterConcurrency(1), s2.WriterBlockSize(64<<10))
	_, _ = io.WriteString(packer, lines) // Memory takes any write.
	_ = packer.Close()
	s.Bytes = len(lines)
	for data := range slices.Chunk(packed.Bytes(), partBytes) {
		id := partID(time.Now()) + randomID()
		if err := j.db.Call(ctx, http.MethodPut, "/"+id, part{data}, nil); transfer.IsMissing(err) {
			return s, errOvertaken
		} else if err != nil {
			return s, err
		}
		s.Parts = append(s.Parts, id)
	}
	return s, nil
}

// partID begins the id of a part that is written at this time. Ids sort by age.
func partID(at time.Time) string { return fmt.Sprintf("part-%014d-", at.UnixMilli()) }

func (h head) parts() (ids []string) {
	for _, s := range h.Segments {
		ids = append(ids, s.Parts...)
	}
	return ids
}

// deleteParts deletes those that one head has and another has not, and with them any that a crash has left behind.
func (j *journal) deleteParts(ctx context.Context, of, notOf head) {
	needed := notOf.parts()
	unneeded := slices.DeleteFunc(of.parts(), func(id string) bool { return slices.Contains(needed, id) })
	if len(unneeded) == 0 {
		return
	}
	var listed struct {
		Rows []struct {
			ID    string
			Value struct{ Rev string }
		}
	}
	err := j.db.Call(ctx, http.MethodGet, "/_all_docs", nil, &listed)
	var deletions []map[string]any
	for _, row := range listed.Rows {
		stray := of.Commit < notOf.Commit && row.ID != headID && row.ID < partID(time.Now().Add(-strayAfter)) && !slices.Contains(needed, row.ID)
		if stray || slices.Contains(unneeded, row.ID) {
			deletions = append(deletions, deletion(row.ID, row.Value.Rev))
		}
	}
	if err = errors.Join(err, j.delete(ctx, deletions)); err != nil && !transfer.IsMissing(err) {
		j.gate.opts.Logger.DebugContext(ctx, "unneeded parts of an index are left for later", "error", err)
	}
}

func deletion(id, rev string) map[string]any {
	return map[string]any{"_id": id, "_rev": rev, "_deleted": true}
}

func (j *journal) delete(ctx context.Context, deletions []map[string]any) error {
	if len(deletions) == 0 {
		return nil
	}
	return j.db.Call(ctx, http.MethodPost, "/_bulk_docs", map[string]any{"docs": deletions}, nil)
}
