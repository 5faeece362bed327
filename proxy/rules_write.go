package proxy

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"couchgate/acl"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/refused"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	// Documents are judged in memory. Any number of small batches may be there at once, and larger ones queue for room.
	smallBatchBytes = 256 << 10
	maxJudgedBytes  = 256 << 20
	// maxQueuedRefusals bounds one user's requests that wait to have their refused edits kept.
	maxQueuedRefusals = 100
)

var errLocalWrite = apierr.Forbidden("in an app with a read rule, write a _local document with PUT to its own URL")

// judgedWrite is a request that writes documents to a database that has rules.
type judgedWrite struct {
	*Proxy
	dr     *dbRequest
	source *database
	copied bool
}

// pendingEdit is an edit on its way through the rules and the store.
type pendingEdit struct {
	*edits.Edit
	// sent is the document as the client sent it, if it is one to keep when it is refused.
	sent []byte
	// storedRev is the revision that the store gave to an edit that is not replicated.
	storedRev string
}

func (w *judgedWrite) serve() error {
	if w.dr.grant.Body == acl.BulkDocsBody {
		return w.serveBulk()
	}
	return w.serveSingle()
}

// reserve waits until so many bytes of documents may be held in memory.
func (w *judgedWrite) reserve(size int64) (release func(), err error) {
	if size <= smallBatchBytes {
		return func() {}, nil
	}
	size = min(size, maxJudgedBytes)
	if err := w.judging.Acquire(w.dr.r.Context(), size); err != nil {
		return nil, err
	}
	return func() { w.judging.Release(size) }, nil
}

func readSection(body *requestBody, span jsonscan.Span) ([]byte, error) {
	if body.json == nil {
		return nil, nil
	}
	text := make([]byte, span.Len())
	_, err := io.ReadFull(body.json.section(span), text)
	return text, err
}

// judge gives verdicts to the edits that parse returns, unless they have one already.
// A refusal undoes an edit, so it is confirmed with the registry as it is now, and not as it was cached.
func (w *judgedWrite) judge(parse func() ([]*pendingEdit, error)) ([]*pendingEdit, error) {
	ctx := w.dr.r.Context()
	for confirmed := false; ; confirmed = true {
		pending, err := parse()
		if err != nil {
			return nil, err
		}
		judge, _, err := w.judgeOf(ctx, w.dr.caller.User, w.source.databaseKey)
		if err != nil {
			return nil, err
		}
		var open []*edits.Edit
		for _, e := range pending {
			if e.Refusal == nil && e.IsLocal() && w.copied {
				e.Refusal = errLocalWrite
			} else if e.Refusal == nil {
				open = append(open, e.Edit)
			}
		}
		source := transfer.Database{Transport: *w.source, Name: w.source.upstream}
		if err := (edits.Checker{Source: source, Judge: judge, Signer: w.signer}).Check(ctx, open); err != nil {
			return nil, transfer.PublicError(err)
		}
		if confirmed || !slices.ContainsFunc(open, isForbidden) {
			return pending, nil
		}
		if err := w.opts.Registry.CatchUp(ctx); err != nil {
			return nil, err
		}
	}
}

func isForbidden(e *edits.Edit) bool {
	return e.Refusal != nil && (e.Refusal.Name == "forbidden" || e.Refusal.Name == "unauthorized")
}

// send sends the source a request of our own in place of the client's. body is nil for none.
func (w *judgedWrite) send(method, subpath, query string, body *requestBody) (*http.Response, error) {
	rewritten := *w.dr
	rewritten.subpath, rewritten.grant.Action = subpath, acl.WriteDatabase
	rewritten.r = w.dr.r.Clone(w.dr.r.Context())
	rewritten.r.Method, rewritten.r.URL.RawQuery = method, query
	rewritten.r.Header = http.Header{"Accept": {"application/json"}}
	if body == nil {
		body = new(requestBody)
	} else if body.stream != nil {
		copyHeaders(rewritten.r.Header, w.dr.r.Header, []string{"Content-Md5"})
	}
	defer func() { w.dr.fitsQuota = rewritten.fitsQuota }()
	return w.sendBody(&rewritten, w.source, body)
}

// jsonBody returns a body of our own, which the caller must close.
func (w *judgedWrite) jsonBody(text []byte, kind acl.BodyKind) (*requestBody, error) {
	body := w.newBody(w.dr.caller, "application/json")
	body.json = body.newSpool()
	_, err := body.json.Write(text)
	if err = cmp.Or(err, body.check(kind)); err != nil {
		body.close()
		return nil, err
	}
	return body, nil
}

// finish keeps the refused edits, and then brings the documents up to date in the user's copy.
// That undoes the refused ones on the device, and withdraws those that their author may not read.
func (w *judgedWrite) finish(pending []*pendingEdit) error {
	pending = slices.DeleteFunc(slices.Clone(pending), func(e *pendingEdit) bool { return !e.IsOrdinary() })
	kept, err := w.keepRefused(slices.DeleteFunc(slices.Clone(pending), func(e *pendingEdit) bool { return e.sent == nil || !isForbidden(e.Edit) }))
	if err != nil || !w.copied {
		return err
	}
	onDevice, replicated := map[string][]leaves.History{}, false
	for _, e := range pending {
		switch {
		case e.Refusal != nil && !kept[e]:
		case e.Replicated:
			onDevice[e.ID], replicated = append(onDevice[e.ID], e.History), true
		case e.storedRev != "" && e.sent != nil:
			// RxDB pushes so, and keeps what it has pushed.
			onDevice[e.ID] = append(onDevice[e.ID], e.History.Child(e.storedRev))
		case e.Refusal != nil:
			// RxDB also keeps an edit that was refused. Closing a revision in its place has the document pulled again.
			onDevice[e.ID] = append(onDevice[e.ID], e.History.Child(placeholderRev(e)))
		default:
			// On a cluster, the next read of the source's changes might not have this write yet.
			onDevice[e.ID] = nil
		}
	}
	if len(onDevice) == 0 {
		return nil
	}
	err = w.copyOf(w.dr.caller.User, w.source.databaseKey).Settle(w.dr.r.Context(), onDevice)
	if err != nil && !replicated {
		// A push can be sent again. Any other write has been stored, and its client must hear so.
		w.opts.Logger.WarnContext(w.dr.r.Context(), "a write is stored, but is not yet in its author's copy", "error", err)
		return nil
	}
	return err
}

// placeholderRev names an edit that the store never gave a revision. Sending the edit again gives the same name.
func placeholderRev(e *pendingEdit) string {
	generation, _ := leaves.Split(e.Rev())
	return leaves.Join(generation+1, fmt.Sprintf("%.16x", sha256.Sum256(e.sent)))
}

// keepRefused stores refused edits for their user, and reports which it could.
func (w *judgedWrite) keepRefused(refusals []*pendingEdit) (map[*pendingEdit]bool, error) {
	if len(refusals) == 0 {
		return nil, nil
	}
	ctx, owner := w.dr.r.Context(), userDatabase(w.dr.caller.User, w.source.databaseKey)
	if _, err := w.keeping.Acquire(ctx, owner); err != nil {
		return nil, transfer.PublicError(err)
	}
	defer w.keeping.Release(owner)
	list := make([]refused.Edit, len(refusals))
	for i, e := range refusals {
		doc := leaves.FieldsOf(string(e.sent)).Without("_revisions").With("_id", leaves.Quote(e.ID))
		list[i] = refused.Edit{ID: e.ID, Rev: e.Rev(), Reason: e.Refusal.Reason, Doc: doc.AppendJSON(nil)}
	}
	fits, err := refused.Of(w.opts.Store, owner).Keep(ctx, list, time.Now())
	if err != nil {
		return nil, transfer.PublicError(err)
	}
	kept := map[*pendingEdit]bool{}
	for i, e := range refusals {
		if kept[e] = fits[i]; !fits[i] {
			e.Refusal = apierr.Forbidden("%s (there is no room left under _refused, so the edit stays on the device only)", e.Refusal.Reason)
		}
	}
	return kept, nil
}

// writeResult is the store's answer for one document, and ours.
type writeResult struct {
	OK     bool   `json:"ok,omitempty"`
	ID     string `json:"id"`
	Rev    string `json:"rev,omitempty"`
	Error  string `json:"error,omitempty"`
	Reason string `json:"reason,omitempty"`
}

// record notes what the store made of an edit. A validation function may have refused it.
func (e *pendingEdit) record(result writeResult, status int) {
	if result.Error != "" {
		e.Refusal = apierr.New(status, result.Error, "%s", result.Reason)
	} else {
		e.storedRev = result.Rev
	}
}

func decodeReply(resp *http.Response, into any) error {
	text, err := readAndClose(resp)
	if err != nil {
		return err
	}
	if setBody(resp, text); json.Unmarshal(text, into) != nil {
		return apierr.Unavailable("the store", errors.New("it answered a write with "+resp.Status+" and something other than the JSON expected"))
	}
	return nil
}
