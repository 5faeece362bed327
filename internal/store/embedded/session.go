package embedded

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
	"time"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/storage"
)

const (
	sessionCookie = "AuthSession"
	sessionLife   = 24 * time.Hour
)

var errWrongPassword = apierr.Unauthorized("Name or password is incorrect.")

// user is who makes a request. The zero value is nobody.
type user struct {
	name  string
	roles []string
	// method is CouchDB's name for how the user was recognised.
	method string
}

// authenticate sets c.user. As in CouchDB, a bad cookie is nobody and a bad password is an error.
func (c *call) authenticate(s storage.Snapshot) error {
	if name, password, ok := c.r.BasicAuth(); ok {
		a, err := c.checkPassword(s, name, password)
		if err == nil {
			c.user = user{name, a.Roles, "default"}
		}
		return err
	}
	cookies := c.r.CookiesNamed(sessionCookie)
	if len(cookies) == 0 {
		return nil
	}
	name, expires, ok := parseSession(cookies[0].Value)
	if !ok || time.Now().Unix() >= expires {
		return nil
	}
	a, err := c.account(s, name)
	if a != nil && hmac.Equal([]byte(cookies[0].Value), []byte(c.session(name, a, expires))) {
		c.user = user{name, a.Roles, "cookie"}
	}
	return err
}

func (c *call) checkPassword(s storage.Snapshot, name, password string) (*account, error) {
	a, err := c.account(s, name)
	if err == nil && (a == nil || !a.hasPassword(password)) {
		return nil, errWrongPassword
	}
	return a, err
}

// session is a cookie's value. Every process can check it, and a new password ends it.
func (s *Store) session(name string, a *account, expires int64) string {
	claim := base64.RawURLEncoding.EncodeToString([]byte(name)) + "." + strconv.FormatInt(expires, 10)
	signature := hmac.New(sha256.New, []byte(s.engine.Secret))
	signature.Write([]byte(claim + "." + a.DerivedKey))
	return claim + "." + base64.RawURLEncoding.EncodeToString(signature.Sum(nil))
}

func parseSession(cookie string) (name string, expires int64, ok bool) {
	encodedName, rest, _ := strings.Cut(cookie, ".")
	when, _, _ := strings.Cut(rest, ".")
	decoded, nameErr := base64.RawURLEncoding.DecodeString(encodedName)
	expires, timeErr := strconv.ParseInt(when, 10, 64)
	return string(decoded), expires, nameErr == nil && timeErr == nil
}

func (c *call) signIn() error {
	name, password, err := c.readCredentials()
	if err != nil {
		return err
	}
	a, err := fromSnapshot(c, func(s storage.Snapshot) (*account, error) { return c.checkPassword(s, name, password) })
	if err != nil {
		return err
	}
	c.setSession(c.session(name, a, time.Now().Add(sessionLife).Unix()), int(sessionLife.Seconds()))
	return c.reply(http.StatusOK, object{"ok": true, "name": name, "roles": a.Roles})
}

func (c *call) readCredentials() (name, password string, err error) {
	if c.mediaType() == "application/x-www-form-urlencoded" {
		data, err := c.readBody()
		form := parseParams(string(data))
		return form.get("name"), form.get("password"), err
	}
	body, err := c.readObject()
	name, _ = body.Get("name").Text()
	password, _ = body.Get("password").Text()
	return name, password, err
}

func (c *call) signOut() error {
	c.setSession("", -1)
	return c.acknowledge(http.StatusOK, nil)
}

func (c *call) setSession(value string, maxAge int) {
	// The cookie never crosses a network, and kivik would not return a Secure one.
	http.SetCookie(c.w, &http.Cookie{Name: sessionCookie, Value: value, Path: "/", MaxAge: maxAge, HttpOnly: true})
}

func (c *call) getSession() error {
	userCtx := object{"name": nil, "roles": []string{}}
	info := object{"authentication_handlers": []string{"cookie", "default"}}
	if c.user.name != "" {
		userCtx = object{"name": c.user.name, "roles": c.user.roles}
		info["authenticated"] = c.user.method
	}
	return c.reply(http.StatusOK, object{"ok": true, "userCtx": userCtx, "info": info})
}
