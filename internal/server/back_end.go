package server

import (
	"context"
	"crypto/rand"
	"os"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/databases/catalog"
	"couchgate/internal/events"
	"couchgate/internal/events/state"
	"couchgate/internal/events/webhooks"
	"couchgate/internal/routes"
	"couchgate/proxy/alltenants"
)

// webhookStartWait is how long the start waits for a new webhook to get its position, so that it misses none of the first writes.
const webhookStartWait = 10 * time.Second

// startEvents runs the event log's recorder and the webhooks. Without a webhook or a key that reads events, nothing is recorded.
func (a *app) startEvents(ctx context.Context) {
	log := events.OpenLog(a.backend.Couch, a.log)
	a.eventLog, a.events = log, events.NewFeed(log, a.backend.Registry, a.settings.MaxLongpoll)
	worker := state.Worker{DB: log.State, Log: a.log, Name: a.instanceName()}
	a.background(events.Recorder{Log: log, Registry: a.backend.Registry, Rules: a.proxy.Rules(), Worker: worker, Always: len(a.webhooks) > 0}.Run)
	a.background(func(ctx context.Context) { webhooks.CleanRemoved(ctx, log.State, a.webhooks, a.log) })

	ctx, cancel := context.WithTimeout(ctx, webhookStartWait)
	defer cancel()
	for _, hook := range a.webhooks {
		dispatcher := webhooks.Dispatcher{Hook: hook, Log: log, Worker: worker, Metrics: a.metrics.NewWebhook(hook.Name)}
		if err := dispatcher.Begin(ctx); err != nil {
			a.log.Warn("a new webhook begins once the event log has read what exists already", "webhook", hook.Name, "error", err)
		}
		a.background(dispatcher.Run)
	}
}

// instanceName stays the same across a restart, if the port does.
func (a *app) instanceName() string {
	host, _ := os.Hostname() // Without one, the address has to do.
	if strings.HasSuffix(a.settings.Listen, ":0") {
		return host + "/" + strings.ToLower(rand.Text()[:8])
	}
	return host + "/" + a.settings.Listen
}

// mountBackEnd adds the routes that only API keys can use.
func (a *app) mountBackEnd(e *echo.Echo) {
	a.keyLookups = newKeyLookups()
	offered := catalog.Catalog{Apps: a.settings.Apps, SelfService: a.settings.SelfService}
	all := alltenants.New(alltenants.Options{
		Registry: a.backend.Registry, Store: a.backend.Couch, Body: a.bodyLimits(),
		TenantsHave: offered.TenantsHave, InstallDesignDocs: a.proxy.DesignDocInstaller(),
	})
	routes.Mount(e, routes.BackEnd, routes.Handlers{"events": a.events.Serve, "findInAll": all.Find, "viewInAll": all.View}, a.signedIn)
}
