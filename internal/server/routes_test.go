package server

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
	"github.com/labstack/echo/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/config"
	"couchgate/internal/metrics"
)

// public is every route that may answer without credentials.
var public = regexp.MustCompile(`^(/|/t/:tenant/?|/_up|/health|/login|(/t/:tenant)?/_session|/openapi\.yaml|/\.well-known/jwks\.json|/__client/couchgate\.js|/__attachment|/__provider/:issuer|/__dev/.*|/__(demo|console)(/.*)?)$`)

// unguarded lists the routes that answer a request without credentials, and are not public.
func unguarded(e *echo.Echo) (open []string) {
	segment := regexp.MustCompile(`:\w+|\*`)
	for _, route := range e.Routes() {
		methods := []string{route.Method}
		if route.Method == echo.RouteNotFound {
			methods = []string{"GET", "HEAD", "PUT", "POST", "DELETE", "PATCH", "COPY"}
		}
		for _, method := range methods {
			request := httptest.NewRequest(method, segment.ReplaceAllString(route.Path, "x"), strings.NewReader("{}"))
			reply := httptest.NewRecorder()
			e.ServeHTTP(reply, request)
			absent := reply.Code == http.StatusMethodNotAllowed || reply.Code == http.StatusNotFound && route.Method == echo.RouteNotFound
			if reply.Code != http.StatusUnauthorized && !absent && !public.MatchString(route.Path) {
				open = append(open, method+" "+route.Path)
			}
		}
	}
	return open
}

func TestOnlyThePublicRoutesAnswerWithoutCredentials(t *testing.T) {
	var command struct {
		config.Serve `embed:""`
	}
	_, err := config.Parse([]string{"serve", "--dev", "--data-dir", t.TempDir()}, func(string) string { return "" },
		kong.DynamicCommand("serve", "", "", &command))
	require.NoError(t, err)
	a, err := newApp(t.Context(), command.Serve, Options{}, slog.New(slog.DiscardHandler), metrics.New())
	require.NoError(t, err)
	defer a.close()

	e := echo.New()
	e.HTTPErrorHandler = new(rootHandler).writeError
	a.routes(e)
	require.Greater(t, len(e.Routes()), 100)
	assert.Empty(t, unguarded(e))

	e.GET("/__forgotten", func(c echo.Context) error { return c.NoContent(http.StatusOK) })
	assert.Equal(t, []string{"GET /__forgotten"}, unguarded(e), "the walk finds a route without its guard")
}
