package proxy_test

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestTheWallHolds(t *testing.T) {
	t.Parallel()
	steps := 1200
	if harness.Soak() {
		steps = 30_000
	} else if harness.CouchDBURL() != "" {
		steps = 500
	}
	server := harness.Start(t, "--dev", "--app", "roady")
	m := newModel(t, server, server.URL, harness.Seed(t))
	require.Empty(t, m.run(steps))
	t.Logf("%d replies showed data, %d writes landed, %d requests were refused", m.shown, m.landed, m.refused)
	// A server that refused everything would hold the wall too.
	assert.Greater(t, min(m.shown, m.landed, m.refused), steps/20)
}

// Here a rule is broken by a front that lends a caller the token of the tenant's owner.
func TestTheModelNoticesABrokenRule(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for want, broken := range map[string]func(r *http.Request) bool{
		"was shown": func(r *http.Request) bool { return strings.Contains(r.URL.Path, "/_changes") },
		"landed":    func(r *http.Request) bool { return r.Method == "COPY" },
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			server := harness.Start(t, "--dev", "--app", "roady")
			var m *model
			front := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
				r.SetURL(&url.URL{Scheme: "http", Host: server.Addr})
				for _, tenant := range m.tenants {
					if broken(r.In) && strings.Contains(r.In.URL.Path, strings.TrimPrefix(tenant.id, "tenant_")) {
						r.Out.Header.Set("Authorization", "Bearer "+tenant.owner.Token)
					}
				}
			}})
			defer front.Close()
			m = newModel(t, server, front.URL, 1)
			assert.Contains(t, m.run(1200), want)
		})
	}
}

// And here it is broken in the source of a server built for the purpose, which takes a while.
func TestTheModelNoticesAMutatedRule(t *testing.T) {
	if !harness.Soak() {
		t.Skip("needs COUCHGATE_SOAK=1")
	}
	for want, mutation := range map[string]harness.Mutation{
		"was shown": {File: "internal/ident/roles.go", Old: "r.Rank() > 0 && r.Rank() >= floor.Rank()", New: "floor == Viewer || r.Rank() >= floor.Rank()"},
		"landed":    {File: "acl/database.go", Old: "{copying, ident.Member, WriteDatabase}", New: "{copying, ident.Viewer, WriteDatabase}"},
	} {
		assert.Regexp(t, `Should be empty, but was step \d+: .*`+want, mutation.MustFail(t, "TestTheWallHolds"))
	}
}
