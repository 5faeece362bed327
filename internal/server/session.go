package server

import (
	"cmp"
	"context"
	"encoding/json"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/bootstrap"
	"couchgate/internal/backoffice"
	"couchgate/internal/cache"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/routes"
)

const (
	sessionCookie = "AuthSession"
	maxRenewals   = 10_000
)

var (
	errOtherOrigin = apierr.Forbidden("a page of another origin can use the login's cookie only if --cors-origin names that origin; * is not enough")
	errNoSession   = apierr.Unauthorized("the cookie is not from a login at /_session").WithHeader("WWW-Authenticate", "Bearer")
)

// sessions is CouchDB's own login: /_session, its cookie, and Basic authentication with a password.
// The cookie holds one of couchgate's tokens, or the device key that was given as the password, so nothing is stored.
type sessions struct {
	app       *app
	passwords *backoffice.Service
	// origins are the other origins whose pages may use the cookie.
	origins cors
	// renewals maps a cookie to the next one, so that a client that keeps sending the old one costs only one signature.
	renewals *cache.Cache[string, string]
}

func (a *app) mountSessions(e *echo.Echo, passwords *backoffice.Service) {
	named := slices.DeleteFunc(slices.Clone(a.settings.CORSOrigins), func(origin string) bool { return origin == "*" })
	s := &sessions{app: a, passwords: passwords, origins: newCORS(named), renewals: cache.New[string, string](maxRenewals)}
	a.sessions = s
	routes.Mount(e, routes.Session, routes.Handlers{"logIn": s.logIn, "logOut": s.logOut, "describe": s.describe})
}

// credentialsOf returns what a request's token, device key, password or cookie says.
func (a *app) credentialsOf(c echo.Context) (*ident.Token, error) {
	r := c.Request()
	if a.sessions == nil {
		return a.verify(r)
	}
	if name, password, basic := r.BasicAuth(); basic && presentedDeviceKey(r) == "" {
		token, err := a.sessions.passwords.CouchLogin(c, name, password)
		if apierr.HasStatus(err, http.StatusUnauthorized) {
			err = apierr.From(err).WithHeader("WWW-Authenticate", "Bearer") // Asking for Basic would make a browser show its password box.
		}
		return token, err
	}
	if r.Header.Get("Authorization") == "" {
		if cookie, err := r.Cookie(sessionCookie); err == nil && cookie.Value != "" {
			return a.sessions.verifyCookie(c, cookie.Value)
		}
	}
	return a.verify(r)
}

// verifyCookie also renews a cookie that is past half its life, so that a user stays logged in while the app syncs.
func (s *sessions) verifyCookie(c echo.Context, value string) (*ident.Token, error) {
	ctx, ttl := c.Request().Context(), s.app.settings.TokenTTL
	if !s.allowsPage(c.Request()) {
		return nil, errOtherOrigin
	}
	// Without an Authorization header, a shared cache could keep any reply that does not forbid it.
	c.Response().Header().Set("Cache-Control", "private, no-cache")
	if strings.HasPrefix(value, registry.DeviceKeyPrefix) {
		return s.verifyDeviceKey(ctx, value)
	}
	token, err := s.app.authority.Verify(ctx, "Bearer "+value)
	switch {
	case err != nil:
		return nil, err
	case !token.Session:
		return nil, errNoSession // Renewals would make any other token last for ever.
	case time.Until(token.ExpiresAt) < ttl/2:
		// If this fails, the cookie is still good, and the next request tries again.
		if renewed, err := s.renewals.Load(ctx, value, func(ctx context.Context, _ string) (string, error) { return s.renew(ctx, token) }); err == nil {
			s.setCookie(c, renewed)
		}
	}
	return token, nil
}

func (s *sessions) verifyDeviceKey(ctx context.Context, key string) (*ident.Token, error) {
	token, err := s.app.backend.VerifyDeviceKey(ctx, &s.app.settings, key)
	if err == nil {
		token.Session = true
	}
	return token, err
}

// renew refuses a cookie that has ended. With a later date, that of an erased user would open their subject's next account.
func (s *sessions) renew(ctx context.Context, token *ident.Token) (string, error) {
	user, _, err := s.app.backend.Registry.UserOfToken(ctx, token)
	if user == nil {
		return "", cmp.Or[error](err, errNoSession)
	}
	if err := bootstrap.Admit(token, user); err != nil {
		return "", err
	}
	return s.sign(ctx, *token)
}

func (s *sessions) sign(ctx context.Context, token ident.Token) (string, error) {
	token.ExpiresAt = time.Now().Add(s.app.settings.TokenTTL)
	return s.app.authority.Sign(ctx, token)
}

// allowsPage reports whether a request comes from a page of this origin, of a named one, or from no page at all.
// A browser adds the cookie to any page's requests, and SameSite does not tell the subdomains or ports of a site apart.
func (s *sessions) allowsPage(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	// Every write has an Origin. An image, such as an app's attachment, has only a Referer.
	from := cmp.Or(r.Header.Get("Origin"), r.Referer())
	if site == "same-origin" || site == "none" || site == "" && from == "" {
		return true
	}
	// Over plain HTTP, browsers send no Sec-Fetch-Site.
	page, err := url.Parse(from)
	return err == nil && page.Host != "" && (s.origins.allows(page.Scheme+"://"+page.Host) || site == "" && page.Host == r.Host)
}

// setCookie removes the cookie if the value is empty.
func (s *sessions) setCookie(c echo.Context, value string) {
	cookie := &http.Cookie{
		Name: sessionCookie, Value: value, Path: cmp.Or(s.app.settings.BasePath, "/"), MaxAge: int(s.app.settings.TokenTTL.Seconds()),
		HttpOnly: true, Secure: c.Scheme() == "https", SameSite: http.SameSiteLaxMode,
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	// A browser keeps a cookie for an app on another site only in this form.
	if c.Request().Header.Get("Sec-Fetch-Site") == "cross-site" {
		cookie.SameSite, cookie.Secure, cookie.Partitioned = http.SameSiteNoneMode, true, true
	}
	c.SetCookie(cookie)
	c.Response().Header().Set("Cache-Control", "no-store")
}

func (s *sessions) logIn(c echo.Context) error {
	ctx := c.Request().Context()
	if !s.allowsPage(c.Request()) {
		return errOtherOrigin
	}
	name, password, err := s.readLogin(c.Request())
	if err != nil {
		return err
	}
	var token *ident.Token
	if strings.HasPrefix(password, registry.DeviceKeyPrefix) {
		token, err = s.verifyDeviceKey(ctx, password)
	} else {
		token, err = s.passwords.CouchLogin(c, name, password)
	}
	if apierr.HasStatus(err, http.StatusUnauthorized) {
		s.setCookie(c, "") // As in CouchDB, whoever was logged in before is not left so.
	}
	if err != nil {
		return err
	}
	caller, err := s.app.signIn(c, token)
	if err != nil {
		return err
	}
	user, err := s.app.backend.Registry.User(ctx, caller.User)
	if err != nil {
		return err
	}
	cookie := password
	if token.DeviceKey == "" {
		if cookie, err = s.sign(ctx, *token); err != nil {
			return err
		}
	}
	s.setCookie(c, cookie)
	return c.JSON(http.StatusOK, map[string]any{"ok": true, "name": user.CouchName(), "roles": append([]ident.ServerRole{}, caller.Roles...)})
}

// readLogin reads JSON or a form. Like CouchDB, it ignores fields that it does not know.
func (s *sessions) readLogin(r *http.Request) (name, password string, err error) {
	data, err := s.passwords.ReadLogin(r)
	if err != nil {
		return "", "", err
	}
	var body struct{ Name, Username, Password string }
	switch kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind {
	case echo.MIMEApplicationJSON:
		err = json.Unmarshal(data, &body)
	case echo.MIMEApplicationForm:
		var form url.Values
		form, err = url.ParseQuery(string(data))
		body.Name, body.Username, body.Password = form.Get("name"), form.Get("username"), form.Get("password")
	default:
		return "", "", apierr.New(http.StatusUnsupportedMediaType, "bad_content_type", "Content-Type must be %s or %s", echo.MIMEApplicationJSON, echo.MIMEApplicationForm)
	}
	if name = cmp.Or(body.Name, body.Username); err != nil || name == "" {
		return "", "", apierr.BadRequest(`the body must have the texts "name" and "password"`)
	}
	return name, body.Password, nil
}

func (s *sessions) logOut(c echo.Context) error {
	if !s.allowsPage(c.Request()) {
		return errOtherOrigin
	}
	s.setCookie(c, "")
	return c.JSON(http.StatusOK, map[string]bool{"ok": true})
}

// describe serves GET /_session. Apps ask it whether to show their login form, and expect a name of null then, not a 401.
func (s *sessions) describe(c echo.Context) error {
	c.Response().Header().Set("Cache-Control", "no-store")
	err := s.app.signedIn(s.app.proxy.Serve)(c)
	if r := c.Request(); !apierr.HasStatus(err, http.StatusUnauthorized) || r.Header.Get("Authorization") != "" || presentedKey(r) != "" {
		return err
	}
	return c.JSONBlob(http.StatusOK, []byte(`{"ok":true,"userCtx":{"name":null,"roles":[]},"info":{"authentication_handlers":["cookie","default","jwt"]}}`))
}
