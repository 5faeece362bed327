package config

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"couchgate/internal/protocol/dbname"
)

func isWebURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}

func (c *Store) check(from *sources) error {
	switch {
	case !dbname.ValidPrefix.MatchString(c.DBPrefix):
		return from.bad("db-prefix", "%q must be a lower-case letter and up to 39 more of a-z, 0-9, _ and -", c.DBPrefix)
	case c.DataDir == "":
		return from.bad("data-dir", "expected a folder")
	}
	return c.splitCredentials(from)
}

// splitCredentials moves them out of the URL, which can then be shown.
func (c *Store) splitCredentials(from *sources) error {
	if c.CouchDBURL == "" {
		return nil
	}
	text := strings.TrimSpace(c.CouchDBURL)
	u, err := url.Parse(text)
	// An unescaped /, ? or # ends the host early, and leaves the rest of the password after it.
	if err != nil || !isWebURL(text) || u.RawQuery != "" || u.Fragment != "" || strings.Contains(u.Path, "@") {
		return from.bad("couchdb-url", "expected a URL such as http://admin:password@127.0.0.1:5984; "+
			"percent-encode a password that holds /, ?, # or %%, or give it as --couchdb-password")
	}
	urlRank := from.origins["couchdb-url"].rank
	if name := u.User.Username(); name != "" && (c.CouchDBUser == "" || from.origins["couchdb-user"].rank < urlRank) {
		c.CouchDBUser = name
	}
	if password, ok := u.User.Password(); ok && (c.CouchDBPassword == "" || from.origins["couchdb-password"].rank < urlRank) {
		c.CouchDBPassword = password
	}
	if c.CouchDBUser == "" || c.CouchDBPassword == "" {
		return from.bad("couchdb-url", "CouchDB's admin name and password are needed, in the URL or as --couchdb-user and --couchdb-password")
	}
	u.User = nil
	c.CouchDBURL = strings.TrimRight(u.String(), "/")
	return nil
}

func (c *Serve) check(from *sources) error {
	c.AdminSubs = trimmedUnique(c.AdminSubs)
	err := cmp.Or(
		c.Store.check(from),
		c.checkListening(from),
		c.checkOrigins(from),
		c.checkDatabases(from),
		c.gatherIssuers(from),
		c.gatherWebhooks(from),
		c.checkSignUp(from),
		c.checkNumbers(from),
	)
	switch {
	case err != nil:
		return err
	case c.LogFormat != "text" && c.LogFormat != "json":
		return from.bad("log-format", "%q is neither text nor json", c.LogFormat)
	case !isWebURL(c.ClerkAPIURL):
		return from.bad("clerk-api-url", "expected a URL that begins with http:// or https://")
	case len(c.Issuers) == 0 && !c.Dev && !c.UsersAPI:
		return errors.New("choose how users sign in: --issuer URL for an identity provider, " +
			"--users-api for passwords that couchgate keeps, or --dev to try it out")
	}
	if c.Dev {
		c.applyDev(from)
	}
	return nil
}

func (c *Serve) applyDev(from *sources) {
	c.UsersAPI = true
	if from.origins["audit-days"].rank == byDefault {
		c.AuditDays = 30
	}
	if len(c.Apps)+len(c.SelfService)+len(c.SharedDBs) == 0 {
		c.Apps = []string{"*"}
	}
	for _, host := range []string{"localhost", "*.localhost", "127.0.0.1", "[::1]"} {
		c.CORSOrigins = append(c.CORSOrigins, "http://"+host+":*", "https://"+host+":*")
	}
}

var basePathPattern = regexp.MustCompile(`^(/\.*[\w~-][\w.~-]*)*$`)

func (c *Serve) checkListening(from *sources) error {
	const notAddress = "%q is not an address such as 127.0.0.1:5985, or :5985 for all interfaces"
	c.BasePath = strings.TrimRight(c.BasePath, "/")
	switch {
	case !isAddress(c.Listen):
		return from.bad("listen", notAddress, c.Listen)
	case c.MetricsListen != "" && !isAddress(c.MetricsListen):
		return from.bad("metrics-listen", notAddress, c.MetricsListen)
	case !basePathPattern.MatchString(c.BasePath):
		return from.bad("base-path", "%q is not a path such as /sync: a slash, then letters, digits and - _ . ~", c.BasePath)
	case c.TLSCert != "" && c.TLSKey == "":
		return from.bad("tls-cert", "--tls-key is needed too")
	case c.TLSCert == "" && c.TLSKey != "":
		return from.bad("tls-key", "--tls-cert is needed too")
	}
	return nil
}

func isAddress(text string) bool {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil
}

// originPattern takes any scheme, for the likes of capacitor://localhost.
var originPattern = regexp.MustCompile(`^[a-z][a-z0-9+.-]*://((\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*|\[[0-9a-f:]+\])(:(\d{1,5}|\*))?$`)

// checkOrigins also writes each origin as a browser sends it.
func (c *Serve) checkOrigins(from *sources) error {
	c.CORSOrigins = trimmedUnique(c.CORSOrigins)
	for i, given := range c.CORSOrigins {
		origin := strings.ToLower(strings.TrimSuffix(given, "/"))
		if origin != "*" && !originPattern.MatchString(origin) {
			return from.bad("cors-origin", "%q is not an origin such as https://app.example.com: a scheme, a host, and no path", given)
		}
		switch {
		case strings.HasPrefix(origin, "http://"):
			origin = strings.TrimSuffix(origin, ":80")
		case strings.HasPrefix(origin, "https://"):
			origin = strings.TrimSuffix(origin, ":443")
		}
		c.CORSOrigins[i] = origin
	}
	return nil
}

func (c *Serve) checkNumbers(from *sources) error {
	const century = 36500
	if inRange := c.DeviceKeyDays >= 0 && c.DeviceKeyDays <= century; !inRange {
		return from.bad("device-key-days", "must be from 0 to %d, not %v", century, c.DeviceKeyDays)
	}
	if c.SelfErase != 0 && c.SelfErase < time.Second {
		return from.bad("self-erase", "must be 0 or at least 1s, not %v", c.SelfErase)
	}
	return nil
}
