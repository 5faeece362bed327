// Package signedurl makes and serves URLs that open one attachment without a token.
// Each use is a request of the signer's to the proxy, so it is allowed only while they may read the attachment.
package signedurl

import (
	"context"
	"crypto/cipher"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/server/subrequest"
)

const (
	defaultTTL = time.Hour
	maxTTL     = 7 * 24 * time.Hour
)

// Service has the two handlers.
type Service struct {
	// Secret returns the deployment's, so that any instance serves what another has signed. When it changes, all earlier URLs end.
	Secret func(context.Context) ([]byte, error)
	// Proxy serves a database's paths to the caller in the request's context.
	Proxy echo.HandlerFunc
	// Resume returns the caller that a token stands for now, or the reason why it stands for nobody any more.
	Resume   func(context.Context, *ident.Token) (*ident.Caller, error)
	Body     strictjson.Limits
	BasePath string
}

func (s *Service) cipher(ctx context.Context) (cipher.AEAD, error) {
	secret, err := s.Secret(ctx)
	if err != nil {
		return nil, err
	}
	return newCipher(secret)
}

// Sign serves POST /t/{tenant}/{db}/_sign.
func (s *Service) Sign(c echo.Context) error {
	r := c.Request()
	body := struct {
		ID         string              `json:"id"`
		Attachment string              `json:"attachment"`
		TTL        strictjson.Duration `json:"ttl"`
	}{TTL: strictjson.Duration(defaultTTL)}
	if err := s.Body.Bind(r, &body); err != nil {
		return err
	}
	ttl := time.Duration(body.TTL)
	if ttl < time.Second || ttl > maxTTL {
		return apierr.BadRequest(`field "ttl" must be from 1 second to 7 days`)
	}
	subpath, err := attachmentPath(body.ID, body.Attachment)
	if err != nil {
		return err
	}
	// Without a tenant or a database's name, the id would take that place in the path.
	if db := c.Param("db"); c.Param("tenant") == "" || db == "" || db[0] < 'a' || db[0] > 'z' {
		return apierr.BadRequest("the path must be /t/{tenant}/{db}/_sign")
	}
	caller := ident.CallerOf(r.Context())
	if caller.User == "" {
		return apierr.Forbidden("only a user can sign a URL, since it opens with that user's access")
	}
	g := grant{Path: strings.TrimSuffix(r.URL.EscapedPath(), "/_sign") + subpath, Expires: time.Now().Add(ttl), Token: *caller.Token}
	g.Token.Name, g.Token.GivenName, g.Token.Email, g.Token.EmailVerified = "", "", "", false
	// The URL keeps only the organisation that it leads to, and no role that it could bring back.
	g.Token.Organizations = nil
	for _, o := range caller.Token.Organizations {
		if strings.HasPrefix(r.URL.Path, "/t/"+string(o.Tenant)+"/") || strings.HasPrefix(r.URL.Path, "/t/"+string(o.Tenant[len(ident.TenantPrefix):])+"/") {
			g.Token.Organizations = append(g.Token.Organizations, ident.Organization{Tenant: o.Tenant})
		}
	}

	probe, err := subrequest.New(r.Context(), r, http.MethodHead, g.Path, "")
	if err != nil {
		return err
	}
	if _, err := subrequest.Run(c.Echo(), s.Proxy, probe); apierr.HasStatus(err, http.StatusNotFound) {
		return apierr.NotFound("there is no such database, document or attachment")
	} else if err != nil {
		return err
	}
	aead, err := s.cipher(r.Context())
	if err != nil {
		return err
	}
	sealed, err := g.seal(aead)
	if err != nil {
		return err
	}
	// The grant is in the query, which our log leaves out.
	signed := url.URL{Scheme: c.Scheme(), Host: r.Host, Path: s.BasePath + "/__attachment", RawQuery: "grant=" + sealed}
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSON(http.StatusOK, map[string]string{"url": signed.String()})
}

// attachmentPath refuses the names that would make the path a document's, a view's or any other endpoint's.
func attachmentPath(id, attachment string) (string, error) {
	name, design := strings.CutPrefix(id, "_design/")
	if name == "" || !design && name[0] == '_' {
		return "", apierr.BadRequest(`field "id" must be a document's id`)
	}
	if attachment == "" || attachment[0] == '_' {
		return "", apierr.BadRequest(`field "attachment" must be an attachment's name`)
	}
	// CouchDB reads + as a space.
	escape := func(segment string) string { return "/" + strings.ReplaceAll(url.PathEscape(segment), "+", "%2B") }
	if design {
		return "/_design" + escape(name) + escape(attachment), nil
	}
	return escape(name) + escape(attachment), nil
}

// Open serves GET /__attachment. Of the request, only the grant and the headers of caching and ranges count.
func (s *Service) Open(c echo.Context) error {
	r := c.Request()
	aead, err := s.cipher(r.Context())
	if err != nil {
		return err
	}
	g, err := openGrant(aead, c.QueryParam("grant"))
	if err != nil {
		return apierr.Forbidden("this URL was not signed by this server, or its key has been revoked")
	}
	if time.Now().After(g.Expires) {
		return apierr.Forbidden("this URL has expired")
	}
	caller, err := s.Resume(r.Context(), &g.Token)
	if err != nil {
		return err
	}
	read, err := subrequest.New(ident.WithCaller(r.Context(), caller), r, r.Method, g.Path, "", "Accept-Encoding", "If-None-Match", "If-Range", "Range")
	if err != nil {
		return err
	}
	c.Response().Header().Set("Referrer-Policy", "no-referrer") // A page that is opened this way must not pass its URL on.
	c.SetRequest(read)
	return s.Proxy(c)
}
