package backoffice

import (
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/backoffice/wire"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/routes"
)

const (
	foreignPath = "/:projectId/users/by-foreign-id"
	systemPath  = "/api/v1/user/:system_uuid/:system_user_id"
	// systemTemplate is that route's label in the metrics.
	systemTemplate = "/api/v1/user"
)

var errNoRoute = apierr.NotFound("not found")

// Mount adds the routes of [routes.BackOffice]. database serves the requests for a tenant's database that look like one of them.
func (s *Service) Mount(e *echo.Echo, database echo.HandlerFunc) {
	reservePaths(e)
	handlers, methods := s.generatedHandlers(), map[string][]string{}
	for _, route := range routes.BackOffice {
		if handler, found := handlers[route.Handler]; found {
			handlers[route.Handler] = s.guard(route, handler, database)
		}
		if route.Path != foreignPath {
			methods[route.Path] = append(methods[route.Path], route.Methods)
		}
	}
	routes.Mount(e, routes.BackOffice, handlers)
	for path, allowed := range methods {
		slices.Sort(allowed)
		refuseOtherMethods(e, path, allowed)
	}
}

// generatedHandlers returns a handler for each operation of the contract. It reads
// the parameters, and calls the Service's method of the same name.
func (s *Service) generatedHandlers() routes.Handlers {
	handlers := routes.Handlers{}
	for method, value := range reflect.ValueOf(&wire.ServerInterfaceWrapper{Handler: s}).Methods() {
		handlers[method.Name] = value.Interface().(func(echo.Context) error)
	}
	return handlers
}

// MountAbsent answers the routes' paths as it would any unknown path beside them.
func MountAbsent(e *echo.Echo, database echo.HandlerFunc) {
	reservePaths(e)
	e.GET(foreignPath, func(c echo.Context) error {
		if mayBeAttachment(c) {
			return database(c)
		}
		return noRoute(c)
	})
}

// reservePaths keeps the API's paths from the proxy's catch-all route, which would ask for a token before it answered 404.
func reservePaths(e *echo.Echo) {
	for _, root := range []string{"/login", "/users", "/api"} {
		e.RouteNotFound(root, noRoute)
		e.RouteNotFound(root+"/*", noRoute)
	}
}

func noRoute(c echo.Context) error { return envelope(flatEnvelope).send(c, errNoRoute) }

// guard puts the checks before a route's handler. The path of foreignPath can also
// name an attachment in a tenant's database, so a user's request for one goes there.
func (s *Service) guard(route routes.Route, handler, database echo.HandlerFunc) echo.HandlerFunc {
	checked := s.checked(route, handler)
	if route.Path != foreignPath {
		return checked
	}
	return func(c echo.Context) error {
		if mayBeAttachment(c) && (c.QueryParams().Has("rev") || !s.mayUse(c, route)) {
			return database(c)
		}
		return checked(c)
	}
}

// refuseOtherMethods is needed because Echo would hand them to the catch-all.
func refuseOtherMethods(e *echo.Echo, path string, methods []string) {
	allowed := strings.Join(methods, ", ")
	refusal := apierr.New(http.StatusMethodNotAllowed, "method_not_allowed", "this path takes only %s", allowed).WithHeader("Allow", allowed)
	others := slices.DeleteFunc([]string{
		http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodOptions,
	}, func(method string) bool { return slices.Contains(methods, method) })
	e.Match(others, path, func(c echo.Context) error {
		if hasExtraSegments(c) {
			return noRoute(c)
		}
		return envelopeFor(path).send(c, refusal)
	})
}

// hasExtraSegments reports whether Echo has let the last parameter take the rest of a longer path.
func hasExtraSegments(c echo.Context) bool {
	return slices.ContainsFunc(c.ParamValues(), func(value string) bool { return strings.Contains(value, "/") })
}

// mayBeAttachment reports whether a request for foreignPath could be a user's, for
// the attachment "by-foreign-id" of the document "users".
func mayBeAttachment(c echo.Context) bool {
	query := c.QueryParams()
	onlyRev := len(query) == 0 || len(query) == 1 && query.Has("rev")
	return onlyRev && presentedKey(c.Request()) == "" && c.Request().Header.Get("Authorization") != ""
}

func (s *Service) mayUse(c echo.Context, route routes.Route) bool {
	op, err := s.operation(route)
	if err != nil {
		return false
	}
	who, err := s.authenticate(c)
	return err == nil && acl.UseBackOffice(who.Powers, op.permissions) == nil
}

// checked runs checkRequest before the handler, and renders any error in the route's envelope.
func (s *Service) checked(route routes.Route, handler echo.HandlerFunc) echo.HandlerFunc {
	envelope := envelopeFor(route.Path)
	return func(c echo.Context) (err error) {
		if hasExtraSegments(c) {
			return noRoute(c)
		}
		if route.Path == systemPath {
			c.SetPath(systemTemplate)
		}
		c.Response().Header().Set("Cache-Control", "no-store")
		c.Response().Header().Set("X-Content-Type-Options", "nosniff")

		// This stands if the handler panics, which the server goes on to log.
		err = errUnfinished
		defer func() {
			if err = envelope.send(c, err); err != nil && route.Path == systemPath {
				s.logRefusal(c, err)
			}
		}()
		if err := s.checkRequest(c, route); err != nil {
			return err
		}
		return handler(c)
	}
}

// checkRequest checks the caller and their permissions, then the parameters and the body against the contract.
func (s *Service) checkRequest(c echo.Context, route routes.Route) error {
	op, err := s.operation(route)
	if err != nil {
		return err
	}
	if op.public {
		return s.withLoginLimits(func(limits strictjson.Limits) error { return op.check(c, limits) })
	}
	who, err := s.authenticate(c)
	if err != nil {
		return err
	}
	if err := acl.UseBackOffice(who.Powers, op.permissions); err != nil {
		return err
	}
	if route.Path == systemPath && !s.creations.Allow(who.name) {
		return apierr.TooMany(1, "more than %d requests a second from one caller (--api-rate-limit)", s.CreateRate)
	}
	return op.check(c, s.Body)
}
