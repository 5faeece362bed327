package proxy

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"slices"

	"couchgate/acl"
	"couchgate/internal/databases/usage"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
)

const (
	// maxTombstoneFields is for a deletion's fields, and maxTombstoneSize for those with its list of revisions.
	// A full tenant still takes deletions, so a larger one counts as an edit.
	maxTombstoneFields, maxTombstoneSize = 4 << 10, 64 << 10
	// documentOverhead is about what a store keeps of a document besides its content.
	documentOverhead = 200
)

// quota is the one that a write is under. Its Size is 0 if there is none.
type quota struct {
	usage.Quota
	// setBy tells an operator where to raise it.
	setBy string
}

func (p *Proxy) quotaOf(ctx context.Context, db *database) (quota, error) {
	if db.shared() {
		return quota{usage.Quota{Owner: usage.Owner{Shared: db.name}, Size: p.opts.MaxSharedSize}, "--max-shared-size"}, nil
	}
	tenant, err := p.opts.Registry.Tenant(ctx, db.tenant)
	q := quota{usage.Quota{Owner: usage.Owner{Tenant: db.tenant}, Size: tenant.Quota(p.opts.MaxTenantSize)}, "--max-tenant-size"}
	if tenant != nil && tenant.MaxSize != nil {
		q.setBy = "its own, which an administrator has set"
	}
	return q, err
}

func (q quota) exceeded() error {
	owner := "this tenant"
	if q.Shared != "" {
		owner = "this shared database"
	}
	return apierr.New(http.StatusInsufficientStorage, "quota_exceeded",
		"%s has no room for this write in its quota of %d bytes (%s): delete something, or have the quota raised", owner, q.Size, q.setBy)
}

// exchangeWithinQuota is exchange, but answers 507 to a write for which there is no room.
// PouchDB retries after a 507, so the edits wait on the device.
func (p *Proxy) exchangeWithinQuota(dr *dbRequest, call batchedCall, body *requestBody) (*http.Response, error) {
	ctx, putsLocal := dr.r.Context(), dr.grant.LocalID != "" && dr.r.Method == http.MethodPut
	switch {
	case putsLocal && dr.grant.Action == acl.UseOwnLocal:
		return p.storeOwnLocal(dr, call, body)
	case !putsLocal && dr.grant.Action != acl.WriteDatabase:
		return p.exchange(dr, call, body)
	}
	q, err := p.quotaOf(ctx, call.db)
	if err != nil {
		return nil, err
	} else if q.Size == 0 {
		return p.exchange(dr, call, body)
	}

	kind, hasAllowance := usage.Edit, putsLocal && fitsAllowance(dr, body)
	switch {
	case hasAllowance && isCheckpoint(dr.grant.LocalID):
		kind = usage.Checkpoint
	case dr.r.Method == http.MethodDelete:
		kind = usage.Delete
	case !putsLocal && onlyDeletes(dr, body):
		kind = usage.Tombstones
	}
	write, err := p.opts.Meters.Reserve(ctx, q.Quota, kind, body.storedSize()+int64(len(dr.subpath)))
	switch {
	case err != nil:
		return nil, err
	case write == nil && hasAllowance:
		return p.exchangeWithinAllowance(dr, call, body, q.exceeded())
	case write == nil && kind == usage.Edit:
		return nil, p.refuseOverQuota(call, body, q)
	case write == nil:
		return nil, q.exceeded()
	}
	resp, err := p.exchangeReserved(dr, call, body, q, write)
	if dr.r.Method == "COPY" {
		write.AssumeFull()
	}
	if write.Finish(); dr.grant.Attachment {
		write.Remeasure() // The new revision also has all that its parent had.
	}
	return resp, err
}

// exchangeReserved sends a write that has been let in, within the bounds that only show while it is sent.
func (p *Proxy) exchangeReserved(dr *dbRequest, call batchedCall, body *requestBody, q quota, write *usage.Write) (*http.Response, error) {
	if call.req.ContentLength < 0 {
		call.req.Body = meteredBody{call.req.Body, write, func() error { return body.upload.fail(q.exceeded()) }}
	}
	if dr.grant.Route != "_index" {
		return p.exchange(dr, call, body)
	}
	// A client that hung up would leave an index unchecked.
	ctx := context.WithoutCancel(dr.r.Context())
	call.req = call.req.WithContext(ctx)
	resp, err := p.exchange(dr, call, body)
	if err != nil {
		return nil, err
	}
	return p.limitIndexes(ctx, call.db, resp)
}

// refuseOverQuota returns the 507. If the request is a replicator's push, it first stores the deletions in it:
// they are how a device makes room, and would otherwise wait for ever beside the edits that need that room.
func (p *Proxy) refuseOverQuota(call batchedCall, body *requestBody, q quota) error {
	if !body.bulk.wellFormed || !body.isReplicated() {
		return q.exceeded()
	}
	body.bulk.documents = slices.DeleteFunc(body.bulk.documents, func(doc document) bool { return !body.isTombstone(doc.Span) })
	size := sizeOf(body.bulk.documents)
	if size == 0 {
		return q.exceeded()
	}
	write, err := p.opts.Meters.Reserve(call.req.Context(), q.Quota, usage.Tombstones, size)
	if write == nil {
		return cmp.Or(err, q.exceeded())
	}
	defer write.Finish()
	resp, err := body.sendAllowed(call.req, func(req *http.Request) (*http.Response, error) { return call.db.send(req, call.as) })
	if err != nil {
		return err
	}
	_ = resp.Body.Close() // The replicator sends the batch again, and gets any refusal then.
	return q.exceeded()
}

// storedSize is about how much the body adds to a database, as far as is known before it is sent.
func (b *requestBody) storedSize() int64 {
	documents := int64(max(1, len(b.bulk.documents)))
	if b.bulk.tooMany {
		// The rest are not listed. They are taken to be as small as documents can be.
		documents += (b.size() - b.bulk.documents[documents-1].End) / int64(len("{},"))
	}
	return b.size() + documents*documentOverhead
}

// size is as much of the body's length as is known before it is sent.
func (b *requestBody) size() int64 {
	switch {
	case b.stream != nil:
		return max(b.streamLength, 0)
	case b.json != nil:
		return b.json.size
	}
	return 0
}

func onlyDeletes(dr *dbRequest, body *requestBody) bool {
	switch {
	case body.json == nil || body.stream != nil:
		return false
	case dr.grant.Body == acl.BulkDocsBody:
		return body.bulk.wellFormed && !body.bulk.tooMany &&
			!slices.ContainsFunc(body.bulk.documents, func(doc document) bool { return !body.isTombstone(doc.Span) })
	}
	return dr.grant.Body == acl.DocumentBody && body.isTombstone(jsonscan.Span{End: body.json.size})
}

// isTombstone reports whether a document of the body is a deletion that keeps little.
func (b *requestBody) isTombstone(span jsonscan.Span) bool {
	if span.Len() > maxTombstoneSize {
		return false
	}
	s, fields := jsonscan.NewWithBuffer(b.json.section(span), make([]byte, span.Len())), span.Len()
	var deleted, live bool
	s.Object(func(name string) {
		// Parsers differ on which of two members counts, so each must say so.
		if name == "_deleted" {
			deleted, live = true, live || s.Peek() != 't'
		}
		if value := s.Skip(); name == "_revisions" {
			fields -= value.Len()
		}
	})
	return s.Err() == nil && deleted && !live && fields <= maxTombstoneFields
}

// isReplicated reports whether a bulk write has new_edits=false, which makes it safe to send twice.
func (b *requestBody) isReplicated() (replicated bool) {
	s, ownEdits := b.json.scanner(), false
	scanMember(s, "new_edits", func() {
		replicated, ownEdits = true, ownEdits || s.Peek() != 'f'
		s.Skip()
	})
	return replicated && !ownEdits
}

// meteredBody counts a body of unknown length while the store's transport reads it, and ends it once it does not fit.
type meteredBody struct {
	io.ReadCloser
	write  *usage.Write
	refuse func() error
}

func (b meteredBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if n > 0 && !b.write.Grow(int64(n)) {
		return 0, b.refuse()
	}
	return n, err
}
