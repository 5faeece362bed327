package proxy

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"net/http"

	"couchgate/acl"
	"couchgate/internal/databases/usage"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/rules/edits"
	"couchgate/internal/store/couch"
)

const (
	// Documents are judged in memory. Any number of small batches may be there at once, and larger ones queue for room.
	smallBatchBytes = 256 << 10
	maxJudgedBytes  = 128 << 20
)

var errLocalWrite = apierr.Forbidden("in an app with a read rule, write a _local document with PUT to its own URL")

// write serves any request that writes documents.
func (g *gatedRequest) write() error {
	if err := refuseOthersLocals(g.dbRequest, g.db, new(requestBody)); err != nil {
		return err
	}
	if g.grant.Body == acl.BulkDocsBody {
		return g.writeBulk()
	}
	return g.writeSingle()
}

func (g *gatedRequest) writer() *rules.Writer {
	if isRuled(g.caller) {
		return g.gate.Writer(g.key(), g.sendRevisions)
	}
	return g.gate.UnruledWriter(g.caller.User, g.sendRevisions)
}

// writeEdits gives each edit its outcome.
func (g *gatedRequest) writeEdits(all ...*edits.Edit) error {
	for _, e := range all {
		if e.Refusal == nil && e.IsLocal() && g.inForce.OwnLocals && isRuled(g.caller) {
			e.Refusal = errLocalWrite
		}
	}
	return g.withSource(func() error { return g.writer().Write(g.r.Context(), all) })
}

// holdInMemory waits until so many bytes of documents may be held in memory.
func (g *gatedRequest) holdInMemory(size int64) (release func(), err error) {
	if size <= smallBatchBytes {
		return func() {}, nil
	}
	size = min(size, maxJudgedBytes)
	if err := g.judging.Acquire(g.r.Context(), size); err != nil {
		return nil, err
	}
	return func() { g.judging.Release(size) }, nil
}

// reserve counts a write toward the tenant's quota before any of it is stored, in the source or beside it.
func (g *gatedRequest) reserve(size int64, onlyDeletes bool) (finish func(), err error) {
	q, err := g.quotaOf(g.r.Context(), g.db)
	if err != nil || q.Size == 0 || g.grant.Action == acl.RefuseDocuments {
		return func() {}, err
	}
	kind := usage.Edit
	if g.r.Method == http.MethodDelete {
		kind = usage.Delete
	} else if onlyDeletes {
		kind = usage.Tombstones
	}
	write, err := g.opts.Meters.Reserve(g.r.Context(), q.Quota, kind, size)
	if write == nil {
		return nil, cmp.Or(err, q.exceeded())
	}
	return func() {
		// An edit also keeps what it replaces.
		write.Finish()
		if g.grant.Attachment {
			write.Remeasure()
		}
	}, nil
}

// sendRevisions is the writer's way to the source. The body goes through the same checks as a client's.
func (g *gatedRequest) sendRevisions(ctx context.Context, encode func(*bufio.Writer) error) (results []rules.Result, err error) {
	body := g.newBody(g.caller, "application/json")
	defer body.close()
	body.json = body.newSpool()
	out := bufio.NewWriterSize(body.json, 32<<10)
	if err := cmp.Or(encode(out), out.Flush(), body.check(acl.BulkDocsBody)); err != nil {
		return nil, err
	}
	req, err := couch.NewRequest(ctx, http.MethodPost, g.db.path+"/_bulk_docs", nil)
	if err != nil {
		return nil, err
	}
	setRequestBody(req, body.json.size, body.json.reader)
	as := couch.AsMember
	if g.grant.AsOwner {
		as = couch.AsOwner
	}
	resp, err := couch.Send(sendFunc(func(req *http.Request) (*http.Response, error) {
		return body.send(req, func(req *http.Request) (*http.Response, error) { return g.db.send(req, as) })
	}), req)
	if refusal, refused := errors.AsType[*couch.Refusal](err); refused {
		return nil, apierr.New(refusal.Status, refusal.Code, "%s", refusal.Reason)
	} else if err != nil {
		return nil, err
	}
	err = couch.Decode(resp, &results)
	return results, err
}

// RoundTrip makes the function a transport.
func (send sendFunc) RoundTrip(req *http.Request) (*http.Response, error) { return send(req) }
