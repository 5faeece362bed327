package routes

import (
	"fmt"
	"slices"
	"strings"

	"github.com/labstack/echo/v4"
)

// Route is one row of the table.
type Route struct {
	// Methods is a list with spaces between, or Any or Fallback.
	Methods string
	// Path is in Echo's syntax.
	Path    string
	Access  Access
	Handler string
}

// The values of Route.Methods that are not lists.
const (
	// Any is every method that Echo knows, which does not include COPY.
	Any = "any"
	// Fallback is every request for the path that no other row takes, COPY included.
	Fallback = "fallback"
)

// Access says who may call a route.
type Access int

const (
	// SignedIn needs a user's token. The handler then asks acl what that user may do.
	SignedIn Access = iota
	// SignedInOrKey also takes an API key that has one of the back end's permissions. The handler asks acl about either.
	SignedInOrKey
	// KeyOnly needs an API key. The handler asks acl, which refuses every user.
	KeyOnly
	// Permitted needs an API key or a user with the permissions that api/openapi.yaml names.
	Permitted
	// Public needs no credentials.
	Public
)

// AccessOf returns the access of the route that Echo has matched, given its method and Echo's path for it.
// It searches only the sections that can have routes for API keys. Any other route counts as SignedIn, so it refuses them.
func AccessOf(method, path string) Access {
	for _, section := range [][]Route{Server, Client, Virtual, BackEnd, Proxy} {
		for _, route := range section {
			if route.Path == path && (route.Methods == Any || route.Methods == Fallback || slices.Contains(strings.Fields(route.Methods), method)) {
				return route.Access
			}
		}
	}
	return SignedIn
}

// Handlers holds a section's handlers, under the names that its rows give.
type Handlers map[string]echo.HandlerFunc

// Router is an *echo.Echo or an *echo.Group.
type Router interface {
	Any(path string, handler echo.HandlerFunc, middleware ...echo.MiddlewareFunc) []*echo.Route
	Add(method, path string, handler echo.HandlerFunc, middleware ...echo.MiddlewareFunc) *echo.Route
}

// Mount adds a section of the table to a router. The guard runs before the handler of each route that is not Public.
func Mount(router Router, section []Route, handlers Handlers, guard ...echo.MiddlewareFunc) {
	mustMatch(section, handlers)
	for _, route := range section {
		handler, middleware := handlers[route.Handler], guard
		if route.Access == Public {
			middleware = nil
		}
		switch route.Methods {
		case Any:
			router.Any(route.Path, handler, middleware...)
		case Fallback:
			router.Add(echo.RouteNotFound, route.Path, handler, middleware...)
		default:
			for method := range strings.FieldsSeq(route.Methods) {
				router.Add(method, route.Path, handler, middleware...)
			}
		}
	}
}

// mustMatch panics unless each row has a handler, each handler a row, and each row for API keys is one that AccessOf finds.
// All are mistakes in the source.
func mustMatch(section []Route, handlers Handlers) {
	for _, route := range section {
		if handlers[route.Handler] == nil {
			panic(fmt.Sprintf("the route %s %s names the handler %q, which was not given to routes.Mount", route.Methods, route.Path, route.Handler))
		}
		takesKeys := route.Access == SignedInOrKey || route.Access == KeyOnly
		if takesKeys && AccessOf(strings.Fields(route.Methods)[0], route.Path) != route.Access {
			panic(fmt.Sprintf("the route %s %s takes API keys, but routes.AccessOf does not find it", route.Methods, route.Path))
		}
	}
	for name := range handlers {
		if !slices.ContainsFunc(section, func(route Route) bool { return route.Handler == name }) {
			panic(fmt.Sprintf("the handler %q has no row in internal/routes/table.go", name))
		}
	}
}
