package proxy

import (
	"net/url"
	"strings"

	"couchgate/internal/protocol/urlpath"
)

// address is a client's path, taken apart: [/t/{tenant}]/{name}[/_subset/{subset}]{subpath}.
type address struct {
	// urlTenant, name and subset are unescaped. Each may be empty.
	urlTenant, name, subset string
	// prefix, which ends with the name or the subset, and subpath are as the client sent them.
	prefix, subpath string
}

func parseAddress(path string) address {
	var a address
	a.name, a.subpath = nextSegment(path)
	if a.name == "t" {
		if tenant, rest := nextSegment(a.subpath); tenant != "" {
			a.urlTenant = tenant
			a.name, a.subpath = nextSegment(rest)
		}
	}
	if marker, rest := nextSegment(a.subpath); marker == "_subset" && strings.Trim(rest, "/") != "" {
		a.subset, a.subpath = nextSegment(rest)
	}
	// With two slashes in front, a Location would name another host.
	if a.prefix = path[:len(path)-len(a.subpath)]; strings.HasPrefix(a.prefix, "//") {
		a.prefix = "/" + strings.TrimLeft(a.prefix, "/")
	}
	return a
}

// isParentOfSubsets tells the path at which PouchDB looks for the server of a subset.
func (a address) isParentOfSubsets() bool { return a.subset == "" && a.subpath == "/_subset/" }

// route names the path for metrics, given the pattern of its subpath.
func (a address) route(below string) string {
	if a.urlTenant != "" {
		return "/t/:tenant/:db/" + below
	}
	return "/:db/" + below
}

// nextSegment skips empty segments, as CouchDB does. rest is empty or starts with a slash.
func nextSegment(path string) (segment, rest string) {
	segment = strings.TrimLeft(path, "/")
	if end := strings.IndexByte(segment, '/'); end >= 0 {
		segment, rest = segment[:end], segment[end:]
	}
	if unescaped, err := url.PathUnescape(segment); err == nil {
		segment = unescaped
	}
	return segment, rest
}

// upstreamURL joins an escaped path and the client's query.
func upstreamURL(path, query string) (*url.URL, error) {
	unescaped, err := url.PathUnescape(path)
	// CouchDB would stop reading at a #, and so could take the query for another than we did.
	return &url.URL{Path: unescaped, RawPath: path, RawQuery: strings.ReplaceAll(query, "#", "%23")}, err
}

// publicLocation turns an upstream Location below the database into one below the client's own path.
// It names no host, which only the client knows for sure. Any other Location gives "".
func publicLocation(location, upstream, public string) string {
	target, err := url.Parse(location)
	if err != nil {
		return ""
	}
	urlpath.KeepEscapes(target)
	rest := target.EscapedPath()
	for segment := ""; segment != upstream; {
		if segment, rest = nextSegment(rest); segment == "" {
			return ""
		}
	}
	if target.RawQuery != "" {
		rest += "?" + target.RawQuery
	}
	return public + rest
}
