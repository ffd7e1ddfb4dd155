package web

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/certloop/certloop/internal/conns"
)

// DefaultAddressConnections is how many connections one address may hold. It leaves room for a fleet behind NAT
// whose long polls are all waiting.
const DefaultAddressConnections = 1024

const (
	maxConnections = 16384
	maxHeaderBytes = 16 << 10

	headerTimeout = 5 * time.Second
	readTimeout   = 15 * time.Second
	writeTimeout  = 45 * time.Second
	idleTimeout   = time.Minute
	shutdownGrace = 6 * time.Second // a long poll may be waiting out a lease
)

// Serve answers requests on l, over TLS if secure is set, until ctx ends, then gives running ones a moment to finish.
// Slow clients cannot hold it: headers, bodies, replies and idle connections all have deadlines,
// and at the limit of connections, the one that has been without a request for longest makes room.
func Serve(ctx context.Context, l net.Listener, secure *tls.Config, h http.Handler, log *slog.Logger) error {
	return ServeLimited(ctx, l, conns.AddressLimit{Connections: DefaultAddressConnections}, secure, h, log)
}

// ServeLimited is Serve with another limit of connections for one address.
func ServeLimited(ctx context.Context, l net.Listener, limit conns.AddressLimit, secure *tls.Config, h http.Handler, log *slog.Logger) error {
	return serve(ctx, l, newConnLimiter(maxConnections, conns.NewAddressLimiter(limit, log)), secure, h, log)
}

func serve(ctx context.Context, l net.Listener, limiter *connLimiter, secure *tls.Config, h http.Handler, log *slog.Logger) error {
	l = netutil.LimitListener(l, limiter.limit)
	if secure != nil {
		l = tls.NewListener(l, secure)
	}
	requests, hurry := context.WithCancel(context.WithoutCancel(ctx))
	defer hurry()
	srv := &http.Server{
		BaseContext:       func(net.Listener) context.Context { return requests },
		Handler:           h,
		ConnState:         limiter.note,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      writeTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	failed := make(chan error, 1)
	go func() { failed <- srv.Serve(l) }()
	select {
	case err := <-failed:
		_ = srv.Close()
		return err
	case <-ctx.Done():
	}
	// Requests that are still waiting get their context ended, and a moment to say so.
	defer time.AfterFunc(shutdownGrace, hurry).Stop()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace+time.Second)
	defer cancel()
	if srv.Shutdown(grace) != nil {
		_ = srv.Close()
	}
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
