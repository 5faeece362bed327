package copies

import (
	"context"
	"hash/maphash"
	"net/http"
	"time"

	"couchgate/acl/rules"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	// PositionID is out of clients' reach, since the ids of their _local documents in a copy all get a prefix.
	PositionID   = "_local/couchgate-position"
	positionPath = "/" + PositionID
	// rowsBetweenSaves is the most work that is repeated when a position is lost from memory.
	rowsBetweenSaves = 200
	// maxListed is the most documents that one copy's state lists. Of a larger copy, the store is asked each time.
	maxListed = 100_000
	// stateWeight is what a state costs beside its list, counted in documents.
	stateWeight = 25
)

// position is how far a copy has been checked. An empty sequence is the start.
type position struct {
	Fingerprint string `json:"fingerprint"`
	SourceSeq   string `json:"source_seq"`
	CopySeq     string `json:"copy_seq"`
}

// state is what an instance remembers of a copy. Only the holder of the copy's lock may use it.
type state struct {
	position
	unsavedRows int
	// sourceRead and copyRead are when the last reads began that reached the end of each one's changes.
	sourceRead, copyRead time.Time
	// held lists the copy's documents, so that a write that means nothing to this user costs no request.
	// It is nil until it is needed, and for a copy that is too large.
	held     map[uint64]summary
	tooLarge bool
	// checkpoints holds the ids of those that are known not to be from before the read rule.
	checkpoints []string
	// listed is len(held) as the cache last saw it.
	listed int
}

func (s *state) weight() int { return stateWeight + s.listed }

// summary describes a document's leaves in the copy.
type summary struct {
	// leaves is a digest of their revisions as they were after our last check, or 0 if we made none.
	leaves uint64
	live   bool
}

var seed = maphash.MakeSeed()

func keyOf(text string) uint64 { return maphash.String(seed, text) }

// digestOf does not depend on the order of the revisions.
func digestOf(revs []string) (digest uint64) {
	for _, rev := range revs {
		digest += keyOf(rev)
	}
	return digest
}

func summarize(tree []leaves.Leaf) summary {
	revs := make([]string, len(tree))
	for i, leaf := range tree {
		revs[i] = leaf.Rev()
	}
	return summary{digestOf(revs), !leaves.Winner(tree).Deleted}
}

// lookUp returns what is known of a document in the copy. absent is true only if the copy is known to lack it.
func (s *state) lookUp(id string) (doc summary, absent bool) {
	if s.held == nil {
		return summary{live: true}, false
	}
	doc, found := s.held[keyOf(id)]
	return doc, !found
}

func (s *state) note(id string, doc summary) {
	if s.held == nil {
		return
	}
	if s.held[keyOf(id)] = doc; len(s.held) > maxListed {
		s.held, s.tooLarge = nil, true
	}
}

// pass is work on one copy, under its lock and with one judge.
type pass struct {
	*Copy
	*state
	ctx   context.Context
	judge *rules.Judge
}

func (c *Copy) beginPass(ctx context.Context) (*pass, error) {
	judge, fingerprint, err := c.access(ctx)
	if err != nil {
		return nil, err
	}
	p := &pass{Copy: c, ctx: ctx, judge: judge}
	if p.state, _ = c.service.states.Get(c.db.Name); p.state == nil {
		if err := c.service.opts.Store.EnsureUserDatabase(ctx, c.description); err != nil {
			return nil, err
		}
		p.state = new(state)
		if err := c.db.Call(ctx, http.MethodGet, positionPath, nil, &p.position); err != nil && transfer.Status(err) != http.StatusNotFound {
			return nil, err
		}
	}
	if p.Fingerprint != fingerprint {
		p.startOver(fingerprint)
	}
	return p, nil
}

// startOver has every document of the source and of the copy checked again.
func (p *pass) startOver(fingerprint string) {
	p.state = &state{position: position{Fingerprint: fingerprint}}
}

func (p *pass) remember() {
	if cached, _ := p.service.states.Get(p.db.Name); cached != p.state || p.listed != len(p.held) {
		p.listed = len(p.held)
		p.service.states.Set(p.db.Name, p.state)
	}
}

// advance counts rows that are done, and stores the position now and then.
func (p *pass) advance(rows int) error {
	if p.unsavedRows += rows; p.unsavedRows < rowsBetweenSaves {
		return nil
	}
	p.unsavedRows = 0
	return p.db.Call(p.ctx, http.MethodPut, positionPath, p.position, nil)
}

// listHeld fills the list of the copy's documents, if that has not been done.
func (p *pass) listHeld() error {
	if p.held != nil || p.tooLarge {
		return nil
	}
	p.held = map[uint64]summary{}
	// With no position in the copy's changes, reading those will list its documents.
	for since, more := "", p.CopySeq != ""; more && p.held != nil; {
		page, err := readPage(p.ctx, p.db, since, false)
		if err != nil {
			p.held = nil
			return err
		}
		for _, row := range page.rows {
			p.note(row.id, summary{live: !row.deleted})
		}
		since, more = page.seq, page.more
	}
	return nil
}
