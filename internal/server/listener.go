package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"couchgate/internal/config"
	"couchgate/internal/metrics"
)

const (
	metricsPath = "/metrics"
	// idleTimeout is above that of the usual load balancers, so that they close first and never reuse a closed connection.
	idleTimeout = 11 * time.Minute
	// headerRoom is for the URL and all headers but the token.
	headerRoom = 128 << 10
	// maxStreams is high because a proxy in front puts many devices' feeds on one connection.
	maxStreams = 1000
	// maxMetricsConnections is far more than scrapers need.
	maxMetricsConnections = 100
)

var errListener = errors.New("the server stopped accepting connections")

// listener is an HTTP server on an open port.
type listener struct {
	server *http.Server
	addr   net.Addr
	secure bool
	done   chan struct{}
}

func listenPublic(settings config.Serve, handler http.Handler, logger *slog.Logger, fail func(error)) (*listener, error) {
	server := &http.Server{
		Addr:           settings.Listen,
		Handler:        handler,
		MaxHeaderBytes: int(settings.MaxTokenSize) + headerRoom,
		Protocols:      new(http.Protocols),
		HTTP2:          &http.HTTP2Config{MaxConcurrentStreams: maxStreams, WriteByteTimeout: settings.ClientTimeout},
		// Body and write deadlines are set for each request, since a fixed one would cut feeds and large uploads.
		ReadHeaderTimeout: settings.ClientTimeout,
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	if settings.TLSCert != "" {
		certificate, err := loadCertificate(settings.TLSCert, settings.TLSKey, logger)
		if err != nil {
			return nil, err
		}
		server.TLSConfig = &tls.Config{GetCertificate: certificate.get, MinVersion: tls.VersionTLS12}
	}
	return listen("--listen", server, cmp.Or(settings.MaxConnections, defaultMaxConnections()), logger, fail)
}

func listenMetrics(settings config.Serve, measured *metrics.Metrics, logger *slog.Logger, fail func(error)) (*listener, error) {
	mux := http.NewServeMux()
	mux.Handle("GET "+metricsPath, measured.Handler())
	return listen("--metrics-listen", &http.Server{
		Addr: settings.MetricsListen, Handler: mux,
		ReadTimeout: settings.ClientTimeout, WriteTimeout: settings.ClientTimeout,
	}, maxMetricsConnections, logger, fail)
}

// listen serves in the background until close. It calls fail if the serving ends by itself.
func listen(flag string, server *http.Server, maxConnections int, logger *slog.Logger, fail func(error)) (*listener, error) {
	port, err := net.Listen("tcp", server.Addr)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with %s", err, flag)
	}
	l := &listener{server: server, addr: port.Addr(), secure: server.TLSConfig != nil, done: make(chan struct{})}
	server.IdleTimeout = idleTimeout
	server.ErrorLog = newErrorLog(logger)
	open := newConnections(maxConnections, logger)
	server.ConnState = open.track
	server.RegisterOnShutdown(open.closeUnused)
	go func() {
		defer close(l.done)
		var err error
		if l.secure {
			err = server.ServeTLS(port, "", "")
		} else {
			err = server.Serve(port)
		}
		if !errors.Is(err, http.ErrServerClosed) {
			fail(fmt.Errorf("%w: %w", errListener, err))
		}
	}()
	return l, nil
}

// url is where a client on this machine finds the server.
func (l *listener) url() string {
	addr := *l.addr.(*net.TCPAddr)
	if addr.IP.IsUnspecified() {
		addr.IP = net.IPv4(127, 0, 0, 1)
	}
	if l.secure {
		return "https://" + addr.String()
	}
	return "http://" + addr.String()
}

// shutdown reports whether all requests finished in time. It cuts off those that did not.
func (l *listener) shutdown(timeout time.Duration) bool {
	defer l.close()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return !errors.Is(l.server.Shutdown(ctx), context.DeadlineExceeded)
}

func (l *listener) close() {
	_ = l.server.Close() // It can only fail to close a socket that is no longer wanted.
	<-l.done
}
