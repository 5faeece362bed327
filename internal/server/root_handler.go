package server

import (
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/config"
	"couchgate/internal/metrics"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/urlpath"
	"couchgate/internal/routes"
	"couchgate/internal/server/compress"
)

const (
	healthPath      = "/health"
	requestIDHeader = "X-Request-Id"
)

// rootHandler does for every request what no route should have to: the request id, timeouts, CORS, the
// base path, compression, errors, logs and metrics. That is one middleware and not a chain, because each waiting feed
// keeps its goroutine's stack, so every middleware costs memory for each device.
type rootHandler struct {
	basePath      string
	clientTimeout time.Duration
	cors          cors
	logger        *slog.Logger
	requestLog    slog.Handler
	metrics       *metrics.Metrics
	// notesErrors says that there is a console, which lists recent errors.
	notesErrors bool

	router atomic.Pointer[echo.Echo]
}

// newRootHandler answers /health, and 503 to all else, until setRoutes is called.
func newRootHandler(settings config.Serve, logs *logs, measured *metrics.Metrics) *rootHandler {
	h := &rootHandler{
		basePath: settings.BasePath, clientTimeout: settings.ClientTimeout, cors: newCORS(settings.CORSOrigins),
		logger: logs.main, requestLog: logs.requests, metrics: measured, notesErrors: settings.UsersAPI,
	}
	h.setRoutes(func(e *echo.Echo) {
		e.RouteNotFound("/*", func(echo.Context) error { return errStarting })
	})
	return h
}

var errStarting = apierr.New(http.StatusServiceUnavailable, "service_unavailable",
	"the server is starting, and waits for its store; try again shortly").WithHeader("Retry-After", "1")

// setRoutes sends all further requests to these routes.
func (h *rootHandler) setRoutes(mount func(*echo.Echo)) {
	e := echo.New()
	e.Logger.SetOutput(io.Discard)
	e.HTTPErrorHandler = h.writeError
	e.Pre(h.middleware)
	routes.Mount(e, routes.Health, routes.Handlers{"health": health})
	mount(e)
	h.router.Store(e)
}

func (h *rootHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h.router.Load().ServeHTTP(w, r)
}

func health(c echo.Context) error {
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSONBlob(http.StatusOK, []byte(`{"status":"ok","message":"couchgate is running"}`+"\n"))
}

// requestState is what the middleware keeps of one request. It is one struct to save allocations.
type requestState struct {
	started time.Time
	// id is an array so that it can be sliced into the reply's header without another allocation.
	id [1]string
	// traced means that the client chose the id.
	traced bool
	// path is the one that the client sent, base path included.
	path       string
	writer     deadlineWriter
	compressor compress.Writer
	body       *minRateBody
}

func (h *rootHandler) middleware(route echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		state := h.begin(c)
		var err error
		defer func() { h.finish(c, state, err, recover()) }()
		if err = h.beforeRouting(c); err == nil && !c.Response().Committed {
			err = route(c)
		}
		return nil
	}
}

func (h *rootHandler) begin(c echo.Context) *requestState {
	r, response := c.Request(), c.Response()
	urlpath.KeepEscapes(r.URL)
	state := &requestState{started: time.Now(), path: r.URL.RawPath}
	state.id[0], state.traced = requestID(r)
	response.Header()[requestIDHeader] = state.id[:]

	state.writer = newDeadlineWriter(response.Writer, r, h.clientTimeout)
	response.Writer = state.compressor.Wrap(&state.writer, r)
	if h.notesErrors {
		keepErrorBody(c)
	}
	if r.ContentLength != 0 {
		state.body = newMinRateBody(state.writer.ResponseWriter, r, h.clientTimeout)
		c.SetRequest(&state.body.request)
	}
	return state
}

// beforeRouting answers preflights, which need no route, and takes off the base path.
func (h *rootHandler) beforeRouting(c echo.Context) error {
	r := c.Request()
	if answered, err := h.cors.apply(c.Response(), r); answered || err != nil {
		c.SetPath("preflight")
		return err
	}
	// A probe need not know where the server is mounted.
	if !stripBasePath(r.URL, h.basePath) && r.URL.RawPath != healthPath {
		return apierr.NotFound("this server answers below %s/", h.basePath)
	}
	return nil
}

// requestID takes the client's id if it is fit for a log, and else makes one.
func requestID(r *http.Request) (id string, given bool) {
	const longest = 128
	id = r.Header.Get(requestIDHeader)
	if id != "" && len(id) <= longest && !strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return id, true
	}
	return fmt.Sprintf("%016x", rand.Uint64()), false
}
