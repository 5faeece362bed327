package routes

import (
	"net/http/httptest"
	"testing"

	"github.com/labstack/echo/v4"
	"github.com/stretchr/testify/assert"
)

func ok(c echo.Context) error { return c.NoContent(200) }

func TestTheGuardRunsOnAllButPublicRoutes(t *testing.T) {
	e := echo.New()
	refuse := func(echo.HandlerFunc) echo.HandlerFunc { return func(c echo.Context) error { return c.NoContent(401) } }
	Mount(e, []Route{
		{"GET HEAD", "/open", Public, "ok"}, {Any, "/user", SignedIn, "ok"}, {"PUT", "/key", Permitted, "ok"}, {Fallback, "/*", SignedIn, "ok"},
	}, Handlers{"ok": ok}, refuse)
	for request, want := range map[[2]string]int{
		{"GET", "/open"}: 200, {"HEAD", "/open"}: 200, {"PUT", "/open"}: 401, {"POST", "/user"}: 401, {"PUT", "/key"}: 401, {"COPY", "/x"}: 401,
	} {
		reply := httptest.NewRecorder()
		e.ServeHTTP(reply, httptest.NewRequest(request[0], request[1], nil))
		assert.Equal(t, want, reply.Code, request)
	}
}

func TestRowsAndHandlersMustMatch(t *testing.T) {
	section := []Route{{"GET", "/a", Public, "a"}}
	assert.PanicsWithValue(t, `the route GET /a names the handler "a", which was not given to routes.Mount`,
		func() { Mount(echo.New(), section, nil) })
	assert.PanicsWithValue(t, `the handler "b" has no row in internal/routes/table.go`,
		func() { Mount(echo.New(), section, Handlers{"a": ok, "b": ok}) })
	assert.PanicsWithValue(t, `the route GET /a takes API keys, but routes.AccessOf does not find it`,
		func() { Mount(echo.New(), []Route{{"GET", "/a", SignedInOrKey, "a"}}, Handlers{"a": ok}) })
}
