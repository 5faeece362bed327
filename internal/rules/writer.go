package rules

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	eval "couchgate/acl/rules"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/transfer"
)

// maxClaimWait is how long a write waits for others who are writing the same documents.
const maxClaimWait = 30 * time.Second

// Sender posts the body that encode writes to the source's _bulk_docs, and returns the rows of the reply.
type Sender func(ctx context.Context, encode func(*bufio.Writer) error) ([]Result, error)

// Result is a row of _bulk_docs' reply.
type Result struct {
	OK     bool   `json:"ok,omitempty"`
	ID     string `json:"id"`
	Rev    string `json:"rev,omitempty"`
	Error  string `json:"error,omitempty"`
	Reason string `json:"reason,omitempty"`
	// Waiting marks a push that is yet to be judged.
	Waiting bool `json:"waiting,omitempty"`
}

// Writer stores one caller's edits. It is for one goroutine.
type Writer struct {
	*Gate
	key index.Key
	// ruled is false for an API key, the console and the operator, whose edits are neither merged nor judged.
	ruled bool
	send  Sender
	// again marks edits that have been judged before, and releasing those that have been waiting.
	again, releasing bool

	// These are renewed for each pass. reader is nil unless the writer is ruled.
	reader  *Reader
	app     *eval.App
	merges  bool
	judge   *eval.Judge
	role    ident.Role
	now     time.Time
	settled []*proposal
	// confirmed says that the registry has been read past its cache, which a refusal needs.
	confirmed bool
	// ahead is set if the pass has not waited for a round. See next_batch.go.
	ahead *footing
}

// Writer returns a user's writer, for their own reader or a subset. Without send, it writes straight to the store.
func (g *Gate) Writer(key index.Key, send Sender) *Writer {
	w := g.UnruledWriter(key.User, send)
	w.key, w.ruled = key, true
	return w
}

// UnruledWriter returns a writer that no rule applies to. by names it in the history.
func (g *Gate) UnruledWriter(by ident.UserID, send Sender) *Writer {
	if send == nil {
		send = g.sendDirectly
	}
	return &Writer{Gate: g, key: index.Key{User: by}, send: send}
}

func (g *Gate) sendDirectly(ctx context.Context, encode func(*bufio.Writer) error) (results []Result, err error) {
	var body bytes.Buffer
	out := bufio.NewWriter(&body)
	if err := cmp.Or(encode(out), out.Flush()); err != nil {
		return nil, err
	}
	err = g.source.Call(ctx, http.MethodPost, "/_bulk_docs", json.RawMessage(body.Bytes()), &results)
	return results, err
}

// Write gives each edit that has no Refusal yet its outcome. After an error some may have been stored, and a push can be sent again.
func (w *Writer) Write(ctx context.Context, all []*edits.Edit) error {
	var open []*proposal
	var others []*edits.Edit
	for _, e := range all {
		if e.Refusal == nil && e.IsOrdinary() {
			open = append(open, &proposal{Edit: e})
		} else if e.Refusal == nil {
			others = append(others, e)
		}
	}
	w.settled = nil
	err := w.writeOrdinary(ctx, open)
	if err == nil {
		err = w.writeOthers(ctx, others)
	}
	if err == nil {
		err = w.settle(ctx)
	}
	if err == nil && !w.releasing {
		w.releaseFor(ctx, all)
	}
	return transfer.PublicError(err)
}

// writeOrdinary takes the edits through as many passes as they need. A pass writes each document at most once.
func (w *Writer) writeOrdinary(ctx context.Context, open []*proposal) error {
	stalledSince := time.Now()
	defer func() { w.ahead = nil }()
	for most := len(open); len(open) > 0; {
		w.ahead = w.mayGoAhead(open)
		if err := w.refresh(ctx); err != nil {
			return err
		}
		count, settled := min(most, len(open)), len(w.settled)
		again, err := w.pass(ctx, open[:count])
		switch tooLarge := transfer.Status(err) == http.StatusRequestEntityTooLarge; {
		case count > 1 && (tooLarge || errors.Is(err, transfer.ErrTooLong)):
			most = count / 2
			continue
		case tooLarge:
			open[0].refuse(errTooLarge)
			w.settled = append(w.settled, open[0])
		case err != nil:
			return err
		}
		open = append(again, open[count:]...)
		switch stalled := time.Since(stalledSince); {
		case len(w.settled) > settled:
			stalledSince = time.Now()
		case stalled > maxClaimWait:
			return apierr.Unavailable("the document", errors.New("others keep writing it"))
		case slices.ContainsFunc(again, func(p *proposal) bool { return p.outcome == toStore }):
			if err := limit.SleepContext(ctx, rand.N(time.Millisecond+min(stalled/2, 200*time.Millisecond))); err != nil {
				return err
			}
		}
	}
	return nil
}

// refresh catches up, unless the pass may go ahead, and takes the rights and the rules as they are now.
func (w *Writer) refresh(ctx context.Context) (err error) {
	switch {
	case w.ahead != nil:
		w.reader, err = w.RecentReader(ctx, w.key, nil)
	case w.ruled:
		w.reader, err = w.Reader(ctx, w.key, nil)
	default:
		err = w.CatchUp(ctx)
	}
	if err != nil {
		return err
	}
	inForce, err := w.rulesInForce(ctx)
	if err != nil {
		return err
	}
	w.app, w.merges, w.now = inForce.App, inForce.Merges, time.Now()
	subject := eval.Subject{User: w.key.User, Role: ident.Member, Tenant: w.Tenant}
	if w.ruled {
		tenant, err := w.opts.Registry.Tenant(ctx, w.Tenant)
		if err != nil || tenant == nil {
			return cmp.Or[error](err, errNotAMember)
		}
		if subject, err = w.subjectOf(ctx, tenant, w.key.User, true); err != nil {
			return err
		}
	}
	w.judge, w.role = w.app.For(subject), subject.Role
	return nil
}

// pass decides and stores some edits, and returns those that need another pass.
func (w *Writer) pass(ctx context.Context, some []*proposal) (again []*proposal, err error) {
	for _, p := range some {
		*p = proposal{Edit: p.Edit}
		p.Refusal = nil
	}
	defer w.returnNumbers(some)
	err = w.decide(ctx, some)
	if w.ahead != nil && (err != nil || slices.ContainsFunc(some, func(p *proposal) bool { return !p.standsAlone() })) {
		return slices.Clone(some), nil
	} else if err != nil {
		return nil, err
	}
	stored, err := w.storeAll(ctx, slices.DeleteFunc(slices.Clone(some), func(p *proposal) bool { return p.outcome != toStore }))
	if err != nil {
		return nil, err
	}
	inPass := map[string]bool{}
	for _, p := range some {
		inPass[p.ID] = true
	}
	unconfirmed := false
	for _, p := range some {
		denied := p.outcome == refused && isForbidden(p.Refusal) || p.outcome == waits
		switch {
		case p.outcome == deferred, p.outcome == toStore && !p.claimed:
		case denied && stored > 0 && slices.ContainsFunc(p.lookedUp, func(id string) bool { return inPass[id] }):
		case denied && p.denial != nil && !w.confirmed:
			unconfirmed = true
		default:
			w.settled = append(w.settled, p)
			continue
		}
		again = append(again, p)
	}
	if unconfirmed {
		w.confirmed, err = true, w.opts.Registry.CatchUp(ctx)
	}
	return again, err
}

func isForbidden(refusal *apierr.Error) bool {
	return refusal != nil && (refusal.Name == "forbidden" || refusal.Name == "unauthorized")
}

func (w *Writer) returnNumbers(some []*proposal) {
	w.state.Lock()
	defer w.state.Unlock()
	for _, p := range slices.Backward(some) {
		if !p.claimed {
			w.numbers.giveBack(w.index, p.numbers)
		}
	}
}

// storeAll claims the documents, and writes those that it gets. It returns how many it has stored.
func (w *Writer) storeAll(ctx context.Context, allowed []*proposal) (stored int, err error) {
	if len(allowed) == 0 {
		return 0, nil
	}
	if err := w.keepFiles(ctx, allowed); err != nil {
		return 0, err
	}
	var size int64
	for _, p := range allowed {
		for _, f := range p.Files {
			size += f.Length
		}
		size += int64(len(p.content))
	}
	// A client that hangs up must not leave claims that hold others up.
	ctx = context.WithoutCancel(ctx)
	var keeping errgroup.Group
	keeping.Go(func() error { return w.history.Keep(ctx, w.versionsToKeep(allowed)) })
	err = w.await(ctx, w.ahead != nil, &wish{mustLast: true, add: func(d *draft) error {
		d.claimAll(w, allowed, claimTime+time.Duration(size/claimBytesPerSecond)*time.Second)
		return nil
	}})
	keepErr := keeping.Wait()
	if err != nil {
		return 0, err
	}
	claimed := slices.DeleteFunc(allowed, func(p *proposal) bool { return !p.claimed })
	if keepErr != nil || len(claimed) == 0 {
		w.dropClaims(ctx, claimed)
		return 0, keepErr
	}
	revisions := make([]*edits.Edit, len(claimed))
	for i, p := range claimed {
		revisions[i] = p.revision()
	}
	if err := w.sendAll(ctx, revisions); err != nil {
		// After a failure of the store, the write may yet land.
		if status := cmp.Or(transfer.Status(err), apierr.From(err).Status); status < http.StatusInternalServerError || isFull(err) {
			w.dropClaims(ctx, claimed)
		}
		return 0, err
	}
	var unwritten []*proposal
	for i, p := range claimed {
		if p.Refusal = revisions[i].Refusal; p.Refusal != nil {
			p.outcome, unwritten = refused, append(unwritten, p)
		} else {
			p.StoredRev = p.history.Rev()
		}
	}
	w.dropClaims(ctx, unwritten)
	if w.awaitReplicas(ctx, claimed); len(claimed) >= batchSize {
		w.expectNextBatch()
	}
	return len(claimed) - len(unwritten), nil
}

func (w *Writer) dropClaims(ctx context.Context, unwritten []*proposal) {
	if len(unwritten) == 0 {
		return
	}
	// Left alone, they expire.
	_ = w.await(ctx, false, &wish{add: func(d *draft) error {
		d.next.Claims, d.changesHead = slices.DeleteFunc(d.next.Claims, func(c claim) bool { return hasClaim(unwritten, c) }), true
		return nil
	}})
}

func hasClaim(proposals []*proposal, c claim) bool {
	return slices.ContainsFunc(proposals, func(p *proposal) bool { return p.ID == c.ID && p.history.Rev() == c.Rev })
}

// awaitReplicas waits until the index has a write. On a cluster, the replica whose changes it reads may not be among those that took it.
func (w *Writer) awaitReplicas(ctx context.Context, written []*proposal) {
	const longest = 2 * time.Second
	for began := time.Now(); w.clustered.Load() && time.Since(began) < longest; time.Sleep(time.Since(began) / 2) {
		if w.CatchUp(ctx) != nil {
			return // The write is stored, and its client must hear so.
		}
		w.state.Lock()
		claims := w.head.Claims
		w.state.Unlock()
		if !slices.ContainsFunc(claims, func(c claim) bool { return hasClaim(written, c) }) {
			return
		}
	}
}

// writeOthers sends design documents and _local ones as they are. The role alone decides those, here and in the store.
func (w *Writer) writeOthers(ctx context.Context, others []*edits.Edit) error {
	if len(others) == 0 {
		return nil
	}
	if err := w.refresh(ctx); err != nil {
		return err
	}
	if w.role.AtLeast(ident.Member) {
		return w.sendAll(ctx, others)
	}
	for _, e := range others {
		e.Refusal = errReadOnly
	}
	return nil
}

// sendAll sends edits that are all replicated, or all not, and notes what became of each. A validation function may refuse one.
func (w *Writer) sendAll(ctx context.Context, all []*edits.Edit) error {
	if hub := w.opts.Hub; hub != nil {
		// A write whose reply was lost may have landed too.
		defer hub.Wrote(w.source.Name)
	}
	replicated := all[0].Replicated
	results, err := w.send(ctx, func(out *bufio.Writer) error {
		opening := `{"docs":[`
		if replicated {
			opening = `{"new_edits":false,"docs":[`
		}
		for _, e := range all {
			_, _ = out.WriteString(opening) // Encode reports a failure.
			if err := e.Encode(out); err != nil {
				return err
			}
			opening = ","
		}
		_, err := out.WriteString("]}")
		return err
	})
	if err == nil && !replicated && len(results) != len(all) {
		err = errors.New("_bulk_docs left documents out of its answer")
	}
	if err != nil {
		return err
	}
	statuses := map[string]int{"forbidden": http.StatusForbidden, "unauthorized": http.StatusUnauthorized, "conflict": http.StatusConflict}
	for i, result := range results {
		// With new_edits=false the store lists only failures, in any order.
		for j, e := range all {
			if !replicated && i != j || replicated && (e.ID != result.ID || result.Rev != "" && result.Rev != e.Rev()) {
				continue
			}
			if e.StoredRev = result.Rev; result.Error != "" {
				e.StoredRev, e.Refusal = "", apierr.New(cmp.Or(statuses[result.Error], http.StatusInternalServerError), result.Error, "%s", result.Reason)
			}
		}
	}
	return nil
}
