package proxy

import (
	"context"
	"net/http"

	"couchgate/acl"
	"couchgate/internal/feed"
	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
)

// forward passes a request to the database and its reply back, as streams.
func (p *Proxy) forward(dr *dbRequest, db *database) error {
	body, err := p.readBody(dr.w, dr.r, dr.grant.Body)
	if err != nil {
		return err
	}
	defer body.close()
	return p.forwardBody(dr, db, body)
}

// forwardBody is forward for a request whose body has been read.
func (p *Proxy) forwardBody(dr *dbRequest, db *database, body *requestBody) error {
	resp, err := p.sendBody(dr, db, body)
	if err != nil {
		return err
	}
	hideLinkedLocals(dr, body, resp)
	return p.respond(dr, db, resp)
}

// sendBody sends a request to the database, and wakes its feeds after a write.
func (p *Proxy) sendBody(dr *dbRequest, db *database, body *requestBody) (*http.Response, error) {
	if err := refuseOthersLocals(dr, db, body); err != nil {
		return nil, err
	}
	subpath, as := dr.subpath, couch.AsMember
	if dr.grant.AsOwner {
		as = couch.AsOwner
	}
	if dr.grant.Action == acl.UseOwnLocal {
		subpath = ownLocalPath(dr.caller.User, dr.grant.LocalID)
	}
	req, err := upstreamRequest(dr.r, db.path+subpath, body, dr.grant.Attachment)
	if err != nil {
		return nil, err
	}
	if dr.grant.Action == acl.WriteDatabase {
		p.opts.Hub.Writing(db.upstream)
		// A write whose reply was lost may have landed too.
		defer p.opts.Hub.Wrote(db.upstream)
	}
	return p.exchangeWithinQuota(dr, batchedCall{db, as, req}, body)
}

// respond passes the database's reply on, without the names that only the store uses.
func (p *Proxy) respond(dr *dbRequest, db *database, resp *http.Response) (err error) {
	defer resp.Body.Close()
	location := resp.Header.Get("Location")
	if location != "" {
		location = publicLocation(location, db.upstream, p.opts.BasePath+dr.prefix)
	}
	switch dr.grant.Action {
	case acl.DescribeDatabase:
		err = editBody(resp, db.rename)
	case acl.UseOwnLocal:
		hide := hideOwnLocal(dr.caller.User)
		location, err = string(hide([]byte(location))), editBody(resp, hide)
	default:
	}
	if err != nil {
		return err
	}
	return p.copyResponse(dr.w, dr.r, resp, location)
}

// exchange gets the store's reply, in a request of its own or in one that is shared with other callers.
func (p *Proxy) exchange(dr *dbRequest, call batchedCall, body *requestBody) (*http.Response, error) {
	send := func(req *http.Request) (*http.Response, error) { return call.db.send(req, call.as) }
	switch {
	case dr.grant.Action == acl.UseOwnLocal:
		return p.sendLocal(call.db, call.req, ownLocalPrefix(dr.caller.User)+dr.grant.LocalID, body)
	case dr.grant.LocalID != "" && dr.grant.Action != acl.WriteDatabase:
		return p.sendLocal(call.db, call.req, dr.grant.LocalID, body)
	case isSharable(dr, body) && call.req.Header["If-Range"] == nil:
		return p.sendShared(call, body)
	case isViewQueries(dr):
		return sendViewQueries(call.req, body, send)
	}
	return body.send(call.req, honouringIfRange(send))
}

// honouringIfRange makes up for CouchDB, which ignores If-Range. A download
// that resumes after its attachment was replaced would join two versions.
func honouringIfRange(send sendFunc) sendFunc {
	return func(req *http.Request) (*http.Response, error) {
		resp, err := send(req)
		held := req.Header.Get("If-Range")
		if err != nil || held == "" || held == resp.Header.Get("Etag") || req.Body != nil ||
			resp.StatusCode != http.StatusPartialContent && resp.StatusCode != http.StatusRequestedRangeNotSatisfiable {
			return resp, err
		}
		_ = resp.Body.Close()
		whole := req.Clone(req.Context())
		whole.Header.Del("Range")
		return send(whole)
	}
}

// serveChanges serves _changes. A feed that waits does so in the hub, for as long as the caller stays a member.
// Each waiting feed keeps this function's frame in memory, so the work is in functions that return.
func (p *Proxy) serveChanges(dr *dbRequest, db *database) error {
	if g, err := p.gated(dr, db); err != nil {
		return err
	} else if g != nil && isRuled(dr.caller) {
		access, stop := p.watchAccess(dr.caller, dr.tenant)
		defer stop()
		return g.serveChanges(access)
	}
	waits, err := p.prepareFeed(dr)
	if err != nil {
		return err
	}
	if !waits {
		return p.dispatch(dr, db)
	}
	access, stop := p.watchAccess(dr.caller, dr.tenant)
	defer stop()
	return p.serveOpenFeed(dr, db, access)
}

// prepareFeed reports whether the feed waits, and if so makes its body plain.
func (p *Proxy) prepareFeed(dr *dbRequest) (waits bool, err error) {
	query, err := feed.Parse(dr.r.URL.RawQuery)
	if err != nil || !query.Waits() {
		return false, err
	}
	if dr.r.Method == http.MethodPost {
		dr.r, err = p.withPlainBody(dr.w, dr.r)
	}
	return true, err
}

func (p *Proxy) watchAccess(caller *ident.Caller, tenant ident.TenantID) (access *feed.Access, stop func()) {
	reg := p.opts.Registry
	changed, stop := reg.Watch(caller.User, tenant)
	return &feed.Access{Caller: caller, Changed: changed, Barrier: reg.WaitForRevocations, Allowed: func(ctx context.Context) (bool, error) {
		role, err := reg.RoleOf(ctx, caller, tenant)
		return err == nil && acl.CheckDatabaseAccess(role) == nil, err
	}}, stop
}
