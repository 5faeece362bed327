package server

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/rules"
)

// inspect serves /__inspect/{tenant}/{db}/…, where the console reads and edits a tenant's documents. It writes
// an audit line, and hands the request to the proxy: past the rules, or with ?as= as that member's own.
// _why/{id} explains the read rule's verdict for that member.
func (a *app) inspect(c echo.Context) error {
	if !a.settings.UsersAPI {
		return apierr.NotFound("this is served only with --users-api")
	}
	r := c.Request()
	ctx, admin := r.Context(), ident.CallerOf(r.Context())
	segments := append(strings.SplitN(strings.TrimPrefix(r.URL.EscapedPath(), "/__inspect/"), "/", 3), "", "")
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return apierr.BadRequest("the query string has a broken escape or a bare semicolon")
	}
	subpath, asksWhy := strings.CutPrefix(segments[2], "_why/")
	inspection, err := acl.InspectDatabase(admin, query.Has("as"), r.Method, "/"+subpath)
	if err != nil {
		return err
	}
	named, _ := url.PathUnescape(segments[0]) // The server has refused a broken escape.
	database, _ := url.PathUnescape(segments[1])
	if named == "" || database == "" || database[0] == '_' {
		return apierr.BadRequest("the path must be /__inspect/{tenant}/{db}")
	}
	tenant, err := a.backend.Registry.ResolveTenant(ctx, named)
	if err != nil {
		return err
	}

	action, details := audit.DocumentsRead, []any{"tenant", tenant, "database", database}
	if inspection.Writes {
		action, details = "documents_written", append(details, "method", r.Method)
	}
	if inspection.Document != "" {
		details = append(details, "document", inspection.Document)
	}
	caller := &ident.Caller{User: admin.User, Token: admin.Token, Inspects: true}
	if query.Has("as") {
		if caller, err = a.memberCaller(ctx, query.Get("as"), tenant); err != nil {
			return err
		}
		details = append(details, "as", caller.User)
		query.Del("as")
	}
	if asksWhy && (caller.Inspects || inspection.Document == "") {
		return apierr.BadRequest("the path must be _why/{id}?as={member}")
	}
	audit.Record(ctx, a.log, action, details...)
	if asksWhy {
		explanation, err := a.proxy.Rules().Explain(ctx, rules.Database{Tenant: tenant, App: database}, caller.User, inspection.Document)
		if err != nil {
			return err
		}
		return c.JSON(http.StatusOK, map[string]any{"allowed": explanation.Allowed, "text": explanation.String()})
	}

	forwarded := r.WithContext(ident.WithCaller(ctx, caller))
	forwarded.URL = &url.URL{
		Path:    "/t" + strings.TrimPrefix(r.URL.Path, "/__inspect"),
		RawPath: "/t" + strings.TrimPrefix(r.URL.EscapedPath(), "/__inspect"), RawQuery: query.Encode(),
	}
	c.SetRequest(forwarded)
	// The log and the metrics get the administrator and this route, not the member and the proxy's.
	defer c.SetRequest(r)
	defer c.SetPath(c.Path())
	return a.proxy.Serve(c)
}

// memberCaller returns the caller that a member of a tenant would be.
func (a *app) memberCaller(ctx context.Context, named string, tenant ident.TenantID) (*ident.Caller, error) {
	id, err := a.backend.Registry.ResolveUser(ctx, named)
	if err != nil {
		return nil, err
	}
	errNoMember := apierr.NotFound("this tenant has no such member with access")
	user, err := a.backend.Registry.FreshUser(ctx, id)
	if user == nil {
		return nil, cmp.Or(err, error(errNoMember))
	}
	caller := &ident.Caller{User: id, PersonalTenant: user.PersonalTenant, Token: &ident.Token{Epoch: user.Credentials.TokenEpoch}}
	caller.Token.Organizations = []ident.Organization{{Tenant: tenant}}
	role, err := a.backend.Registry.RoleOf(ctx, caller, tenant)
	if err == nil && role == "" {
		err = errNoMember
	}
	return caller, err
}
