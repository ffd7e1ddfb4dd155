// Package server puts together the roles of certloop-server.
package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync/atomic"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/version"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/state/db"
)

// Server is a set of running roles.
type Server struct {
	APIAddr   net.Addr
	AdminAddr net.Addr
	DNSAddrs  []netip.AddrPort

	options  Options
	log      *slog.Logger
	metrics  metrics.Registry
	store    *db.Store
	receiver *kvpsend.Receiver
	localID  string // of the receiver
	sender   *kvpsend.Sender
	syncer   restapi.PositionSyncer // the API's way to a sender
	apiTLS   *tls.Config            // nil without TLS
	cas      []*runningCA

	wrongDatabase atomic.Bool // as a sender in another process last said

	failed chan error
	stops  []func()
}

// Start runs the roles. The caller must then call Run.
func Start(ctx context.Context, o Options, log *slog.Logger) (*Server, error) {
	s := &Server{options: o, log: log, metrics: metrics.New(), failed: make(chan error, 1)}
	// They stop in reverse, so that requests under way still have a sender and a name server.
	for _, start := range []func(context.Context) error{s.openStore, s.startDNS, s.startSender, s.startAPI, s.reportDatabase, s.startFleet, s.startAuthority, s.startAdmin, s.startMetrics} {
		if err := start(ctx); err != nil {
			s.stop()
			return nil, err
		}
	}
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady) // it does nothing unless systemd is listening
	log.Info("running", "version", version.String())
	return s, nil
}

// Run waits until ctx ends or a listener fails, and then stops the roles.
func (s *Server) Run(ctx context.Context) error {
	defer s.stop()
	select {
	case <-ctx.Done():
		return nil
	case err := <-s.failed:
		return err
	}
}

func (s *Server) stop() {
	for _, stop := range slices.Backward(s.stops) {
		stop()
	}
}

func (s *Server) onStop(f func()) { s.stops = append(s.stops, f) }

// spawn runs task until the server stops.
func (s *Server) spawn(task func(context.Context)) { s.onStop(wait.Spawn(task)) }

func (s *Server) listen(ctx context.Context, role, address string) (net.Listener, error) {
	l, err := conns.Listen(ctx, address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", role, err)
	}
	s.log.Info("listening", "role", role, "address", l.Addr())
	return l, nil
}

func (s *Server) serveHTTP(ctx context.Context, role, address string, limit conns.AddressLimit, secure *tls.Config, h http.Handler) (net.Addr, error) {
	l, err := s.listen(ctx, role, address)
	if err != nil {
		return nil, err
	}
	s.spawn(func(ctx context.Context) {
		if err := web.ServeLimited(ctx, l, limit, secure, h, s.log); err != nil {
			select {
			case s.failed <- fmt.Errorf("%s: %w", role, err):
			default:
			}
		}
	})
	return l.Addr(), nil
}

func (s *Server) openStore(ctx context.Context) (err error) {
	if !s.options.NeedsDatabase() {
		return nil
	}
	if s.store, err = db.Open(ctx, s.options.Database); err == nil {
		s.onStop(func() { _ = s.store.Close() })
	}
	return err
}
