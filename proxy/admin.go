package proxy

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
)

// Admin forwards /__couchdb/... to the store as it is, with the server admin's rights.
func (p *Proxy) Admin(c echo.Context) error {
	w, r := c.Response(), c.Request()
	caller := ident.CallerOf(r.Context())
	_, path := nextSegment(r.URL.EscapedPath())
	if err := acl.UseWholeStore(caller, r.Method, path, p.opts.Store.RegistryName()); err != nil {
		return err
	}
	waits := couch.IsWaitingFeed(r.URL.RawQuery)
	if waits {
		// A feed must not outlive its token.
		ctx, cancel := context.WithDeadline(r.Context(), caller.Token.ExpiresAt)
		defer cancel()
		r = r.WithContext(ctx)
		w.Header().Set("X-Accel-Buffering", "no")
	}
	db, subpath := nextSegment(path)
	kind := acl.NoBody
	if r.ContentLength != 0 {
		var err error
		if kind, err = acl.WholeStoreBody(r.Method, db, strings.TrimRight(subpath, "/")); err != nil {
			return err
		}
	}
	body, err := p.readBody(w, r, kind)
	if err != nil {
		return err
	}
	defer body.close()
	req, err := upstreamRequest(r, cmp.Or(path, "/"), body, true)
	if err != nil {
		return err
	}

	resp, err := body.send(req, honouringIfRange(func(req *http.Request) (*http.Response, error) {
		store := p.opts.Store.Transport(couch.AsAdmin)
		if waits {
			return store.RoundTrip(req) // A feed has a connection of its own.
		}
		// Any of these may be slow, as _replicate is. No tenant's id is empty.
		return p.connections.roundTrip(store, req, "", true)
	}))
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		p.opts.Hub.Wrote(db)
		p.opts.Logger.InfoContext(r.Context(), "an administrator used the store directly", "user", caller.User, "method", r.Method, "path", path)
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()

	var location string
	if target, err := url.Parse(resp.Header.Get("Location")); err == nil && target.Path != "" {
		location = p.opts.BasePath + "/__couchdb" + target.RequestURI()
	}
	return p.copyResponse(w, r, resp, location)
}
