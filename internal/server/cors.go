package server

import (
	"net/http"
	"regexp"
	"strings"

	"couchgate/internal/protocol/apierr"
)

// The values are shared by all replies. Each slice is full, so adding to a header copies it.
var (
	varyOrigin     = []string{"Origin"}
	varyPreflight  = []string{"Origin, Access-Control-Request-Headers"}
	allowed        = []string{"true"}
	allowedMethods = []string{"GET, HEAD, POST, PUT, PATCH, DELETE, COPY, OPTIONS"}
	preflightAge   = []string{"7200"} // The most that Chromium honours.
	exposedHeaders = []string{"Accept-Ranges, Content-Encoding, Content-MD5, Content-Range, ETag, Location, Retry-After, " +
		"WWW-Authenticate, X-Clerk-Refresh-Required, X-Couch-Request-ID, X-Couch-Update-NewRev, X-Request-Id"}
)

// cors lets pages of the configured origins call the server. PouchDB asks for
// credentials mode, which rules out a wildcard, so the origin is echoed. That
// grants nothing by itself: sessions.allowsPage decides whose cookie counts.
type cors struct {
	exact    map[string]bool
	patterns *regexp.Regexp
}

func newCORS(origins []string) cors {
	c := cors{exact: map[string]bool{}}
	wildcards := strings.NewReplacer(`://\*\.`, `://([a-z0-9_-]+\.)+`, `:\*`, `(:\d+)?`, `\*`, `.+`)
	var patterns []string
	for _, origin := range origins {
		if strings.Contains(origin, "*") {
			patterns = append(patterns, wildcards.Replace(regexp.QuoteMeta(origin)))
		} else {
			c.exact[origin] = true
		}
	}
	if patterns != nil {
		c.patterns = regexp.MustCompile("^(" + strings.Join(patterns, "|") + ")$")
	}
	return c
}

func (c cors) allows(origin string) bool {
	return c.exact[origin] || c.patterns != nil && c.patterns.MatchString(origin)
}

// apply sets the reply's headers before any handler can fail, and answers a preflight.
func (c cors) apply(w http.ResponseWriter, r *http.Request) (answered bool, err error) {
	header, origin := w.Header(), r.Header["Origin"]
	if len(c.exact) > 0 || c.patterns != nil {
		header["Vary"] = varyOrigin
	}
	if len(origin) == 0 {
		return false, nil
	}
	preflight := r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != ""
	if !c.allows(origin[0]) {
		if preflight {
			return false, apierr.Forbidden("the origin %.200q is not allowed; add it with --cors-origin", origin[0])
		}
		return false, nil
	}
	header["Access-Control-Allow-Origin"] = origin[:1:1]
	header["Access-Control-Allow-Credentials"] = allowed
	if !preflight {
		header["Access-Control-Expose-Headers"] = exposedHeaders
		return false, nil
	}
	header["Vary"] = varyPreflight
	header["Access-Control-Allow-Methods"] = allowedMethods
	header["Access-Control-Allow-Headers"] = r.Header["Access-Control-Request-Headers"]
	header["Access-Control-Max-Age"] = preflightAge
	w.WriteHeader(http.StatusNoContent)
	return true, nil
}
