package rules

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/transfer"
)

var (
	errNotAMember = apierr.Forbidden("you are not a member of this tenant")
	errNoSubset   = apierr.New(http.StatusGone, "subset_ended", "there is no such subset, or it has ended; define it with PUT _select")
)

// Reader serves a database as if it held only what a user may read, or what one of their subsets selects of that.
type Reader struct {
	*Gate
	key index.Key
	// source is where revisions are read.
	source transfer.Database
}

// Reader catches up, and returns the reader with a key. It reads revisions through transport, unless that is nil.
func (g *Gate) Reader(ctx context.Context, key index.Key, transport http.RoundTripper) (*Reader, error) {
	return g.reader(ctx, key, transport, true)
}

// moment is how long ago a recent round may have been.
const moment = 2 * time.Second

// RecentReader is Reader, but does not catch up if that was done a moment ago and the tenant has not changed since.
func (g *Gate) RecentReader(ctx context.Context, key index.Key, transport http.RoundTripper) (*Reader, error) {
	tenant, err := g.opts.Registry.Tenant(ctx, g.Tenant)
	if err != nil {
		return nil, err
	}
	g.state.Lock()
	isRecent := tenant != nil && tenant.StoreRev == g.recent.tenantRev && time.Since(g.recent.at) < moment
	g.state.Unlock()
	return g.reader(ctx, key, transport, !isRecent)
}

func (g *Gate) reader(ctx context.Context, key index.Key, transport http.RoundTripper, catchUp bool) (*Reader, error) {
	r := &Reader{g, index.Key{User: key.User, Subset: strings.Clone(key.Subset)}, g.source}
	if transport != nil {
		r.source.Transport = transport
	}
	// The first round may find that someone who has left and come back is a new reader.
	for range 2 {
		g.state.Lock()
		known, w := g.hasReader(r.key), g.noteUse(r.key)
		g.state.Unlock()
		if !known && key.Subset == "" {
			w = &wish{add: func(d *draft) error { d.wanted = append(d.wanted, r.key); return nil }}
		}
		if catchUp || !known {
			if err := g.await(ctx, true, w); err != nil {
				return nil, err
			}
		}
		if err := r.view(func(index.View) {}); err == nil || key.Subset != "" {
			return r, err
		}
	}
	return nil, errNotAMember
}

// view runs look while the index cannot change.
func (r *Reader) view(look func(index.View)) error {
	r.state.Lock()
	defer r.state.Unlock()
	v, found := r.index.View(r.key)
	switch {
	case found:
		look(v)
		return nil
	case r.key.Subset != "":
		return errNoSubset
	}
	// A refusal would end a sync, and the next request finds out whether it is one.
	return apierr.Unavailable("the database", errors.New("the caller's membership changed during the request"))
}

// Show returns documents as the reader sees them.
func (r *Reader) Show(ids ...string) ([]index.Shown, error) {
	shown := make([]index.Shown, len(ids))
	err := r.view(func(v index.View) {
		for i, id := range ids {
			// A pull names a document once for each of its leaves, and showing it takes time for each too.
			if i > 0 && id == ids[i-1] {
				shown[i] = shown[i-1]
			} else {
				shown[i] = v.Show(id)
			}
		}
	})
	return shown, err
}

// LiveIDs lists the reader's live documents whose ids have a prefix, in order.
func (r *Reader) LiveIDs(prefix string) (ids []string, err error) {
	err = r.view(func(v index.View) { ids = v.LiveIDs(prefix) })
	return ids, err
}

// MayRead applies the read rule to any version of a document.
func (r *Reader) MayRead(doc string) (may bool) {
	_ = r.view(func(v index.View) { may = v.ReadsEverything() || v.Judge().Read(doc, v) == nil }) // Someone who is gone reads nothing.
	return may
}

// StillReadsEverything is Info's Everything, after every loss of access that has been acknowledged by now.
func (r *Reader) StillReadsEverything(ctx context.Context) (bool, error) {
	if err := r.opts.Registry.WaitForRevocations(ctx); err != nil {
		return false, err
	}
	inForce, err := r.rulesInForce(ctx)
	if err != nil {
		return false, err
	}
	tenant, err := r.opts.Registry.Tenant(ctx, r.Tenant)
	if tenant.Access(r.key.User).Role == "" {
		return false, err
	}
	subject, err := r.subjectOf(ctx, tenant, r.key.User, inForce.App.ReadUsesUserRecord())
	return err == nil && inForce.App.For(subject).ReadsEverything(), err
}

// Info is what a reader is told of the database as a whole.
type Info struct {
	Live, Deleted int
	Seq           string
	// Tag changes whenever what the reader's devices remember of the database is void.
	Tag        string
	Everything bool
}

// Info counts the reader's documents.
func (r *Reader) Info() (info Info, err error) {
	err = r.view(func(v index.View) {
		info = Info{Seq: r.sequences(v).format(r.head.Seq), Tag: r.sequences(v).tag, Everything: v.ReadsEverything()}
		info.Live, info.Deleted = v.Count()
	})
	return info, err
}

// Tag is Info's, without the counting.
func (r *Reader) Tag() (tag string, err error) {
	err = r.view(func(v index.View) { tag = r.sequences(v).tag })
	return tag, err
}

// sequences writes and reads a reader's sequences: the index's own, a hyphen, and the reader's tag. One that a full
// disk has kept from the journal goes on with where to resume on an instance that has not given it out.
type sequences struct {
	tag, unsavedID string
	saved, last    int64
}

// sequences needs the state's lock.
func (r *Reader) sequences(v index.View) sequences {
	s := sequences{tag: r.head.Epoch + strconv.Itoa(int(v.Number)), unsavedID: r.unsavedID, saved: r.head.Seq, last: r.head.Seq}
	if r.unsaved != nil {
		s.saved = r.savedSeq
	}
	return s
}

func (s sequences) format(seq int64) string {
	if seq > s.saved {
		return fmt.Sprintf("%d-%s.%s.%d", seq, s.tag, s.unsavedID, s.saved)
	}
	return strconv.FormatInt(seq, 10) + "-" + s.tag
}

// parse gives 0 for a sequence that is not this reader's, so that their device compares everything again.
func (s sequences) parse(since string) int64 {
	if since == "now" {
		return s.last
	}
	number, rest, _ := strings.Cut(since, "-")
	parts := strings.Split(rest, ".")
	if len(parts) == 3 && parts[1] != s.unsavedID {
		number = parts[2]
	}
	if seq, _ := strconv.ParseInt(number, 10, 64); parts[0] == s.tag && seq <= s.last {
		return seq
	}
	return 0
}

// Changes is a stretch of a reader's changes.
type Changes struct {
	Rows []Change
	// LastSeq is where the next stretch begins, and Pending how many rows follow.
	LastSeq string
	Pending int
	// News is closed when there may be more.
	News <-chan struct{}
}

// Change is a row of a reader's changes.
type Change struct {
	index.Shown
	Seq string
}

// Changes returns up to limit rows after since. With descending it goes back from there, or from the end if since is empty.
// wanted, unless it is nil, picks the ids.
func (r *Reader) Changes(since string, descending bool, limit int, wanted func(id string) bool) (changes Changes, err error) {
	var failure error
	err = r.view(func(v index.View) {
		seqs := r.sequences(v)
		from := seqs.parse(since)
		if descending && since == "" {
			from = math.MaxInt64
		}
		rows, pending := v.Changes(from, descending, limit, wanted)
		changes, failure = Changes{Rows: make([]Change, len(rows)), Pending: pending, News: r.news}, r.failure
		for i, row := range rows {
			from, changes.Rows[i] = row.Seq, Change{row, seqs.format(row.Seq)}
		}
		if pending == 0 && !descending || from > seqs.last {
			from = seqs.last
		}
		changes.LastSeq = seqs.format(from)
	})
	if err == nil {
		err = failure
	}
	return changes, err
}
