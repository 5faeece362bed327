// Package server puts the product together and serves it over HTTP.
//
// routes/table.go lists every route, routes.go gives each its handler, and app.go
// builds what the handlers use. Every request first passes root_handler.go.
package server

import (
	"context"
	"errors"
	"io"
	"strings"

	"couchgate/internal/config"
	"couchgate/internal/events/webhooks"
	"couchgate/internal/metrics"
)

// Options are what Run needs besides the settings.
type Options struct {
	Version string
	// Banner gets the few lines that tell a person where to go next.
	Banner io.Writer
	Log    io.Writer
	// Webhooks are those of the settings, checked.
	Webhooks []*webhooks.Hook
	// UnknownVariables only get a warning, since Kubernetes sets some for a service named couchgate.
	UnknownVariables []string
}

// Run serves until ctx ends, and then lets running requests finish. The port
// opens before the store is ready, so that /health answers during the wait.
func Run(ctx context.Context, settings config.Serve, options Options) error {
	logs := newLogs(options.Log, settings)
	defer logs.close()
	if len(options.UnknownVariables) > 0 {
		logs.main.Warn("unknown_variables_ignored", "names", strings.Join(options.UnknownVariables, " "))
	}
	measured := metrics.New()
	root := newRootHandler(settings, logs, measured)

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	public, err := listenPublic(settings, root, logs.main, fail)
	if err != nil {
		return err
	}
	defer public.close()
	url := public.url() + settings.BasePath
	logs.main.Info("listening", "url", url, "version", options.Version)

	if settings.MetricsListen != "" {
		private, err := listenMetrics(settings, measured, logs.main, fail)
		if err != nil {
			return err
		}
		defer private.close()
		logs.main.Info("serving_metrics", "url", private.url()+metricsPath)
	}

	// A signal ends the wait for the store. Later, the app must outlast it, for the requests that still run.
	appCtx, endApp := context.WithCancel(context.WithoutCancel(ctx))
	defer endApp()
	detachFromSignal := context.AfterFunc(ctx, endApp)
	app, err := newApp(appCtx, settings, options, logs.main, measured)
	detachFromSignal()
	if err != nil {
		if ctx.Err() != nil {
			return listenerFailure(ctx)
		}
		return err
	}
	defer app.close()

	root.setRoutes(app.routes)
	if settings.Dev {
		logs.main.Warn("dev_mode", "warning", devWarning)
	}
	logs.main.Info("ready", "store", app.store)
	app.printBanner(options.Banner, url)

	<-ctx.Done()
	logs.main.Info("shutting_down", "cause", context.Cause(ctx).Error())
	app.endFeeds() // They would never finish by themselves.
	if !public.shutdown(settings.ShutdownTimeout) {
		logs.main.Warn("requests_cut_off", "shutdown_timeout", settings.ShutdownTimeout.String())
	}
	return listenerFailure(ctx)
}

// listenerFailure is nil if ctx ended because the server was told to stop.
func listenerFailure(ctx context.Context) error {
	if err := context.Cause(ctx); errors.Is(err, errListener) {
		return err
	}
	return nil
}
