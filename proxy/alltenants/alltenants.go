// Package alltenants serves /__all: it asks one query of every tenant's database of an app, and streams the rows.
package alltenants

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strconv"

	"github.com/labstack/echo/v4"
	"golang.org/x/sync/errgroup"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
)

const (
	// tenantsAtOnce is how many databases one query reads at a time.
	tenantsAtOnce = 4
	// An instance runs so many queries at once, and lets so many more wait.
	queriesAtOnce, queriesWaiting = 4, 32
	// findPage is how many documents a Mango query without a limit asks for at a time.
	findPage = 500
)

// Options is what the routes need.
type Options struct {
	Registry *registry.Registry
	Store    *couch.Store
	// TenantsHave reports whether a name is that of a database which each tenant can have.
	TenantsHave func(app string) bool
	// InstallDesignDocs brings an upstream database's design documents up to date. It is nil if there are none.
	InstallDesignDocs func(ctx context.Context, app, upstream string) error
	Body              strictjson.Limits
}

// Service has the handlers.
type Service struct {
	Options
	running *limit.KeyedSemaphore[struct{}]
}

// New returns the service.
func New(options Options) *Service {
	return &Service{options, limit.NewKeyedSemaphore[struct{}](queriesAtOnce, queriesWaiting)}
}

// tenantQuery asks one tenant's database, and sends its rows.
type tenantQuery func(ctx context.Context, db database) error

// Find answers POST /__all/{app}/_find.
func (s *Service) Find(c echo.Context) error {
	return s.serve(c, func(body []byte) (tenantQuery, error) {
		fields, err := strictjson.Object(body)
		switch {
		case err != nil:
			return nil, err
		case fields["selector"] == nil:
			return nil, apierr.BadRequest(`field "selector" is required`)
		case fields["bookmark"] != nil:
			return nil, apierr.BadRequest(`field "bookmark" belongs to one database; leave out "limit" to get every row`)
		}
		return func(ctx context.Context, db database) error { return find(ctx, db, maps.Clone(fields)) }, nil
	})
}

// find reads every page unless the query has a limit. Mango's default of 25 would cut a report short without a word.
func find(ctx context.Context, db database, fields strictjson.Fields) error {
	paged := fields["limit"] == nil
	if paged {
		fields["limit"] = []byte(strconv.Itoa(findPage))
	}
	for {
		body, err := strictjson.Compact(fields)
		if err != nil {
			return err
		}
		rows, bookmark, err := db.query(ctx, "/_find", body)
		if err != nil || !paged || rows < findPage {
			return err
		}
		if bookmark == nil {
			return errors.New("the store gave no bookmark for the next page")
		}
		fields["bookmark"] = bookmark
		delete(fields, "skip")
	}
}

// View answers GET and POST /__all/{app}/_design/{name}/_view/{view}.
func (s *Service) View(c echo.Context) error {
	return s.serve(c, func(body []byte) (tenantQuery, error) {
		name, nameErr := url.PathUnescape(c.Param("name"))
		view, viewErr := url.PathUnescape(c.Param("view"))
		query, queryErr := url.ParseQuery(c.Request().URL.RawQuery)
		if errors.Join(nameErr, viewErr, queryErr) != nil {
			return nil, apierr.BadRequest("the URL has a broken escape or a bare semicolon")
		}
		if len(body) == 0 {
			body = nil
		} else if _, err := strictjson.Object(body); err != nil {
			return nil, err
		}
		target := "/_design" + couch.Path(name) + "/_view" + couch.Path(view) + "?" + query.Encode()
		return func(ctx context.Context, db database) error {
			_, _, err := db.query(ctx, target, body)
			return err
		}, nil
	})
}

func (s *Service) serve(c echo.Context, parse func(body []byte) (tenantQuery, error)) error {
	ctx := c.Request().Context()
	key := ident.CallerOf(ctx).Key
	app, _ := url.PathUnescape(c.Param("app")) // A broken escape gives "", which is no app.
	if err := acl.QueryAllTenants(key, app); err != nil {
		return err
	}
	if !s.TenantsHave(app) {
		return apierr.NotFound("no --app or --self-service names the database %.200q", app)
	}
	body, err := s.Body.Read(c.Request())
	if err != nil {
		return err
	}
	query, err := parse(body)
	if err != nil {
		return err
	}
	if _, err := s.running.Acquire(ctx, struct{}{}); errors.Is(err, limit.ErrQueueFull) {
		return apierr.TooMany(1, "more than %d queries of /__all are waiting", queriesWaiting)
	} else if err != nil {
		return err
	}
	defer s.running.Release(struct{}{})

	out := &output{response: c.Response()}
	return out.finish(s.askAll(ctx, key, app, query, out))
}

func (s *Service) askAll(ctx context.Context, key *ident.Key, app string, query tenantQuery, out *output) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(tenantsAtOnce)
	visited := 0
	listing := s.Registry.EachTenant(running, func(tenant *registry.Tenant) error {
		if tenant.Deleted() || !key.CoversTenant(tenant.ID) {
			return nil
		}
		// A query can run for minutes, and must not outlive its key by as long.
		const confirmEvery = 100
		if visited++; visited%confirmEvery == 0 {
			if err := s.Registry.ConfirmAPIKey(running, key.ID); err != nil {
				return err
			}
		}
		db := database{s.Store, tenant.ID, s.Store.DatabaseName(tenant.ID, app), app, out}
		group.Go(func() error {
			err := s.askOne(running, db, query)
			if running.Err() != nil {
				return running.Err()
			}
			return out.tenantDone(tenant.ID, err)
		})
		return running.Err()
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return listing
}

// askOne creates no database: a tenant that has never used the app has no rows.
func (s *Service) askOne(ctx context.Context, db database, query tenantQuery) error {
	if s.InstallDesignDocs != nil {
		if exists, err := s.Store.OpenDatabase(ctx, db.tenant, db.app); err != nil || !exists {
			return err
		}
		if err := s.InstallDesignDocs(ctx, db.app, db.upstream); err != nil {
			return err
		}
	}
	err := query(ctx, db)
	if apierr.HasStatus(err, http.StatusNotFound) && apierr.From(err).Reason == couch.NoSuchDatabase {
		return nil
	}
	return err
}
